"""Round a model whose periods its user has linked, within its declared limits on operations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_imbd.engine import Ending, Solved, Unsolved, restoration
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.homotopy.stage2 import NU2_STEPS
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.rounding.trajectories.admm import Linearisation, admm, nearest_trajectories
from pyomo_imbd.rounding.trajectories.descent import TrajectoryCost, local_descent
from pyomo_imbd.rounding.trajectories.dynamic_programming import (
    TIE_BREAK,
    PositionCosts,
    PositionGraph,
    TrajectorySpace,
    mean_step,
)
from pyomo_imbd.rounding.trajectories.oracle import CostSample, ExactSettingsOracle, LevelMap
from pyomo_imbd.subproblems.choices import RELAXED
from pyomo_imbd.subproblems.incumbent import FIXED, Track

# A descent may make this many trials divided by the model's variables, within the next two bounds.
_EFFORT, _FEWEST_TRIALS, _MOST_TRIALS = 200_000, 4, 40
# The proximal weight's growth in each round.
_GROWTH = 4.0
# In positions, for a device that moves alone: enough to put off a bank's change of several steps.
_LONE_REACH = 4
# A gain under this share of the cost is not worth a trial.
_LEAST_GAIN = 1e-6
# The other choices are rounded for at most this many of the best trajectories.
_MOST_ROUNDINGS = 3
# In steps: levels that are this close differ only by rounding error.
_SAME_LEVEL = 1e-6


def within_caps(evaluator: Evaluator, round_the_rest: Callable[[Evaluator], Floats]) -> Floats:
    """Choose the capped variables' trajectories first, and then round all other variables."""
    relaxation, engine = evaluator.relaxation, evaluator.engine
    settings: Floats | None = None
    for problem, solved in _LinkedSearch(evaluator).candidates():
        best = evaluator.best
        if settings is not None and best and (solved.cost >= best.cost or evaluator.is_late()):
            continue
        own = Evaluator(_narrowed(evaluator, problem, solved), engine, NU2_STEPS)
        own.stage2(settings := round_the_rest(own))
    if evaluator.best is not None:
        return relaxation.settings_at(evaluator.polished(evaluator.best).point)
    assert settings is not None
    return settings


def _narrowed(evaluator: Evaluator, problem: Subproblem, solved: Solved) -> Relaxation:
    """The relaxation of the other variables, in a `problem` whose capped ones are fixed."""
    engine, relaxation = evaluator.engine, evaluator.relaxation
    choices = relaxation.choices
    start = choices.moved_to(relaxation.start, choices.at(solved.point))
    centred = engine.centre("rounding", problem, start, fail_fast=True)
    posed = engine.tie_broken(problem, solved.cost)
    optimum = engine.finish("rounding", posed, solved.point, solved.cost)
    optimum = optimum if optimum.is_feasible else solved
    centred = centred if centred.converged else optimum
    return Relaxation.of(engine, problem, optimum, centred)


class _Evaluated(NamedTuple):
    total: TrajectoryCost
    sample: CostSample


