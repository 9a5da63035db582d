"""The cheapest trajectories of devices through the periods, by dynamic programming.

A trajectory is a position for each period. A cap multiplies the states, so it enters the recursion
only for a device whose cheapest trajectory breaks it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask

# The recursion's work grows with the square of this. A finer device offers a sample.
_MOST_POSITIONS = 129
# The most additions in one period of a joint recursion: about as long as a small network's solve.
_MOST_WORK = 6e6
# The most values that a joint recursion may keep for backtracking: 240 MB.
_MOST_MEMORY = 3e7

# What every operation is charged, as a share of a device's part in one period's cost: more than
# the solver's noise, so that nothing moves without a reason.
TIE_BREAK = 1e-6

# Given some devices and their levels, their costs: periods by devices by positions.
PositionCosts = Callable[[Indices, Floats], Floats]


class DpStates(NamedTuple):
    """One device's states in the recursion: a position and, under a cap, the operations left.

    State `s` costs `first[s]` operations in the first period. Later it is reached from the state
    `before[s, k]` by `operations[s, k]`. Both counts are infinite for a move that is not allowed.
    """

    positions: Indices
    first: Floats
    before: Indices
    operations: Floats


@dataclass(frozen=True, eq=False)
class PositionGraph:
    """The positions that a device or gang can reach, and the operations between them.

    Position i is the device's setting number `indices[i]`. Its level, `levels[i]`, is its distance
    from the lowest setting, in mean steps. `counts[i, j]` are one unit's operations from i to j, or
    infinity for too long a step. `first[i]` are the operations of all `units` to reach i in the
    first period, and `left[i]` is what the tightest cap then still allows.
    """

    indices: Indices
    levels: Floats
    counts: Floats
    first: Floats
    left: Floats
    units: int

    @staticmethod
    def of(
        values: Sequence[float],
        starts: Sequence[int | None],
        caps: Sequence[float],
        by_steps: bool,
        max_step: float,
    ) -> PositionGraph:
        """For units that start at these positions, or anywhere, and have these caps.

        An operation is one step if `by_steps`, and otherwise any change.
        """

        def counted(steps: Indices) -> Floats:
            return np.where(steps > max_step, np.inf, steps if by_steps else steps > 0)

        every = np.arange(len(values))
        away = np.array([0 * every if start is None else abs(every - start) for start in starts])
        needed = away if by_steps else away > 0
        indices = every[(needed <= np.array(caps)[:, None]).all(axis=0)]
        if len(indices) > _MOST_POSITIONS:
            spread = np.linspace(0, len(indices) - 1, _MOST_POSITIONS).round().astype(np.intp)
            nearest = np.argsort(away[0, indices], kind="stable")[:_MOST_POSITIONS]
            is_slow = max_step < spread[1] + 1 and starts[0] is not None
            indices = indices[np.unique(nearest if is_slow else np.r_[spread, nearest[0]])]
        return PositionGraph(
            indices,
            (np.array(values)[indices] - values[0]) / mean_step(values),
            counted(abs(indices[:, None] - indices)),
            counted(away[:, indices]).sum(axis=0),
            (np.array(caps, float)[:, None] - needed[:, indices]).min(axis=0, initial=np.inf),
            len(starts),
        )

    @property
    def can_start(self) -> bool:
        """A gang's units may be too far apart to meet."""
        return bool(np.isfinite(self.first).any())

    def constant(self) -> PositionGraph:
        """The same device, if it could move only at the start."""
        return replace(self, counts=np.where(self.counts == 0, 0.0, np.inf))

    def operations(self, positions: Indices) -> Floats:
        """The operations of all units, along trajectories with a row for each period."""
        return self.first[positions[0]] + self.units * self._later(positions)

    def allows(self, positions: Indices) -> Mask:
        return np.isfinite(self.operations(positions)) & (
            self._later(positions) <= self.left[positions[0]]
        )

    def _later(self, positions: Indices) -> Floats:
        return self.counts[positions[:-1], positions[1:]].sum(axis=0)

    def reach(self, periods: int) -> tuple[Floats, Floats]:
        """The lowest and the highest level that can be reached in each period."""
        left = np.where(np.isfinite(self.first), self.left.clip(max=1e9), -np.inf)
        ends = np.empty((2, periods))
        for period in range(periods):
            ends[:, period:] = self.levels[left >= 0][[0, -1], None]
            before, left = left, (left[:, None] - self.counts).max(axis=0)
            if (before == left).all():
                break
        return ends[0], ends[1]

    @cached_property
    def uncapped(self) -> DpStates:
        positions = np.arange(len(self.levels))
        return self._states(
            positions, self.first, np.tile(positions, (len(positions), 1)), self.counts.T
        )

    @cached_property
    def capped(self) -> DpStates:
        """The reachable pairs of a position and a number of operations left."""
        starts, width = np.flatnonzero(np.isfinite(self.first)), int(self.left.max()) + 1
        first = np.full((len(self.levels), 2 * width), np.inf)
        first[starts, self.left[starts].astype(np.intp)] = self.first[starts]
        others, counts = np.arange(len(first)), self.counts.T.clip(max=width).astype(np.intp)
        occurs = np.isfinite(first)
        for left in reversed(range(width)):
            occurs[:, left] |= occurs[others, left + counts].any(axis=1)
        positions, lefts = np.nonzero(occurs)
        numbers = np.cumsum(occurs).reshape(occurs.shape) - 1
        earlier = others, lefts[:, None] + counts[positions]
        operations = np.where(occurs[earlier], counts[positions], np.inf)
        return self._states(
            positions, first[positions, lefts], numbers[earlier].clip(0), operations
        )

    def _states(
        self, positions: Indices, first: Floats, before: Indices, counts: Floats
    ) -> DpStates:
        """Keeps only as many predecessors for each state as any state has."""
        ways = np.argsort(counts, axis=1, kind="stable")[:, : np.isfinite(counts).sum(axis=1).max()]
        operations = self.units * np.take_along_axis(counts, ways, 1)
        return DpStates(positions, first, np.take_along_axis(before, ways, 1), operations)


