"""Settle the coarse choices while the fine ones make up for them, then all together."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.accuracy import Accuracy
from pyomo_imbd.rounding.first_settings import FirstSettings
from pyomo_imbd.rounding.search import Search
from pyomo_imbd.rounding.trials import FIXED, Trial, Trials
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, finish, tie_broken


def search_in_tiers(
    relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy
) -> Point | None:
    """The centred point of the settings that it ends on, if they are still to be finished."""
    return _Tiers(relaxation, evaluator, accuracy).search()


class _Tiers:
    def __init__(self, relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy) -> None:
        self._relaxation, self._evaluator, self._accuracy = relaxation, evaluator, accuracy
        self._solver = solver = evaluator.solver
        self._coarse = Trials(relaxation, solver, _coarse(relaxation, solver.program.margins))
        self._every = Trials(relaxation, solver, relaxation.movable)
        # The merit of a trial with no gap. Like every merit, it includes the barrier's gap.
        self._floor = relaxation.centred.cost

    def search(self) -> Point | None:
        first = self._first_coarse_trial()
        return first and self._with_the_fine(self._descended(self._coarse, first, 1.0))

    def _first_coarse_trial(self) -> Trial | None:
        relaxation, evaluator, accuracy = self._relaxation, self._evaluator, self._accuracy
        is_fair = evaluator.gap() < tuning.FAIR_GAP * accuracy.good
        is_known = accuracy.keeps_known(relaxation, evaluator)
        if is_fair and is_known:
            return None
        if held := self._holding_best():
            self._floor = held.merit - evaluator.gap() * relaxation.size
        # A known solution has most likely been searched already, and one batch of moves tells.
        if is_known and not (held := held and self._much_improved(held)):
            return None
        found = [held]
        if held is None or not (relaxation.known or is_fair):
            found.append(FirstSettings(relaxation, evaluator, self._coarse).either())
        return min(filter(None, found), key=lambda trial: trial.merit, default=None)

    def _with_the_fine(self, coarse: Trial) -> Point | None:
        """Round the fine choices, and search briefly over all if that costs much."""
        relaxation, evaluator, every = self._relaxation, self._evaluator, self._every
        problem = tie_broken(self._solver, relaxation.fixed_at(coarse.settings), coarse.merit)
        rest = finish(self._solver, "search", problem, coarse.point, coarse.merit)
        if rest.is_optimum and rest.is_feasible and (self._coarse.tier == every.tier).all():
            evaluator.remember(rest)
            return None
        settings = relaxation.settings_at((rest if rest.converged else coarse).point)
        rounded = evaluator.stage2(settings, coarse.point, failures=0)
        if rounded.is_feasible and evaluator.gap(rest.cost) < self._accuracy.good / 5:
            return None
        trial = every.run(every.in_tier(settings), FIXED, coarse.point)
        trial = trial or FirstSettings(relaxation, evaluator, every).gradual(coarse.point)
        return trial and self._descended(every, trial, 0.2).point

    def _holding_best(self) -> Trial | None:
        best, relaxation = self._evaluator.best, self._relaxation
        if best is None:
            return None
        start = (
            best.point.replace(barrier=WORKING_BARRIER) if relaxation.known else relaxation.start
        )
        return self._coarse.run(self._coarse.nearest(best.point), FIXED, start)

    def _much_improved(self, start: Trial) -> Trial | None:
        """After one batch of moves, if that closes a tenth of the gap."""
        enough = max(self._evaluator.gap() / 10, self._accuracy.good) * self._relaxation.size
        search = Search(self._relaxation, self._evaluator, self._coarse, start, enough / 200)
        search.step()
        return search.at if search.at.merit < start.merit - enough else None

    def _descended(self, trials: Trials, start: Trial, share: float) -> Trial:
        """Search with a share of the effort that suits the gap, for as long as it pays."""
        evaluator, good = self._evaluator, self._accuracy.good * self._relaxation.size
        gaps = (start.merit - self._floor) / good
        most = tuning.VAST_EFFORT if gaps > tuning.VAST_GAP else tuning.MOST_EFFORT
        effort = min(tuning.EFFORT * gaps, most)
        limit = evaluator.iterations + share * effort
        search = Search(self._relaxation, evaluator, trials, start, least_gain=good / 200)
        to_beat, deadline = start.merit - good / 10, evaluator.iterations + tuning.PATIENCE
        while search.at.merit > self._floor + good / 2:
            if evaluator.iterations >= min(limit, deadline) or evaluator.is_late():
                break
            if not search.step():
                break
            if search.at.merit < to_beat:
                to_beat = search.at.merit - good / 10
                deadline = evaluator.iterations + tuning.PATIENCE
        return search.at


def _coarse(relaxation: Relaxation, margins: Floats) -> Mask:
    """The choices whose step upsets the rows, lazy ones aside, nearly as much as is usual."""
    problem, choices, x = relaxation.problem, relaxation.choices, relaxation.start.x
    functions = problem.functions(problem.kept & np.isinf(margins))
    slopes = np.zeros(len(x))
    np.maximum.at(slopes, functions.jacobian_entries[1], np.nan_to_num(abs(functions.jacobian(x))))
    impact: Floats = slopes[choices.columns] * choices.step
    usual = np.median(impact[relaxation.movable])
    return relaxation.movable & (impact >= tuning.COARSE_SHARE * usual)
