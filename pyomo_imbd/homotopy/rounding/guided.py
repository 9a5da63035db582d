"""The default rounding: the nearest settings, and a search where they fail or cost too much."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.descent import WORKING_BARRIER, finish
from pyomo_imbd.homotopy.holding import fixed_at, marginals, tie_broken
from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.homotopy.rounding import starts
from pyomo_imbd.homotopy.rounding.branching import branch_and_bound
from pyomo_imbd.homotopy.rounding.homing import send_home
from pyomo_imbd.homotopy.rounding.search import Search
from pyomo_imbd.homotopy.rounding.trials import Trial, Trials
from pyomo_imbd.nlp.arrays import Floats, Mask

# A gap to the relaxed cost, as a share of it, that is not worth a search.
GOOD_GAP = 5e-4
# Iterations of search for each `GOOD_GAP` of gap, at most, and at most to find any point at all.
_EFFORT, _MOST_EFFORT, _RESCUE_EFFORT = 50, 700, 1_200
# A search ends once this many iterations have gained next to nothing.
_PATIENCE = 120
# Up to this many variables and choices, a solve is cheap enough for branch and bound.
_SMALL_PROBLEM, _FEW_CHOICES, _NODES = 400, 40, 200


def guided(relaxation: Relaxation) -> Floats:
    session, choices = relaxation.session, relaxation.choices
    if relaxation.movable.any():
        if relaxation.incumbent is None or _gap(relaxation) > GOOD_GAP:
            relaxation.stage2(relaxation.nearest(), failures=0)
        _try_priors(relaxation)
        if _gap(relaxation) > GOOD_GAP:
            _improve(relaxation)
    if session.best is None:
        return relaxation.nearest()
    settings = choices.nearest(session.best.point.x[choices.columns])
    relaxation.polish(session.best)
    return settings


def _improve(relaxation: Relaxation) -> None:
    movable, size = relaxation.movable, relaxation.problem.free.sum()
    if size <= _SMALL_PROBLEM and movable.sum() <= _FEW_CHOICES:
        branch_and_bound(relaxation, lambda bound: _gap(relaxation, bound) > GOOD_GAP / 2, _NODES)
    if relaxation.session.best is None or size > _SMALL_PROBLEM or movable.sum() > _FEW_CHOICES:
        _Tiers(relaxation).search()
    send_home(relaxation)


def _gap(relaxation: Relaxation, bound: float | None = None) -> float:
    best, bound = relaxation.session.best, relaxation.optimum.cost if bound is None else bound
    return np.inf if best is None else (best.cost - bound) / relaxation.size


def _try_priors(relaxation: Relaxation) -> None:
    """Solve with nothing moved, so as never to cost more than priors that are available.

    The relaxed optimum's slopes often show at once that they are dearer.
    """
    choices, optimum = relaxation.choices, relaxation.optimum
    priors = np.array([choice.priors[0] for choice in choices.items])
    wanted = choices.has_prior if _gap(relaxation) > GOOD_GAP else abs(priors - choices.home) < 1e-9
    if wanted[relaxation.movable].all():
        home = np.where(relaxation.movable, choices.home, relaxation.nearest())
        slopes = marginals(relaxation.session, optimum.point)
        bound = optimum.cost + (slopes * (home - relaxation.values)).sum()
        if _gap(relaxation, bound) > 0 and not relaxation.known(home):
            solved = relaxation.afresh(fixed_at(relaxation.session, relaxation.problem, home), home)
            # The barrier adds about as much to this cost as it does to the relaxed one.
            barrier = 1.2 * abs(relaxation.centred_cost - optimum.cost)
            if solved.converged and (not barrier or _gap(relaxation, solved.cost - barrier) > 0):
                relaxation.polish(solved)


class _Tiers:
    """Settles the coarse choices while the fine ones make up for them, then all together."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._session = relaxation, relaxation.session
        self._limit = self._session.iterations + _RESCUE_EFFORT
        # The merit that a trial with no gap would have: the barrier adds to both.
        self._floor = relaxation.centred_cost

    def search(self) -> None:
        relaxation, session = self._relaxation, self._session
        coarse, everything = (
            Trials(relaxation, _coarse(relaxation)),
            Trials(relaxation, relaxation.movable),
        )
        trial = self._first(coarse)
        if trial is None:
            return
        trial = self._descend(coarse, trial, 1.0)
        held = fixed_at(session, relaxation.problem, trial.settings)
        rest = finish(
            session, "search", tie_broken(session, held, trial.merit), trial.point, trial.merit
        )
        settings = relaxation.choices.nearest(
            coarse.values(rest.point if rest.converged else trial.point)
        )
        if (
            is_feasible(relaxation.stage2(settings, trial.point, failures=0))
            and _gap(relaxation, rest.cost) < GOOD_GAP / 5
        ):
            return
        self._limit = session.iterations + _RESCUE_EFFORT // 2
        final = everything.run(everything.nearest(settings), np.inf, trial.point)
        if final := final or starts.gradual(everything, trial.point, self._may_go_on):
            relaxation.stage2(
                relaxation.whole(self._descend(everything, final, 0.2).settings), final.point
            )

    def _may_go_on(self) -> bool:
        session = self._session
        return session.iterations < self._limit and not (
            session.best and session.stopper.nearly_due
        )

    def _may_polish(self) -> bool:
        return self._may_go_on() and not self._session.stopper.nearly_due

    def _first(self, trials: Trials) -> Trial | None:
        """The best of a few ways to begin."""
        relaxation, choices, best = self._relaxation, trials.choices, self._session.best
        relaxed, found = trials.values(relaxation.centred), []
        if best is not None:
            start = best.point.replace(barrier=WORKING_BARRIER)
            found.append(
                trials.run(
                    trials.nearest(trials.values(best.point)),
                    np.inf,
                    start if relaxation.incumbent else relaxation.centred,
                )
            )
            if found[0]:
                self._floor = found[0].merit - _gap(relaxation) * relaxation.size
                if relaxation.incumbent or _gap(relaxation) < 4 * GOOD_GAP:
                    return found[0]

        def distance(anchor: Floats) -> float:
            return float(np.sqrt(np.mean(((anchor - relaxed) / choices.step)[trials.tier] ** 2)))

        middle = choices.nearest((choices.lower + choices.upper) / 2)
        anchor = min(np.where(choices.has_prior, choices.home, middle), middle, key=distance)
        ways = [
            lambda: starts.anchored(trials, anchor, self._may_go_on),
            lambda: starts.gradual(trials, relaxation.centred, self._may_go_on),
        ]
        for way in ways if distance(anchor) < 1 else ways[::-1]:
            found.append(way())
            if found[-1] and self._session.permits(found[-1].settings):
                break
        allowed = (trial for trial in found if trial and self._session.permits(trial.settings))
        return min(allowed, key=lambda trial: trial.merit, default=None)

    def _share(self, trial: Trial) -> float:
        return (trial.merit - self._floor) / self._relaxation.size

    def _descend(self, trials: Trials, start: Trial, share: float) -> Trial:
        relaxation = self._relaxation
        effort = share * min(_EFFORT * self._share(start) / GOOD_GAP, _MOST_EFFORT)
        # A known solution has been searched already.
        self._limit = self._session.iterations + int(effort / (8 if relaxation.incumbent else 1))
        search = Search(trials, start, least_gain=GOOD_GAP / 200 * relaxation.size)
        progress = self._session.iterations, start.merit
        while self._share(search.at) > GOOD_GAP / 2 and self._may_polish() and search.step():
            if search.at.merit < progress[1] - GOOD_GAP / 10 * relaxation.size:
                progress = self._session.iterations, search.at.merit
            elif self._session.iterations > progress[0] + _PATIENCE:
                break
        return search.at


def _coarse(relaxation: Relaxation) -> Mask:
    """The choices whose step upsets the constraints by at least a tenth of the usual amount."""
    problem, choices, x = relaxation.problem, relaxation.choices, relaxation.centred.x
    functions = problem.functions(problem.kept & np.isinf(relaxation.session.program.margins))
    slopes = np.zeros(len(x))
    np.maximum.at(slopes, functions.jacobian_entries[1], abs(functions.jacobian(x)))
    impact = slopes[choices.columns] * choices.step
    return relaxation.movable & (impact >= np.median(impact[relaxation.movable]) / 10)
