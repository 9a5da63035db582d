"""The power that the stored state lacks at each bus, to be given out to the devices there."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.network import Network, State
from pyomo_imbd.network.physics import demand, flows

# A solved bus misses a thousandth of its power or less, and one at a flat start all of it.
_UNSOLVED = 0.05


class Shortfall:
    """Buses that are tied together have one shortfall."""

    def __init__(self, network: Network) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        state, size = State.stored_in(network), len(network.buses)
        with np.errstate(all="ignore"):
            mismatch = np.nan_to_num(flows(network, state).mismatch, posinf=0, neginf=0)
            power = abs(demand(network, state.vm))
        np.add.at(power, network.places("generators"), abs(state.pg))
        self._is_flat = not np.ptp(state.va)
        tie = network.column("branches", "is_tie", bool)
        ends = tuple(network.places("branches", end)[tie] for end in ("from_bus", "to_bus"))
        _, groups = connected_components(coo_array((tie[tie], ends), (size, size)), directed=False)
        self._group = dict(zip(network.bus_index, groups.tolist(), strict=True))
        self._missing = np.zeros(size, complex)
        np.add.at(self._missing, groups, mismatch)
        self._power = np.bincount(groups, power, size)

    def at(self, bus: int) -> complex:
        return complex(self._missing[self._group[bus]])

    def supply(self, bus: int, power: complex) -> None:
        self._missing[self._group[bus]] -= power

    def is_solved(self, but_for: set[int]) -> bool:
        """Whether most other buses balance, so that what these lack is their devices' doing."""
        telling = self._power > 0
        telling[[self._group[bus] for bus in but_for]] = False
        balanced = abs(self._missing[telling]) <= _UNSOLVED * self._power[telling]
        return bool(2 * balanced.sum() >= len(balanced)) if len(balanced) else not self._is_flat