class _LinkedSearch:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, engine = evaluator, evaluator.engine
        self._relaxation = relaxation = evaluator.relaxation
        tracks, variables = engine.incumbent.tracks, relaxation.variables
        size = relaxation.size * engine.program.scale
        price = TIE_BREAK * size / sum(len(track.cells) for track in tracks)
        self._space = space = LinkedSpace(tracks, relaxation, price)
        self._oracle = ExactSettingsOracle(
            engine, relaxation.problem, space.level_map, relaxation.start, size, variables
        )
        self._relaxed = self._oracle.sample(relaxation.optimum)
        self._budget = np.clip(_EFFORT / max(variables, 1), _FEWEST_TRIALS, _MOST_TRIALS)
        self._tried: dict[bytes, _Evaluated] = {}
        self._allowed = 0.0

    def candidates(self) -> Iterator[tuple[Subproblem, Solved]]:
        """The solved problems at the best few trajectories, and at those that move least."""
        space, oracle = self._space, self._oracle
        if not all(graph.can_start for graph in space.graphs):
            raise self._no_trajectory()
        resting = space.at_rest(space.periods)
        if not self._keeps_caps(resting):
            raise self._no_trajectory()
        at_rest = self._evaluated(resting)
        if len(space.choices):
            self._descend(space)
            self._descend(space.constant())
            self._polish()
        best = self._ranked()[:_MOST_ROUNDINGS]
        kept = best if any(each is at_rest for each in best) else [*best, at_rest]
        found = [(t.sample.levels, t.sample.solved) for t in kept if t.sample.solved is not None]
        for levels, solved in found or [self._restored(best[0].sample.levels)]:
            yield oracle.fixed_problem(levels), solved

    def _descend(self, space: LinkedSpace) -> None:
        relaxed = space.linearised(self._relaxed)
        sizes = np.full(space.periods, self._oracle.size / space.periods)
        weights = np.full(relaxed.levels.shape, sizes[0])
        starts = [self._evaluate(nearest_trajectories(space, relaxed.levels, weights))]
        for trajectories in admm(space, self._solve_proximal, relaxed, sizes, _GROWTH):
            starts.append(self._evaluate(trajectories))
            if starts[-1].is_feasible or self._evaluator.is_late():
                break
        self._allowed = len(self._tried) + self._budget
        start = min(starts, key=lambda each: each.rank)
        local_descent(space, self._evaluate, start, self._may_gain)

    def _polish(self) -> None:
        """Local search on all devices, and on each alone, which shows whose move breaks a limit."""
        space, best, before = self._space, self._ranked()[0].total, None
        self._allowed = len(self._tried) + 2 * self._budget
        while best is not before:
            before, best = best, local_descent(space, self._evaluate, best, self._may_gain)
            for device in np.argsort(-abs(best.slopes).sum(axis=0), kind="stable"):
                if self._may_gain(np.inf):
                    reach = _LONE_REACH * (np.arange(len(space)) == device)
                    best = local_descent(space, self._evaluate, best, self._may_gain, reach)

    def _may_gain(self, gain: float) -> bool:
        is_worth = gain > _LEAST_GAIN * self._oracle.size and len(self._tried) < self._allowed
        return is_worth and not self._evaluator.is_late()

    def _solve_proximal(self, centres: Floats, weights: Floats) -> Linearisation:
        sample = self._oracle.solve_proximal(*map(self._space.per_choice, (centres, weights)))
        return self._space.linearised(sample)

    def _evaluate(self, trajectories: Indices) -> TrajectoryCost:
        return self._evaluated(trajectories).total

    def _evaluated(self, trajectories: Indices) -> _Evaluated:
        if (key := trajectories.tobytes()) not in self._tried:
            space, oracle = self._space, self._oracle
            levels = space.per_choice(space.levels(trajectories))
            if not self._keeps_caps(trajectories):
                sample = self._relaxed._replace(cost=np.inf)
            elif (sample := oracle.solve_fixed(levels) or self._relaxed).solved is None:
                sample = sample.penalised(levels, oracle.size)
            cost = sample.cost + space.operations_cost(trajectories)
            slopes = space.linearised(sample).slopes
            total = TrajectoryCost(trajectories, cost, slopes, bool(sample.solved))
            self._tried[key] = _Evaluated(total, sample)
        return self._tried[key]

    def _keeps_caps(self, trajectories: Indices) -> bool:
        space = self._space
        settings = np.full(len(self._relaxation.choices), RELAXED)
        levels = space.per_choice(space.levels(trajectories))
        settings[space.choices] = space.level_map.settings(levels)
        return space.fits(trajectories) and self._evaluator.engine.incumbent.keeps_caps(settings)

    def _ranked(self) -> list[_Evaluated]:
        return sorted(self._tried.values(), key=lambda trial: trial.total.rank)

    def _restored(self, levels: Floats) -> tuple[Floats, Solved]:
        problem, start = self._oracle.fixed_problem(levels), self._relaxation.start
        try:
            return levels, restoration.after_rounding(self._evaluator.engine, problem, start)
        except Unsolved as unsolved:
            message = f"within the limits on operations, {unsolved.message}"
            raise Unsolved(unsolved.ending, message, unsolved.last) from None

    def _no_trajectory(self) -> Unsolved:
        cause = "the fixed values and bounds of the capped variables need more operations"
        return Unsolved(Ending.INFEASIBLE, f"{cause}, or longer steps, than their limits allow")


