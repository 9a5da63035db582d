"""The search for the cheapest trajectories: cutting planes, ADMM and block coordinate descent."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pyomo_imbd.engine import Stopper
from pyomo_imbd.rounding.trajectories.admm import admm, nearest_trajectories
from pyomo_imbd.rounding.trajectories.descent import TrajectoryCost, local_descent
from pyomo_imbd.rounding.trajectories.dynamic_programming import TrajectorySpace, is_affordable
from pyomo_imbd.studies.schedule.evaluation import TrajectoryEvaluator

# Devices are searched together if they have at most this many combinations of settings.
_MOST_COMBINATIONS = 40_000
# Effort is counted in rounds of one solve for each period, so that it is linear in the periods.
# A model gets this many rounds divided by its variables, but no more than the second number.
_EFFORT, _MOST_ROUNDS = 60_000, 30
# The rounds for cutting planes over all devices, and on a large model for the single changes.
_CUTTING_PLANE_ROUNDS, _SINGLE_CHANGE_ROUNDS = 150, 3
# With at least this many rounds, a schedule that moves only at the start is worth its own search.
_CHEAP_ROUNDS = 10
# The proximal weight's growth in each round: where rounds are cheap, and where they are not.
_SLOW_GROWTH, _FAST_GROWTH = 4.0, 10.0
# A gain is not worth a trial under this share of the cost, nor under this share of what has
# been saved since the first feasible schedule.
_LEAST_GAIN, _SHARE_OF_GAIN = 1e-7, 1e-3


class ScheduleSearch:
    """`run` leaves the best trajectories in `evaluator.best`."""

    def __init__(self, evaluator: TrajectoryEvaluator, gap: float | None, stopper: Stopper) -> None:
        self._evaluator, self._space = evaluator, evaluator.space
        self._gap, self._stopper = gap, stopper
        self._sizes = np.array([period.size for period in evaluator.periods])
        variables = max(period.model.variables for period in evaluator.periods)
        self._rounds, self._allowed = min(_EFFORT / max(variables, 1), _MOST_ROUNDS), 0.0
        self._is_cheap = self._rounds >= _CHEAP_ROUNDS

    def run(self) -> None:
        evaluator, space = self._evaluator, self._space
        resting = space.at_rest(len(self._sizes))
        combinations = math.prod(len(graph.levels) for graph in space.graphs)
        # Under a time limit, a schedule that never moves is the quickest to fall back on.
        has_time_limit, home = self._stopper.seconds is not None, space.levels(resting)[0]
        is_due = self._is_cheap or combinations == 1
        if is_due or (has_time_limit and evaluator.is_always_feasible(home)):
            evaluator.evaluate(resting)
        if combinations == 1:
            return
        has_converged = combinations <= _MOST_COMBINATIONS and self._search_all_combinations()
        if not has_converged and self._is_cheap:
            self._descend(space.constant(), _FAST_GROWTH)
        if not has_converged:
            self._descend(space, _SLOW_GROWTH if self._is_cheap else _FAST_GROWTH)
        self._allow(_MOST_ROUNDS if self._is_cheap else _SINGLE_CHANGE_ROUNDS)
        _try_single_changes(evaluator, self._has_effort_left)
        is_wanted = self._gap is not None or not self._best.is_feasible
        if not has_converged and (self._is_cheap or is_wanted):
            self._allow(_MOST_ROUNDS if is_wanted else self._rounds / 3)
            for devices in self._blocks():
                if not self._may_gain(math.inf):
                    break
                self._cutting_planes(devices)

    @property
    def _best(self) -> TrajectoryCost:
        assert self._evaluator.best is not None
        return self._evaluator.best

    def _search_all_combinations(self) -> bool:
        """Cutting planes over all devices, from the rounded relaxation. True if they converge."""
        evaluator, space = self._evaluator, self._space
        self._allow(_CUTTING_PLANE_ROUNDS)
        weights = np.outer(self._sizes, np.ones(len(space)))
        evaluator.evaluate(nearest_trajectories(space, evaluator.relaxed.levels, weights))
        return self._cutting_planes(range(len(space)))

    def _descend(self, space: TrajectorySpace, growth: float) -> None:
        """ADMM until it gives feasible trajectories, and then a local search from those."""
        evaluator, sizes = self._evaluator, self._sizes
        for trajectories in admm(space, evaluator.solve_proximal, evaluator.relaxed, sizes, growth):
            if (found := evaluator.evaluate(trajectories)).is_feasible:
                break
        # The first trial only shows the curvatures, so one alone is of no use.
        is_worth = self._rounds / 3 >= 2 or self._gap is not None or not found.is_feasible
        self._allow(max(self._rounds / 3, _CHEAP_ROUNDS / 3) if is_worth else 0)
        local_descent(space, evaluator.evaluate, found, self._may_gain)

    def _cutting_planes(self, devices: Sequence[int]) -> bool:
        """Cutting planes over these devices, with the others fixed. True if they converge.

        Each round solves the trajectories that are cheapest under the planes, which adds planes. It
        has converged when those need no new solve, or promise too small a gain.
        """
        evaluator, space, trajectories = self._evaluator, self._space, self._best.trajectories
        grids = [space.graphs[device].levels for device in devices]
        rows = list(zip(evaluator.planes, space.levels(trajectories), strict=True))
        if not is_affordable([space.graphs[device].uncapped for device in devices], len(rows)):
            return False
        while True:
            costs = np.array([each.table(levels, devices, grids) for each, levels in rows])
            if (found := space.cheapest_together(devices, costs)) is None:
                return False
            trajectories = trajectories.copy()
            trajectories[:, devices] = found
            bound = costs[(np.arange(len(costs)), *found.T)].sum()
            bound += space.operations_cost(trajectories)
            spent = evaluator.spent
            if not self._may_gain(self._best.cost - bound):
                return spent < self._allowed
            evaluator.evaluate(trajectories)
            if evaluator.spent == spent:
                return True

    def _blocks(self) -> Iterator[list[int]]:
        """Blocks for the coordinate descent, until a pass over all devices solves nothing new."""
        graphs, random, spent = self._space.graphs, np.random.default_rng(0), -1
        while spent < self._evaluator.spent:
            spent, block = self._evaluator.spent, list[int]()
            steepness = abs(self._best.slopes).sum(axis=0) * random.uniform(0.1, 1, len(graphs))
            for device in np.argsort(-steepness, kind="stable").tolist():
                states = [graphs[k].uncapped for k in (*block, device)]
                if block and (len(block) == 3 or not is_affordable(states, len(self._sizes))):
                    yield block
                    block = []
                block.append(device)
            yield block

    def _allow(self, rounds: float) -> None:
        self._allowed = self._evaluator.spent + rounds * len(self._sizes)

    def _has_effort_left(self) -> bool:
        return self._evaluator.spent < self._allowed and not self._stopper.ends_search()

    def _may_gain(self, gain: float) -> bool:
        """Whether a predicted gain is worth a trial, and there is effort left for one."""
        evaluator, cost, size = self._evaluator, self._best.cost, self._sizes.sum()
        if not self._best.is_feasible:
            return gain > 0 and evaluator.spent < self._allowed
        if self._gap is not None and cost - evaluator.bound <= self._gap * size:
            return False
        worth = _SHARE_OF_GAIN * (evaluator.first_cost - cost) if self._gap is None else 0.0
        return gain > max(worth, _LEAST_GAIN * size) and self._has_effort_left()


def _try_single_changes(evaluator: TrajectoryEvaluator, may_go_on: Callable[[], bool]) -> None:
    """Try the case's own settings, and each change of one device at the start.

    They are solved a period at a time, since one period's planes often rule out most of them.
    """
    space, planes = evaluator.space, evaluator.planes
    resting = space.at_rest(len(planes))
    home, levels = resting[0], space.levels(resting)[0]
    changes = [(0, home[0], levels[0], 0.0)] + [
        (device, to, graph.levels[to], graph.first[to] - graph.first[home[device]])
        for device, graph in enumerate(space.graphs)
        for to in np.flatnonzero(np.isfinite(graph.first))
        if to != home[device]
    ]
    devices, positions, changed, operations = map(np.array, zip(*changes, strict=True))
    move_costs = space.operations_cost(resting) + space.price * operations
    bounds = np.array([each.single_changes(levels, devices, changed) for each in planes])
    while may_go_on():
        costs = bounds.sum(axis=0) + move_costs
        best = evaluator.best.cost if evaluator.best else np.inf
        # The case's own settings go first, as their planes bound all the others closely.
        k = 0 if costs[0] < best else costs.argmin()
        if not costs[k] < best:
            return
        trajectories = resting.copy()
        trajectories[:, devices[k]] = positions[k]
        tried = space.levels(trajectories[:1])[0]
        if (period := evaluator.probe(tried)) is None:
            evaluator.evaluate(trajectories)
        else:
            bounds[period] = planes[period].single_changes(levels, devices, changed)
        if period is None or planes[period].at(tried).solved is None:
            move_costs[k] = np.inf