def mean_step(values: Sequence[float]) -> float:
    return (values[-1] - values[0]) / max(len(values) - 1, 1) or 1.0


class TrajectorySpace:
    """The trajectories open to all devices: a graph for each, and the `price` of an operation.

    Trajectories are an array of positions, periods by devices. Devices with the same graph are
    handled in one array operation.
    """

    def __init__(self, graphs: Sequence[PositionGraph], price: float) -> None:
        self.graphs, self.price = graphs, price
        alike: dict[PositionGraph, list[int]] = {}
        for device, graph in enumerate(graphs):
            alike.setdefault(graph, []).append(device)
        self._alike = {graph: np.array(devices) for graph, devices in alike.items()}

    def __len__(self) -> int:
        return len(self.graphs)

    def constant(self) -> TrajectorySpace:
        constant = {graph: graph.constant() for graph in self._alike}
        return TrajectorySpace([constant[graph] for graph in self.graphs], self.price)

    def levels(self, trajectories: Indices) -> Floats:
        levels = np.empty(trajectories.shape)
        for graph, devices in self._alike.items():
            levels[:, devices] = graph.levels[trajectories[:, devices]]
        return levels

    def operations_cost(self, trajectories: Indices) -> float:
        counts = (graph.operations(trajectories[:, at]).sum() for graph, at in self._alike.items())
        return self.price * float(sum(counts))

    def reach(self, periods: int) -> Floats:
        """The lowest levels that the devices can have in each period, and the highest."""
        ends = np.empty((2, periods, len(self)))
        for graph, devices in self._alike.items():
            ends[:, :, devices] = np.array(graph.reach(periods))[:, :, None]
        return ends

    def at_rest(self, periods: int) -> Indices:
        """The trajectories with the fewest operations."""
        positions = np.array([graph.first.argmin() for graph in self.graphs], np.intp)
        return np.tile(positions, (periods, 1))

    def cheapest(self, periods: int, costs: PositionCosts) -> Indices:
        """Each device's cheapest trajectory, for costs that are separable by device."""
        trajectories = np.empty((periods, len(self)), np.intp)
        for graph, alike in self._alike.items():
            for devices in _batches(alike, graph.uncapped):
                table = costs(devices, graph.levels)
                trajectories[:, devices] = _cheapest(table, [graph.uncapped], self.price)[0]
            over = alike[~graph.allows(trajectories[:, alike])]
            for devices in _batches(over, graph.capped) if len(over) else ():
                table = costs(devices, graph.levels)
                trajectories[:, devices] = _cheapest(table, [graph.capped], self.price)[0]
        return trajectories

    def cheapest_together(self, devices: Sequence[int], costs: Floats) -> Indices | None:
        """The jointly cheapest trajectories, or None if the recursion is too large.

        `costs` has an axis for the periods, and then one for each device's positions.
        """
        graphs = [self.graphs[device] for device in devices]
        states = [graph.uncapped for graph in graphs]
        while is_affordable(states, len(costs)):
            trajectories = np.hstack(_cheapest(costs[:, None], states, self.price))
            over = [k for k, graph in enumerate(graphs) if not graph.allows(trajectories[:, k])]
            if not over:
                return trajectories
            states[over[0]] = graphs[over[0]].capped
        return None


