"""The cheapest paths of devices through the periods, by dynamic programming.

A path is a rung for each period. A cap multiplies the states, so it is left out until it is broken.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.ladder import Ladder, States

# Additions in one period of a joint programme: about as long as a small network's solve.
_MOST_WORK = 6e6
# Numbers that a joint programme may keep for the way back: 240 MB.
_MOST_MEMORY = 3e7

# What every operation is charged, as a share of a device's part in one period's cost: more than
# the solver's noise, so that nothing moves without a reason.
TIE_BREAK = 1e-6

# The costs of some devices at each level of their ladder: periods by devices by rungs.
Costs = Callable[[Indices, Floats], Floats]


class Ladders:
    """A ladder for each device, and the `price` of an operation.

    Paths have a row for each period and a column for each device. Devices that share a ladder
    are handled at once.
    """

    def __init__(self, items: Sequence[Ladder], price: float) -> None:
        self.items, self.price = items, price
        alike: dict[Ladder, list[int]] = {}
        for device, ladder in enumerate(items):
            alike.setdefault(ladder, []).append(device)
        self._alike = {ladder: np.array(devices) for ladder, devices in alike.items()}

    def __len__(self) -> int:
        return len(self.items)

    def constant(self) -> Ladders:
        held = {ladder: ladder.constant() for ladder in self._alike}
        return Ladders([held[ladder] for ladder in self.items], self.price)

    def levels(self, paths: Indices) -> Floats:
        levels = np.empty(paths.shape)
        for ladder, devices in self._alike.items():
            levels[:, devices] = ladder.levels[paths[:, devices]]
        return levels

    def toll(self, paths: Indices) -> float:
        """The price of the paths' operations."""
        counts = (ladder.operations(paths[:, at]).sum() for ladder, at in self._alike.items())
        return self.price * float(sum(counts))

    def reach(self, periods: int) -> Floats:
        """The lowest levels that the devices can have in each period, and the highest."""
        ends = np.empty((2, periods, len(self)))
        for ladder, devices in self._alike.items():
            ends[:, :, devices] = np.array(ladder.reach(periods))[:, :, None]
        return ends

    def at_rest(self, periods: int) -> Indices:
        """The paths with the fewest operations."""
        rungs = np.array([ladder.first.argmin() for ladder in self.items], np.intp)
        return np.tile(rungs, (periods, 1))

    def cheapest(self, periods: int, costs: Costs) -> Indices:
        """Each device's own best path."""
        paths = np.empty((periods, len(self)), np.intp)
        for ladder, alike in self._alike.items():
            for devices in _batches(alike, ladder.uncapped):
                table = costs(devices, ladder.levels)
                paths[:, devices] = _cheapest(table, [ladder.uncapped], self.price)[0]
            over = alike[~ladder.allows(paths[:, alike])]
            for devices in _batches(over, ladder.capped) if len(over) else ():
                table = costs(devices, ladder.levels)
                paths[:, devices] = _cheapest(table, [ladder.capped], self.price)[0]
        return paths

    def cheapest_together(self, devices: Sequence[int], costs: Floats) -> Indices | None:
        """The best paths where `costs` has an axis for the periods, and then for each device.

        None if that is too much work.
        """
        ladders = [self.items[device] for device in devices]
        states = [ladder.uncapped for ladder in ladders]
        while is_affordable(states, len(costs)):
            paths = np.hstack(_cheapest(costs[:, None], states, self.price))
            over = [k for k, ladder in enumerate(ladders) if not ladder.allows(paths[:, k])]
            if not over:
                return paths
            states[over[0]] = ladders[over[0]].capped
        return None


def is_affordable(states: Sequence[States], periods: int) -> bool:
    count = math.prod(len(each.rungs) for each in states)
    ways = sum(each.before.shape[1] for each in states)
    return count * ways <= _MOST_WORK and count * periods <= _MOST_MEMORY


def _batches(devices: Indices, states: States) -> Iterator[Indices]:
    size = max(int(_MOST_WORK // states.before.size), 1)
    return (devices[start : start + size] for start in range(0, len(devices), size))


def _cheapest(costs: Floats, states: Sequence[States], price: float) -> list[Indices]:
    """For each axis of `costs` after the periods and the independent problems, its paths.

        value[t, s] = cost[t, s] + min over r of (value[t - 1, r] + price * operations[r, s])

    The operations add up over the devices, so the minimum is taken one device at a time.
    """

    def priced(operations: Floats) -> Floats:
        return np.where(np.isinf(operations), np.inf, price * operations.clip(max=1e9))

    def along(axis: int, rows: Floats | Indices) -> Floats | Indices:
        """A row for each problem, turned to lie along one device's axis."""
        return rows.reshape(len(rows), *(-1 if k == axis else 1 for k in range(len(states))))

    tolls, problems = [priced(each.operations) for each in states], np.arange(costs.shape[1])
    at_states = np.ix_(problems, *(each.rungs for each in states))
    value = sum(along(axis, priced(each.first)[None]) for axis, each in enumerate(states))
    values = [value + costs[0][at_states]]
    for cost in costs[1:]:
        value = values[-1]
        for axis, (each, toll) in enumerate(zip(states, tolls, strict=True), 1):
            ways = np.moveaxis(value, axis, 0)[each.before.T]
            ways += toll.T.reshape(*toll.T.shape, *[1] * len(states))
            value = np.moveaxis(ways.min(axis=0), 0, axis)
        values.append(value + cost[at_states])

    def best(value: Floats) -> tuple[Indices, ...]:
        return np.unravel_index(value.reshape(len(value), -1).argmin(axis=1), value.shape[1:])

    trail = [best(values.pop())]
    while values:
        before = [each.before[at] for each, at in zip(states, trail[-1], strict=True)]
        index = (along(axis, rows) for axis, rows in enumerate(before))
        value = values.pop()[(along(0, problems[:, None]), *index)]
        value += sum(along(axis, tolls[axis][at]) for axis, at in enumerate(trail[-1]))
        trail.append(tuple(rows[problems, k] for rows, k in zip(before, best(value), strict=True)))
    return [each.rungs[[at[axis] for at in trail[::-1]]] for axis, each in enumerate(states)]
