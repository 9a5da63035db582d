"""The cost of trajectories, and the cutting planes that each period's solves leave behind."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.trajectories.admm import Linearisation
from pyomo_imbd.rounding.trajectories.descent import TrajectoryCost
from pyomo_imbd.rounding.trajectories.dynamic_programming import TrajectorySpace
from pyomo_imbd.rounding.trajectories.oracle import CostOracle, CostSample
from pyomo_imbd.studies.schedule.periods import PeriodProblem
from pyomo_imbd.studies.schedule.workers import PeriodSolver

# The cost is only nearly convex, so a tangent plane is lowered by this share of each of its terms.
# At a limit the plane is steep and an error would hide a schedule, so it is lowered more.
_MARGIN, _MARGIN_AT_A_LIMIT = 0.05, 0.2


class CostEnvelope:
    """One period's cost: known at the levels that were solved, and bounded below at others."""

    def __init__(self, relaxed: CostSample, size: float) -> None:
        self._size, self._planes, self._margins = size, [relaxed], [_MARGIN]
        self._known: dict[bytes, CostSample] = {}

    def knows(self, levels: Floats) -> bool:
        return levels.tobytes() in self._known

    def at(self, levels: Floats) -> CostSample:
        """The cost includes a penalty, where the levels are not feasible."""
        return self._known[levels.tobytes()]

    def add(self, levels: Floats, sample: CostSample | None) -> None:
        """Record the result of a solve with these levels fixed."""
        if sample is not None:
            self._planes.append(sample)
            self._margins.append(_MARGIN if sample.solved else _MARGIN_AT_A_LIMIT)
        if sample is None or sample.solved is None:
            sample = (sample or self._planes[0]).penalised(levels, self._size)
        self._known[levels.tobytes()] = sample

    def table(self, levels: Floats, devices: Sequence[int], grids: Sequence[Floats]) -> Floats:
        """Lower bounds as these devices range over their `grids`, with the others at `levels`.

        max over the planes of  cost + sum(term - margin |term|),   term = slope * change
        """
        others = np.ones(len(levels), bool)
        others[list(devices)] = False
        bounds = self._intercepts + self._terms(others, levels[others, None]).sum(axis=(1, 2))
        for axis, (device, grid) in enumerate(zip(devices, grids, strict=True)):
            terms = self._terms([device], grid)
            bounds = bounds[..., None] + terms.reshape(len(terms), *[1] * axis, -1)
        table = np.array(bounds.max(axis=0))
        for sample in self._known.values():
            if (sample.levels == levels)[others].all():
                positions = map(np.searchsorted, grids, sample.levels[list(devices)])
                table[tuple(positions)] = sample.cost
        return table

    def single_changes(self, levels: Floats, devices: Indices, changed: Floats) -> Floats:
        """A lower bound for each of these devices alone moving to its `changed` level."""
        terms = self._terms(slice(None), levels[:, None])[..., 0]
        rest = (self._intercepts + terms.sum(axis=1))[:, None] - terms[:, devices]
        return (rest + self._terms(devices, changed[:, None])[..., 0]).max(axis=0)

    @property
    def _intercepts(self) -> Floats:
        """Less the barrier's gap, except in feasible fixed solves, where it is small and equal."""
        return np.array([p.cost - (0.0 if p.solved else p.barrier_gap) for p in self._planes])

    def _terms(self, devices: Any, levels: Floats) -> Floats:
        """Planes by devices by levels."""
        places = np.array([plane.levels[devices] for plane in self._planes])[..., None]
        slopes = np.array([plane.slopes[devices] for plane in self._planes])[..., None]
        terms = slopes * (levels - places)
        return terms - np.array(self._margins)[:, None, None] * abs(terms)


class TrajectoryEvaluator:
    """The cost of trajectories. No period is solved twice at the same settings.

    `best` is the best so far, feasible or not, and `first_cost` the first feasible cost. `bound` is
    the cost with continuous settings, and `spent` counts the solves at fixed ones.
    """

    def __init__(
        self,
        periods: Sequence[PeriodProblem],
        relaxed: Sequence[CostSample],
        space: TrajectorySpace,
        solver: PeriodSolver,
    ) -> None:
        self.periods, self.space, self._solver = periods, space, solver
        self.best: TrajectoryCost | None = None
        self.spent, self.first_cost = 0, -np.inf
        self.relaxed = _linearised(relaxed)
        self.bound = sum(sample.cost - sample.barrier_gap for sample in relaxed)
        # The penalty for settings that are not feasible outweighs the operations that they save.
        most_saved = space.price * sum(graph.units * len(graph.levels) for graph in space.graphs)
        self.planes = [
            CostEnvelope(s, p.size + most_saved) for s, p in zip(relaxed, periods, strict=True)
        ]
        # Infeasible settings show soonest in the dearest and the cheapest periods.
        hourly = np.divide([s.cost for s in relaxed], [p.network.interval_hours for p in periods])
        self._extremes_first = np.argsort(-abs(hourly - np.median(hourly)), kind="stable").tolist()

    def samples(self, trajectories: Indices) -> list[CostSample]:
        rows = list(zip(self.planes, self.space.levels(trajectories), strict=True))
        unknown = {k: levels for k, (each, levels) in enumerate(rows) if not each.knows(levels)}
        self._solve_fixed(unknown)
        return [each.at(levels) for each, levels in rows]

    def evaluate(self, trajectories: Indices) -> TrajectoryCost:
        samples = self.samples(trajectories)
        cost = sum(sample.cost for sample in samples) + self.space.operations_cost(trajectories)
        is_feasible = all(sample.solved is not None for sample in samples)
        total = TrajectoryCost(trajectories, cost, _linearised(samples).slopes, is_feasible)
        if is_feasible and self.first_cost == -np.inf:
            self.first_cost = cost
        if self.best is None or total.rank < self.best.rank:
            self.best = total
        return total

    def infeasible_periods(self) -> list[int]:
        """Of the best trajectories."""
        assert self.best is not None
        return [k for k, each in enumerate(self.samples(self.best.trajectories)) if not each.solved]

    def solve_proximal(self, centres: Floats, weights: Floats) -> Linearisation:
        rows = zip(centres, weights, strict=True)
        calls = [partial(CostOracle.solve_proximal, centres=c, weights=w) for c, w in rows]
        return _linearised([*filter(None, self._solver.samples(self.periods, calls))])

    def probe(self, levels: Floats) -> int | None:
        """Solve one more period at these settings, and return it, or one known to be infeasible.

        None once all are known to be feasible.
        """
        for period in self._extremes_first:
            planes = self.planes[period]
            if is_new := not planes.knows(levels):
                self._solve_fixed({period: levels})
            if is_new or planes.at(levels).solved is None:
                return period
        return None

    def is_always_feasible(self, levels: Floats) -> bool:
        while (period := self.probe(levels)) is not None:
            if self.planes[period].at(levels).solved is None:
                return False
        return True

    def _solve_fixed(self, levels: Mapping[int, Floats]) -> None:
        periods = [self.periods[period] for period in levels]
        calls = [partial(CostOracle.solve_fixed, levels=row) for row in levels.values()]
        for period, sample in zip(levels, self._solver.samples(periods, calls), strict=True):
            self.planes[period].add(levels[period], sample)
            self.spent += 1


def _linearised(samples: Sequence[CostSample]) -> Linearisation:
    levels, slopes = [s.levels for s in samples], [s.slopes for s in samples]
    return Linearisation(np.array(levels), np.array(slopes))
