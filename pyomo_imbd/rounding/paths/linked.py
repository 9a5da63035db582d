"""Round a model whose periods its user has linked, within its declared limits on operations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.homotopy.stage2 import NU2_PACE
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.rounding.paths.alternating import Response, alternated, nearest_paths
from pyomo_imbd.rounding.paths.calendar import Calendar
from pyomo_imbd.rounding.paths.programme import TIE_BREAK
from pyomo_imbd.rounding.paths.refining import Priced, refined
from pyomo_imbd.rounding.paths.sampler import Sample, Sampler
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.choices import RELAXED
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, finish, tie_broken
from pyomo_imbd.subproblems.incumbent import Incumbent
from pyomo_imbd.subproblems.solved import Solved

Strategy = Callable[[Relaxation, Evaluator], Sequence[float] | Floats]

# Each descent gets this number over the model's variables as trials, within the next two.
_EFFORT, _FEWEST_TRIALS, _MOST_TRIALS = 200_000, 4, 40
# The proximal weight's growth in each round.
_GROWTH = 4.0
# In rungs, for a device that moves alone: enough to put off a bank's change of several steps.
_LONE_REACH = 4
# A gain under this share of the cost is not worth a trial.
_LEAST_GAIN = 1e-6
# The other choices are rounded for at most this many of the best paths.
_MOST_ROUNDINGS = 3


def within_caps(strategy: Strategy, incumbent: Incumbent) -> Strategy:
    """The capped variables get their paths first, and `strategy` then rounds all others."""
    if not incumbent.tracks:
        return strategy

    def rounded(relaxation: Relaxation, evaluator: Evaluator) -> Sequence[float] | Floats:
        search, solver = _Search(relaxation, evaluator, incumbent), evaluator.solver
        settings: Sequence[float] | Floats | None = None
        for problem, solved in search.candidates():
            best = incumbent.best
            if settings is not None and best and (solved.cost >= best.cost or evaluator.is_late()):
                continue
            narrowed = _narrowed(relaxation, evaluator, problem, solved)
            own = Evaluator(narrowed, solver, incumbent, NU2_PACE)
            own.stage2(settings := narrowed.checked(strategy(narrowed, own)))
        if incumbent.best is not None:
            return relaxation.settings_at(evaluator.polished(incumbent.best).point)
        assert settings is not None
        return settings

    return rounded


def _narrowed(
    relaxation: Relaxation, evaluator: Evaluator, problem: Subproblem, solved: Solved
) -> Relaxation:
    solver, choices = evaluator.solver, relaxation.choices
    start = choices.moved_to(relaxation.start, choices.at(solved.point))
    centred = centre(solver, "rounding", problem, start, WORKING_BARRIER, fail_fast=True)
    posed = tie_broken(solver, problem, solved.cost)
    optimum = finish(solver, "rounding", posed, solved.point, solved.cost)
    optimum = optimum if optimum.is_feasible else solved
    centred = centred if centred.converged else optimum
    return Relaxation(problem, choices, optimum, centred, solver.screen.count_free(problem))


class _OnSettings(Sampler):
    """Holds the very settings, to the last digit, so that the incumbent can take its points."""

    def holding(self, levels: Floats) -> Subproblem:
        choices, columns = self._solver.program.choices, self._axes.columns
        x = self.point.x.copy()
        x[columns] = self._axes.settings(levels)
        x[choices.columns] = choices.nearest(x[choices.columns])
        return self._problem.fixing(columns, x[columns])


class _Trial(NamedTuple):
    priced: Priced
    sample: Sample


class _Search:
    def __init__(self, relaxation: Relaxation, evaluator: Evaluator, incumbent: Incumbent) -> None:
        self._relaxation, self._evaluator, self._incumbent = relaxation, evaluator, incumbent
        solver, tracks, variables = evaluator.solver, incumbent.tracks, relaxation.variables
        size = relaxation.size * solver.program.scale
        price = TIE_BREAK * size / sum(len(track.cells) for track in tracks)
        self._calendar = calendar = Calendar(tracks, relaxation, price)
        self._sampler = _OnSettings(
            solver, relaxation.problem, calendar.axes, relaxation.start, size, variables
        )
        self._relaxed = self._sampler.sample(relaxation.optimum)
        self._trials = np.clip(_EFFORT / max(variables, 1), _FEWEST_TRIALS, _MOST_TRIALS)
        self._tried: dict[bytes, _Trial] = {}
        self._allowed = 0.0

    def candidates(self) -> Iterator[tuple[Subproblem, Solved]]:
        """The problems with the best paths held, and with those that move least, each solved."""
        calendar, sampler = self._calendar, self._sampler
        if not all(ladder.can_start for ladder in calendar.items):
            raise self._no_path()
        resting = calendar.at_rest(calendar.periods)
        if not self._keeps_caps(resting):
            raise self._no_path()
        at_rest = self._trial(resting)
        if len(calendar.choices):
            self._descend(calendar)
            self._descend(calendar.constant())
            self._polish()
        best = self._ranked()[:_MOST_ROUNDINGS]
        trials = best if any(each is at_rest for each in best) else [*best, at_rest]
        found = [(t.sample.levels, t.sample.solved) for t in trials if t.sample.solved is not None]
        for levels, solved in found or [self._rescued(best[0].sample.levels)]:
            yield sampler.holding(levels), solved

    def _descend(self, calendar: Calendar) -> None:
        relaxed = calendar.response(self._relaxed)
        sizes = np.full(calendar.periods, self._sampler.size / calendar.periods)
        weights = np.full(relaxed.levels.shape, sizes[0])
        starts = [self._priced(nearest_paths(calendar, relaxed.levels, weights))]
        for paths in alternated(calendar, self._pull, relaxed, sizes, _GROWTH):
            starts.append(self._priced(paths))
            if starts[-1].is_feasible or self._evaluator.is_late():
                break
        self._allowed = len(self._tried) + self._trials
        refined(calendar, self._priced, min(starts, key=lambda each: each.rank), self._may_gain)

    def _polish(self) -> None:
        """All devices at once, and each alone, where a limit can be blamed on no other."""
        calendar, best, before = self._calendar, self._ranked()[0].priced, None
        self._allowed = len(self._tried) + 2 * self._trials
        while best is not before:
            before, best = best, refined(calendar, self._priced, best, self._may_gain)
            for device in np.argsort(-abs(best.slopes).sum(axis=0), kind="stable"):
                if self._may_gain(np.inf):
                    reach = _LONE_REACH * (np.arange(len(calendar)) == device)
                    best = refined(calendar, self._priced, best, self._may_gain, reach)

    def _may_gain(self, gain: float) -> bool:
        is_worth = gain > _LEAST_GAIN * self._sampler.size and len(self._tried) < self._allowed
        return is_worth and not self._evaluator.is_late()

    def _pull(self, centres: Floats, weights: Floats) -> Response:
        calendar = self._calendar
        return calendar.response(self._sampler.pulled(*map(calendar.on_axes, (centres, weights))))

    def _priced(self, paths: Indices) -> Priced:
        return self._trial(paths).priced

    def _trial(self, paths: Indices) -> _Trial:
        if (key := paths.tobytes()) not in self._tried:
            calendar, sampler = self._calendar, self._sampler
            levels = calendar.on_axes(calendar.levels(paths))
            if not self._keeps_caps(paths):
                sample = self._relaxed._replace(cost=np.inf)
            elif (sample := sampler.held(levels) or self._relaxed).solved is None:
                sample = sample.standing_in_for(levels, sampler.size)
            cost, slopes = sample.cost + calendar.toll(paths), calendar.response(sample).slopes
            self._tried[key] = _Trial(Priced(paths, cost, slopes, bool(sample.solved)), sample)
        return self._tried[key]

    def _keeps_caps(self, paths: Indices) -> bool:
        calendar = self._calendar
        settings = np.full(len(self._relaxation.choices), RELAXED)
        levels = calendar.on_axes(calendar.levels(paths))
        settings[calendar.choices] = calendar.axes.settings(levels)
        return calendar.fits(paths) and self._incumbent.keeps_caps(settings)

    def _ranked(self) -> list[_Trial]:
        return sorted(self._tried.values(), key=lambda trial: trial.priced.rank)

    def _rescued(self, levels: Floats) -> tuple[Floats, Solved]:
        problem, start = self._sampler.holding(levels), self._relaxation.start
        try:
            return levels, failure.after_rounding(self._evaluator.solver, problem, start)
        except failure.Unsolved as unsolved:
            message = f"within the limits on operations, {unsolved.message}"
            raise failure.Unsolved(unsolved.status, message, unsolved.last) from None

    def _no_path(self) -> failure.Unsolved:
        cause = "the fixed values and bounds of the capped variables need more operations"
        return failure.Unsolved("infeasible", f"{cause}, or longer steps, than their limits allow")
