"""The settings that one device may take over time, and the operations between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask

# A dynamic programme's work grows with the square of this. A finer device offers a sample.
_MOST_RUNGS = 129


class States(NamedTuple):
    """What a dynamic programme remembers of a device: its rung, and perhaps the operations left.

    State `s` costs `first[s]` operations in the first period. Later it is reached from the state
    `before[s, k]` by `operations[s, k]`. Both are infinite where there is no way.
    """

    rungs: Indices
    first: Floats
    before: Indices
    operations: Floats


@dataclass(frozen=True, eq=False)
class Ladder:
    """A rung for each setting within reach: its `position` among all of the device's settings,
    and its `level`, in mean steps from the lowest of them.

    `counts[i, j]` are one unit's operations from rung i to rung j, or infinity for too long a step.
    A gang has several `units`. `first` are the operations of all of them in the first period, and
    `left` is what the tightest cap then still allows.
    """

    positions: Indices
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
    ) -> Ladder:
        """For units that start at these positions, or anywhere, and have these caps.

        An operation is one step if `by_steps`, and otherwise any change.
        """

        def counted(steps: Indices) -> Floats:
            return np.where(steps > max_step, np.inf, steps if by_steps else steps > 0)

        every = np.arange(len(values))
        away = np.array([0 * every if start is None else abs(every - start) for start in starts])
        needed = away if by_steps else away > 0
        positions = every[(needed <= np.array(caps)[:, None]).all(axis=0)]
        if len(positions) > _MOST_RUNGS:
            spread = np.linspace(0, len(positions) - 1, _MOST_RUNGS).round().astype(np.intp)
            nearest = np.argsort(away[0, positions], kind="stable")[:_MOST_RUNGS]
            is_slow = max_step < spread[1] + 1 and starts[0] is not None
            positions = positions[np.unique(nearest if is_slow else np.r_[spread, nearest[0]])]
        return Ladder(
            positions,
            (np.array(values)[positions] - values[0]) / mean_step(values),
            counted(abs(positions[:, None] - positions)),
            counted(away[:, positions]).sum(axis=0),
            (np.array(caps, float)[:, None] - needed[:, positions]).min(axis=0, initial=np.inf),
            len(starts),
        )

    @property
    def can_start(self) -> bool:
        """A gang's units may be too far apart to meet."""
        return bool(np.isfinite(self.first).any())

    def constant(self) -> Ladder:
        """The same device, if it could move only at the start."""
        return replace(self, counts=np.where(self.counts == 0, 0.0, np.inf))

    def operations(self, rungs: Indices) -> Floats:
        """Of all units, along paths with a row for each period."""
        return self.first[rungs[0]] + self.units * self._later(rungs)

    def allows(self, rungs: Indices) -> Mask:
        return np.isfinite(self.operations(rungs)) & (self._later(rungs) <= self.left[rungs[0]])

    def _later(self, rungs: Indices) -> Floats:
        return self.counts[rungs[:-1], rungs[1:]].sum(axis=0)

    def reach(self, periods: int) -> tuple[Floats, Floats]:
        """The lowest and the highest level that each period can see."""
        left = np.where(np.isfinite(self.first), self.left.clip(max=1e9), -np.inf)
        ends = np.empty((2, periods))
        for period in range(periods):
            ends[:, period:] = self.levels[left >= 0][[0, -1], None]
            before, left = left, (left[:, None] - self.counts).max(axis=0)
            if (before == left).all():
                break
        return ends[0], ends[1]

    @cached_property
    def uncapped(self) -> States:
        rungs = np.arange(len(self.levels))
        return self._states(rungs, self.first, np.tile(rungs, (len(rungs), 1)), self.counts.T)

    @cached_property
    def capped(self) -> States:
        """The pairs of a rung and the operations left that can come about."""
        starts, width = np.flatnonzero(np.isfinite(self.first)), int(self.left.max()) + 1
        first = np.full((len(self.levels), 2 * width), np.inf)
        first[starts, self.left[starts].astype(np.intp)] = self.first[starts]
        others, counts = np.arange(len(first)), self.counts.T.clip(max=width).astype(np.intp)
        occurs = np.isfinite(first)
        for left in reversed(range(width)):
            occurs[:, left] |= occurs[others, left + counts].any(axis=1)
        rungs, lefts = np.nonzero(occurs)
        numbers = np.cumsum(occurs).reshape(occurs.shape) - 1
        earlier = others, lefts[:, None] + counts[rungs]
        operations = np.where(occurs[earlier], counts[rungs], np.inf)
        return self._states(rungs, first[rungs, lefts], numbers[earlier].clip(0), operations)

    def _states(self, rungs: Indices, first: Floats, before: Indices, counts: Floats) -> States:
        """Without the columns that hold no way into any state."""
        ways = np.argsort(counts, axis=1, kind="stable")[:, : np.isfinite(counts).sum(axis=1).max()]
        operations = self.units * np.take_along_axis(counts, ways, 1)
        return States(rungs, first, np.take_along_axis(before, ways, 1), operations)


def mean_step(values: Sequence[float]) -> float:
    return (values[-1] - values[0]) / max(len(values) - 1, 1) or 1.0
