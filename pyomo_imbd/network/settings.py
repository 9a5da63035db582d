"""The settings that a tap changer, phase shifter or switched shunt can take."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.errors import InputError

Floats = NDArray[np.float64]
Blocks = tuple[tuple[int, float], ...]

MAX_POSITIONS = 10_000
MAX_COMBINATIONS = 10**10
# A bank with more totals than this offers the optimiser an even sample of them.
_OFFERED_TOTALS = 2_048


@dataclass(frozen=True)
class Band:
    """Where a device is meant to keep the `voltage` of a `bus`, or the real or reactive power into
    its own branch at the from end. All are in per unit.
    """

    low: float
    high: float
    quantity: Literal["voltage", "real power", "reactive power"] = "voltage"
    bus: int | None = None

    def __post_init__(self) -> None:
        if not self.low <= self.high:
            raise InputError(
                f"a band's low end, {self.low:g}, is above its high end, {self.high:g}"
            )
        if self.quantity == "voltage" and self.bus is None:
            raise InputError("a voltage band needs the bus that it is for")


@dataclass(frozen=True)
class Control:
    """The ratios, or shifts in radians, that a transformer can take, in rising order.

    A `locked` control stays where it is. Controls with the same `gang` share one position.
    `max_operations` is its own cap in a schedule.
    """

    values: tuple[float, ...]
    locked: bool = False
    gang: str = ""
    continuous: bool = False
    band: Band | None = None
    max_operations: int | None = None

    def __post_init__(self) -> None:
        _check_positions(len(self.values))
        if not all(map(math.isfinite, self.values)):
            raise InputError("a control's settings must be finite numbers")
        if any(a >= b for a, b in pairwise(self.values)):
            raise InputError("a control's settings must rise")

    @staticmethod
    @lru_cache(maxsize=1024)
    def evenly(
        low: float, high: float, positions: int, *, locked: bool = False, gang: str = ""
    ) -> Control:
        """`positions` settings from `low` to `high`. A single position is their middle."""
        _check_positions(positions)
        if low > high:
            raise InputError(f"the lowest setting, {low:g}, is above the highest, {high:g}")
        if positions == 1 or low == high:
            return Control(((low + high) / 2,), locked, gang)
        return Control(tuple(np.linspace(low, high, positions).tolist()), locked, gang)

    def with_band(self, band: Band | None) -> Control:
        """A copy whose settings are not checked again, since a case may have thousands."""
        if band == self.band:
            return self
        other = object.__new__(Control)
        vars(other).update(vars(self), band=band)
        return other

    def nearest(self, value: float) -> float:
        if self.continuous:
            return min(max(value, self.values[0]), self.values[-1])
        return self.values[self.position(value)]

    def position(self, value: float) -> int:
        """The nearest position, counted from 0 at the lowest setting."""
        values = self.values
        above = bisect_left(values, value, hi=len(values) - 1)
        return above - 1 if above and value - values[above - 1] <= values[above] - value else above


@dataclass(frozen=True)
class Bank:
    """A switched shunt's `blocks`, each `(steps, susceptance of one step)`.

    `switching` is `any` for every combination of steps, `ordered` where blocks come on in
    order (reactors and capacitors each from zero), or `continuous`. The rest is as for `Control`.
    """

    blocks: Blocks
    switching: Literal["any", "ordered", "continuous"] = "any"
    locked: bool = False
    gang: str = ""
    band: Band | None = None
    max_operations: int | None = None

    def __post_init__(self) -> None:
        for steps, size in self.blocks:
            if not 0 <= steps <= MAX_POSITIONS or not math.isfinite(size):
                raise InputError(
                    f"a shunt block needs a finite size and 0 to {MAX_POSITIONS} steps"
                )
        ways = math.prod(steps + 1 for steps, _ in self.blocks)
        if self.switching == "any" and ways > MAX_COMBINATIONS:
            raise InputError(f"a shunt may have at most {MAX_COMBINATIONS:,} combinations of steps")

    @property
    def continuous(self) -> bool:
        return self.switching == "continuous"

    @cached_property
    def values(self) -> tuple[float, ...]:
        """Available totals in rising order, with zero and both ends."""
        low = sum(steps * size for steps, size in self.blocks if size < 0)
        high = sum(steps * size for steps, size in self.blocks if size > 0)
        if self.continuous or low == high:
            totals = np.array([low, high], float)
        elif self.switching == "ordered":
            totals = np.r_[self._ordered_totals(-1), self._ordered_totals(1)]
        else:
            totals = np.r_[low, 0.0, high, _sampled_totals(self.blocks, high - low)]
        return tuple((np.unique(totals.round(12)) + 0.0).tolist())

    def nearest(self, value: float) -> float:
        if self.continuous:
            return min(max(value, self.values[0]), self.values[-1])
        steps = self.steps(value)
        return round(sum(on * size for on, (_, size) in zip(steps, self.blocks, strict=True)), 12)

    def steps(self, value: float) -> tuple[int, ...]:
        """Steps on in each block for the available total nearest to `value`."""
        if self.switching == "any":
            return _nearest_combination(self.blocks, value)
        sign = 1 if value > 0 else -1
        left = int(np.abs(self._ordered_totals(sign) - value).argmin())
        steps = []
        for count, size in self.blocks:
            steps.append(min(count, left) if size * sign > 0 else 0)
            left -= steps[-1]
        return tuple(steps)

    def _ordered_totals(self, sign: int) -> Floats:
        sizes = [size for steps, size in self.blocks if size * sign > 0 for _ in range(steps)]
        return np.cumsum([0.0, *sizes])


def _check_positions(positions: int) -> None:
    if not 1 <= positions <= MAX_POSITIONS:
        raise InputError(f"a control needs 1 to {MAX_POSITIONS:,} positions, not {positions:,}")


def _sampled_totals(blocks: Blocks, span: float) -> Floats:
    totals = np.zeros(1)
    for steps, size in blocks:
        totals = np.unique(np.add.outer(totals, size * np.arange(steps + 1)).round(12))
        if len(totals) > _OFFERED_TOTALS:
            cells = np.floor(totals * (_OFFERED_TOTALS / span))
            totals = totals[np.unique(cells, return_index=True)[1]]
    return totals


def _all_totals(blocks: Blocks) -> Floats:
    totals = np.zeros(1)
    for steps, size in blocks:
        totals = np.add.outer(totals, size * np.arange(steps + 1)).ravel()
    return totals


@lru_cache(maxsize=16_384)
def _nearest_combination(blocks: Blocks, value: float) -> tuple[int, ...]:
    """Meet in the middle: the work is about the square root of the number of combinations."""
    if not blocks:
        return ()
    shape = [steps + 1 for steps, _ in blocks]
    split = min(range(len(blocks)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))
    first = _all_totals(blocks[:split])
    second, ways = np.unique(_all_totals(blocks[split:]).round(12), return_index=True)
    above = np.searchsorted(second, value - first)
    partners = np.clip(np.column_stack([above - 1, above]), 0, len(second) - 1)
    best = int(np.abs(first[:, None] + second[partners] - value).round(11).argmin())
    combination = best // 2 * math.prod(shape[split:]) + ways[partners.flat[best]]
    return tuple(int(on) for on in np.unravel_index(combination, shape))
