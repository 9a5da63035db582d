"""Sharing a total among members that have limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.powerflow.circuit import Places
from pyomo_imbd.network.settings import Floats


class Pools(NamedTuple):
    """Each member gives clip(base + weight * a, low, high), with one `a` for its whole `pool`.

    A member without weight stays at its base.
    """

    size: int
    pool: Places
    base: Floats
    weight: Floats
    low: Floats
    high: Floats

    def total(self, by_member: np.ndarray) -> Floats:
        return np.bincount(self.pool, by_member, self.size).astype(float, copy=False)

    def reach(self) -> tuple[Floats, Floats]:
        """The least and the most that each pool can give."""
        moves = self.weight > 0
        low, high = (np.where(moves, limit, self.base) for limit in (self.low, self.high))
        return self.total(low), self.total(high)

    def share(self, totals: Floats) -> tuple[Floats, Floats]:
        """What each member gives, and its part of a little more, by Bitran and Hax's pegging.

        A total beyond a pool's reach is still met: all members then pass their limits.
        """
        given, weight = self.base, self.weight
        while True:
            part = self._parts(weight)
            wish = given + part * (totals - self.total(given))[self.pool]
            allowed = np.minimum(np.maximum(wish, self.low), self.high)
            over = (wish - allowed) * (weight > 0)
            if not over.any():
                break
            pegged = (over != 0) & ~(over * self.total(over)[self.pool] < 0)
            if not (pegged := pegged & (weight > 0)).any():
                break
            given, weight = np.where(pegged, allowed, given), weight * ~pegged
        if not (spent := self.total(weight) == 0).any():
            return wish, part
        beyond = self._parts(self.weight * spent[self.pool])
        return wish + beyond * (totals - self.total(wish))[self.pool], part + beyond

    def _parts(self, weight: Floats) -> Floats:
        return np.asarray(weight / np.maximum(self.total(weight), 1e-300)[self.pool])