def is_affordable(states: Sequence[DpStates], periods: int) -> bool:
    count = math.prod(len(each.positions) for each in states)
    ways = sum(each.before.shape[1] for each in states)
    return count * ways <= _MOST_WORK and count * periods <= _MOST_MEMORY


def _batches(devices: Indices, states: DpStates) -> Iterator[Indices]:
    size = max(int(_MOST_WORK // states.before.size), 1)
    return (devices[start : start + size] for start in range(0, len(devices), size))


def _cheapest(costs: Floats, states: Sequence[DpStates], price: float) -> list[Indices]:
    """The trajectories of each device. `costs` has axes for periods, problems and each device.

        value[t, s] = cost[t, s] + min over r of (value[t - 1, r] + price * operations[r, s])

    The operations add up over the devices, so the minimum is taken one device at a time.
    """

    def cost_of(operations: Floats) -> Floats:
        return np.where(np.isinf(operations), np.inf, price * operations.clip(max=1e9))

    def along(axis: int, rows: Floats | Indices) -> Floats | Indices:
        """A row for each problem, turned to lie along one device's axis."""
        return rows.reshape(len(rows), *(-1 if k == axis else 1 for k in range(len(states))))

    move_costs, problems = [cost_of(each.operations) for each in states], np.arange(costs.shape[1])
    at_states = np.ix_(problems, *(each.positions for each in states))
    value = sum(along(axis, cost_of(each.first)[None]) for axis, each in enumerate(states))
    values = [value + costs[0][at_states]]
    for cost in costs[1:]:
        value = values[-1]
        for axis, (each, move_cost) in enumerate(zip(states, move_costs, strict=True), 1):
            ways = np.moveaxis(value, axis, 0)[each.before.T]
            ways += move_cost.T.reshape(*move_cost.T.shape, *[1] * len(states))
            value = np.moveaxis(ways.min(axis=0), 0, axis)
        values.append(value + cost[at_states])

    def best(value: Floats) -> tuple[Indices, ...]:
        return np.unravel_index(value.reshape(len(value), -1).argmin(axis=1), value.shape[1:])

    backtrack = [best(values.pop())]
    while values:
        before = [each.before[at] for each, at in zip(states, backtrack[-1], strict=True)]
        index = (along(axis, rows) for axis, rows in enumerate(before))
        value = values.pop()[(along(0, problems[:, None]), *index)]
        value += sum(along(axis, move_costs[axis][at]) for axis, at in enumerate(backtrack[-1]))
        backtrack.append(
            tuple(rows[problems, k] for rows, k in zip(before, best(value), strict=True))
        )
    return [
        each.positions[[at[axis] for at in backtrack[::-1]]] for axis, each in enumerate(states)
    ]
