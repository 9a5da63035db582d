"""Who makes up the real power that is missing."""

from __future__ import annotations

import copy

import numpy as np
from scipy.sparse import coo_array

from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places
from pyomo_imbd.network.powerflow.pools import Pools
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.state import State

# The size, in per unit, of a unit with no upper limit: such a one stands for an outer grid.
UNLIMITED = 1e5


class Balance:
    """The sources are the generators, then the DC lines. `feeds` takes their power to the buses.

    Each pool fixes the angle of one bus, its `anchor`. In the intact grid the units at a reference
    bus are a pool, without limits. After an outage, `shared` is set: a whole island is one. DC
    lines keep their power, but for those that feed an island with no generator.
    """

    def __init__(self, network: Network, state: State, circuit: Circuit, shared: bool) -> None:
        column, at = network.column, network.places("generators")
        start, end = (network.places("dc_lines", name) for name in ("from_bus", "to_bus"))
        units, links = np.arange(len(at)), len(at) + np.arange(len(start))
        entries = np.r_[
            np.ones(len(at)), -np.ones(len(start)), 1 - column("dc_lines", "loss_share")
        ]
        places = np.r_[at, start, end], np.r_[units, links, links]
        self.feeds = coo_array((entries, places), (circuit.size, len(at) + len(start))).tocsr()
        self.lost_at, self.lost = end, column("dc_lines", "loss_fixed")

        self.island = island = circuit.parts(circuit.closed)
        powered = np.isin(island, island[at])
        self.bus = np.r_[at, np.where(powered[end], start, end)]
        able = np.r_[np.ones(len(at), bool), ~powered[self.bus[links]]]
        size = np.r_[column("generators", "pmax").clip(0, UNLIMITED), np.ones(len(start))] * able
        self.anchors = self._anchors(network, circuit, able, size, several=not shared)

        pool_at = np.full(circuit.size, -1)
        if shared:
            pool_at[island[self.anchors]] = np.arange(len(self.anchors))
            pool_at = pool_at[island]
            for k, unit in enumerate(network.generators):
                size[k] = size[k] if unit.participation is None else max(unit.participation, 0)
        else:
            pool_at[self.anchors] = np.arange(len(self.anchors))
        able &= pool_at[self.bus] >= 0
        pool, weight = pool_at[self.bus].clip(0), size * able
        weight += able & (np.bincount(pool, weight)[pool] == 0)
        low, high = (
            np.r_[column("generators", name), column("dc_lines", name)] for name in ("pmin", "pmax")
        )
        if not shared:
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
        self.pools = Pools(len(self.anchors), pool, np.r_[state.pg, state.dc_p], weight, low, high)
        self.unfed = ~np.isin(island, island[self.anchors])

    def _anchors(
        self, network: Network, circuit: Circuit, able: Mask, size: Floats, several: bool
    ) -> Places:
        """Marked buses that have a source; in an island with none, the bus with the largest."""
        marked = network.column("buses", "reference", bool)
        capacity = np.bincount(self.bus, size, circuit.size)
        buses = np.unique(self.bus[able])
        buses = buses[np.lexsort((-capacity[buses], ~marked[buses]))]
        buses = buses[np.sort(np.unique(circuit.parts(circuit.ties)[buses], return_index=True)[1])]
        chosen = marked[buses] & several
        chosen[np.unique(self.island[buses], return_index=True)[1]] = True
        return np.asarray(buses[chosen])

    def without(self, running: Mask) -> Balance:
        rest, pools = copy.copy(self), self.pools
        rest.pools = pools._replace(base=pools.base * running, weight=pools.weight * running)
        rest.lost = self.lost * running[len(running) - len(self.lost) :]
        return rest

    def injected(self, totals: Floats) -> Floats:
        power = self.feeds @ self.pools.share(totals)[0]
        np.subtract.at(power, self.lost_at, self.lost)
        return np.asarray(power)
