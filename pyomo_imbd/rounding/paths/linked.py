"""Round a model whose periods its user has linked, within its declared limits on operations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_imbd.engine import Ending, Solved, Unsolved, restoration
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.homotopy.stage2 import NU2_STEPS
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.rounding.paths.alternating import Response, alternated, nearest_paths
from pyomo_imbd.rounding.paths.calendar import Calendar
from pyomo_imbd.rounding.paths.programme import TIE_BREAK
from pyomo_imbd.rounding.paths.refining import Priced, refined
from pyomo_imbd.rounding.paths.sampler import Sample, Sampler
from pyomo_imbd.subproblems.choices import RELAXED
from pyomo_imbd.subproblems.incumbent import Incumbent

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


def within_caps(evaluator: Evaluator, round_the_rest: Callable[[Evaluator], Floats]) -> Floats:
    """The capped variables get their paths first, and all others are then rounded."""
    relaxation, engine = evaluator.relaxation, evaluator.engine
    settings: Floats | None = None
    for problem, solved in _Search(relaxation, evaluator, engine.incumbent).candidates():
        best = evaluator.best
        if settings is not None and best and (solved.cost >= best.cost or evaluator.is_late()):
            continue
        own = Evaluator(_narrowed(relaxation, evaluator, problem, solved), engine, NU2_STEPS)
        own.stage2(settings := round_the_rest(own))
    if evaluator.best is not None:
        return relaxation.settings_at(evaluator.polished(evaluator.best).point)
    assert settings is not None
    return settings


def _narrowed(
    relaxation: Relaxation, evaluator: Evaluator, problem: Subproblem, solved: Solved
) -> Relaxation:
    engine, choices = evaluator.engine, relaxation.choices
    start = choices.moved_to(relaxation.start, choices.at(solved.point))
    centred = engine.centre("rounding", problem, start, fail_fast=True)
    posed = engine.tie_broken(problem, solved.cost)
    optimum = engine.finish("rounding", posed, solved.point, solved.cost)
    optimum = optimum if optimum.is_feasible else solved
    centred = centred if centred.converged else optimum
    return Relaxation.of(engine, problem, optimum, centred)


class _OnSettings(Sampler):
    """Holds the very settings, to the last digit, so that the incumbent can take its points."""

    def holding(self, levels: Floats) -> Subproblem:
        choices, columns = self._engine.program.choices, self._axes.columns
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
        engine, tracks, variables = evaluator.engine, incumbent.tracks, relaxation.variables
        size = relaxation.size * engine.program.scale
        price = TIE_BREAK * size / sum(len(track.cells) for track in tracks)
        self._calendar = calendar = Calendar(tracks, relaxation, price)
        self._sampler = _OnSettings(
            engine, relaxation.problem, calendar.axes, relaxation.start, size, variables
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
            return levels, restoration.after_rounding(self._evaluator.engine, problem, start)
        except Unsolved as unsolved:
            message = f"within the limits on operations, {unsolved.message}"
            raise Unsolved(unsolved.ending, message, unsolved.last) from None

    def _no_path(self) -> Unsolved:
        cause = "the fixed values and bounds of the capped variables need more operations"
        return Unsolved(Ending.INFEASIBLE, f"{cause}, or longer steps, than their limits allow")