class LinkedSpace(TrajectorySpace):
    """Trajectories that also keep each period's bounds, and agree where periods share a variable.

    A place is one device in one period. `choices` are the variables of the free places, in the
    order of the `level_map`. A shorter track is padded with its last period.
    """

    def __init__(self, tracks: Sequence[Track], relaxation: Relaxation, price: float) -> None:
        gangs: dict[tuple[object, ...], list[Track]] = {}
        for track in tracks:
            places = (at.tobytes() for at in (track.cells, *track.positions))
            gangs.setdefault((track.limit.by_steps, len(track.values), *places), []).append(track)
        super().__init__(_position_graphs(gangs.values()), price)
        leaders = [units[0] for units in gangs.values()]
        self.lengths = np.array([len(track.cells) for track in leaders])
        self.periods = int(self.lengths.max())
        cells = np.full((self.periods, len(leaders)), FIXED)
        self._ends = np.stack([np.full(cells.shape, -np.inf), np.full(cells.shape, np.inf)])
        scales: dict[int, tuple[float, float]] = {}
        for device, track in enumerate(leaders):
            cells[: len(track.cells), device] = track.cells
            levels = (track.values - track.values[0]) / mean_step(track.values.tolist())
            for period, (cell, at) in enumerate(zip(track.cells, track.positions, strict=True)):
                ends = levels[at[[0, -1]]]
                if cell != FIXED:
                    origin, step = scales.setdefault(cell, _scale(relaxation, cell, ends))
                    ends = np.clip((_bounds(relaxation, cell) - origin) / step, *ends)
                self._ends[:, period, device] = ends
        self._is_free = cells != FIXED
        self.choices, self._first_place, self._choice_of, self._place_counts = np.unique(
            cells[self._is_free], return_index=True, return_inverse=True, return_counts=True
        )
        origins, steps = np.reshape([scales[cell] for cell in self.choices], (-1, 2)).T
        self.level_map = LevelMap(relaxation.choices.columns[self.choices], origins, steps)

    def per_choice(self, table: Floats) -> Floats:
        """The mean over each choice's places."""
        sums = np.bincount(self._choice_of, table[self._is_free], len(self.choices))
        return sums / self._place_counts

    def linearised(self, sample: CostSample) -> Linearisation:
        levels, slopes = self._ends[0].copy(), np.zeros(self._is_free.shape)
        levels[self._is_free] = sample.levels[self._choice_of]
        slopes[self._is_free] = (sample.slopes / self._place_counts)[self._choice_of]
        return Linearisation(self._filled(levels), slopes)

    def fits(self, trajectories: Indices) -> bool:
        """Whether they keep the bounds and agree. If none do, `cheapest` still returns some."""
        levels, (low, high) = self.levels(trajectories), self._ends
        apart = abs(levels[self._is_free] - self.per_choice(levels)[self._choice_of]).max(initial=0)
        return max(apart, (low - levels).max(), (levels - high).max()) <= _SAME_LEVEL

    def constant(self) -> LinkedSpace:
        other = copy(self)
        TrajectorySpace.__init__(other, super().constant().graphs, self.price)
        return other

    def at_rest(self, periods: int) -> Indices:
        return self.cheapest(periods, lambda some, levels: np.zeros((periods, len(some), 1)))

    def cheapest(self, periods: int, costs: PositionCosts) -> Indices:
        """Where a choice's places disagree, pin them to the first one's level and solve again."""
        low, high = self._ends.copy()

        def within_bounds(devices: Indices, levels: Floats) -> Floats:
            is_real = np.arange(periods)[:, None, None] < self.lengths[devices, None]
            beyond = np.maximum(low[:, devices, None] - levels, levels - high[:, devices, None])
            table = np.where(is_real, costs(devices, levels), 0.0)
            return np.where(beyond > _SAME_LEVEL, np.inf, table)

        is_pinned = np.zeros(len(self._choice_of), bool)
        while True:
            trajectories = self._filled(super().cheapest(periods, within_bounds))
            levels = self.levels(trajectories)[self._is_free]
            first = levels[self._first_place][self._choice_of]
            is_split = np.isin(self._choice_of, self._choice_of[abs(levels - first) > _SAME_LEVEL])
            if not (is_split & ~is_pinned).any():
                return trajectories
            is_pinned |= is_split
            for end in (low, high):
                end[self._is_free] = np.where(is_split, first, end[self._is_free])

    def _filled(self, table: np.ndarray) -> np.ndarray:
        rows = np.minimum(np.arange(self.periods)[:, None], self.lengths - 1)
        return np.take_along_axis(table, rows, 0)


def _position_graphs(gangs: Iterable[Sequence[Track]]) -> list[PositionGraph]:
    graph_of = cache(PositionGraph.of)
    return [
        graph_of(
            tuple(units[0].values.tolist()),
            tuple(unit.start for unit in units),
            tuple(unit.limit.most for unit in units),
            units[0].limit.by_steps,
            min(unit.limit.max_step for unit in units),
        )
        for units in gangs
    ]


def _scale(relaxation: Relaxation, cell: int, ends: Floats) -> tuple[float, float]:
    """A choice's setting at level 0 and its change for each level, from the levels of its ends."""
    values = relaxation.choices.items[cell].values
    step = (values[-1] - values[0]) / (ends[1] - ends[0]) if ends[1] > ends[0] else 1.0
    return values[0] - step * ends[0], step


def _bounds(relaxation: Relaxation, cell: int) -> Floats:
    column, data = relaxation.choices.columns[cell], relaxation.problem.data
    return np.array([data.lower[column], data.upper[column]])
