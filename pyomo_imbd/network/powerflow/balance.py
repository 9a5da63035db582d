"""Which sources make up the balance of real power, and how they share it within their limits."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.powerflow.circuit import Circuit, Mask, Places
from pyomo_imbd.network.settings import Floats

# The size, in per unit, of a unit with no upper limit: such a one stands for an outer grid.
UNLIMITED = 1e5


class Allocation(NamedTuple):
    """Each member gives clip(base + weight * a, low, high), with one `a` for its whole `group`.

    A member without weight stays at its base.
    """

    size: int
    group: Places
    base: Floats
    weight: Floats
    low: Floats
    high: Floats

    def total(self, by_member: np.ndarray) -> Floats:
        return np.bincount(self.group, by_member, self.size).astype(float, copy=False)

    def reach(self) -> tuple[Floats, Floats]:
        """The least and the most that each group can give."""
        moves = self.weight > 0
        low, high = (np.where(moves, limit, self.base) for limit in (self.low, self.high))
        return self.total(low), self.total(high)

    def share(self, totals: Floats) -> tuple[Floats, Floats]:
        """What each member gives, and its part of a little more, by Bitran and Hax's pegging.

        A total beyond a group's reach is still met: all members then pass their limits.
        """
        given, weight = self.base, self.weight
        while True:
            part = self._parts(weight)
            unclipped = given + part * (totals - self.total(given))[self.group]
            allowed = np.minimum(np.maximum(unclipped, self.low), self.high)
            over = (unclipped - allowed) * (weight > 0)
            if not over.any():
                break
            pegged = (over != 0) & ~(over * self.total(over)[self.group] < 0)
            if not (pegged := pegged & (weight > 0)).any():
                break
            given, weight = np.where(pegged, allowed, given), weight * ~pegged
        if not (spent := self.total(weight) == 0).any():
            return unclipped, part
        beyond = self._parts(self.weight * spent[self.group])
        return unclipped + beyond * (totals - self.total(unclipped))[self.group], part + beyond

    def _parts(self, weight: Floats) -> Floats:
        return np.asarray(weight / np.maximum(self.total(weight), 1e-300)[self.group])


class Balance:
    """The sources are the generators, then the DC lines. `feeds` takes their power to the buses.

    Each group of sources makes up the balance of one of the `slack_buses`, whose angle is fixed.
    In the intact grid a group is the units at a reference bus, without limits. With `shared`, as
    after an outage, it is all units of an island: a distributed slack. DC lines keep their power,
    but for those that feed an island with no generator. `stays` marks the sources that do not move
    up, by 1, and down, by -1.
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
        self.slack_buses = self._slack_buses(network, circuit, able, size, several=not shared)

        group_at = np.full(circuit.size, -1)
        if shared:
            group_at[island[self.slack_buses]] = np.arange(len(self.slack_buses))
            group_at = group_at[island]
            for k, unit in enumerate(network.generators):
                size[k] = size[k] if unit.participation is None else max(unit.participation, 0)
        else:
            group_at[self.slack_buses] = np.arange(len(self.slack_buses))
            weights = column("generators", "slack_weight")  # None becomes NaN.
            size[units] = np.where(np.isnan(weights), size[units], weights)
            # A weighted unit elsewhere joins the slack that it is tied to, or else its island's.
            away = at[weights > 0]
            for part in (circuit.parts(circuit.ties), island) if len(away) else ():
                group_of = np.full(circuit.size, -1)
                group_of[part[self.slack_buses]] = np.arange(len(self.slack_buses))
                away = away[group_at[away] < 0]
                group_at[away] = group_of[part[away]]
        able &= group_at[self.bus] >= 0
        group, weight = group_at[self.bus].clip(0), size * able
        weight += able & (np.bincount(group, weight)[group] == 0)
        low, high = (
            np.r_[column("generators", name), column("dc_lines", name)] for name in ("pmin", "pmax")
        )
        if not shared:
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
        self.allocation = Allocation(
            len(self.slack_buses), group, np.r_[state.pg, state.dc_p], weight, low, high
        )
        self.rated = low, high
        responds = np.r_[column("generators", "responds", object), ["both"] * len(start)]
        self.stays = {
            1: np.isin(responds, ("down", "neither")),
            -1: np.isin(responds, ("up", "neither")),
        }
        self.unfed = ~np.isin(island, island[self.slack_buses])

    def _slack_buses(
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
        rest, allocation = copy.copy(self), self.allocation
        rest.allocation = allocation._replace(
            base=allocation.base * running, weight=allocation.weight * running
        )
        rest.lost = self.lost * running[len(running) - len(self.lost) :]
        return rest

    def within(self, low: Floats, high: Floats) -> Balance:
        """With these limits, and with the sources moving only the ways that they may."""
        limited, base = copy.copy(self), self.allocation.base
        limited.rated = low, high
        limited.allocation = self.allocation._replace(
            low=np.where(self.stays[-1], base, low), high=np.where(self.stays[1], base, high)
        )
        return limited

    def among(self, responding: Mask) -> Balance:
        """Only these sources move, in each group that has any of them."""
        fewer, allocation = copy.copy(self), self.allocation
        has_none = allocation.total(allocation.weight * responding) == 0
        moves = responding | has_none[allocation.group]
        fewer.allocation = allocation._replace(weight=allocation.weight * moves)
        return fewer

    def split(self, part: Places, slack_buses: Places) -> Balance:
        """Each of the buses' parts is an island. Those of these buses get groups of their own."""
        apart, allocation = copy.copy(self), self.allocation
        group_of = np.full(len(part), -1)
        group_of[part[slack_buses]] = allocation.size + np.arange(len(slack_buses))
        group = group_of[part[self.bus]]
        apart.island, apart.slack_buses = part, np.r_[self.slack_buses, slack_buses]
        apart.allocation = allocation._replace(
            size=len(apart.slack_buses), group=np.where(group < 0, allocation.group, group)
        )
        return apart

    def is_at_base(self, totals: Floats) -> Mask:
        """The sources that stay where they were because they may not move that way."""
        allocation = self.allocation
        is_rising = (totals > allocation.total(allocation.base))[allocation.group]
        return np.where(is_rising, self.stays[1], self.stays[-1])

    def injected(self, totals: Floats) -> Floats:
        power = self.feeds @ self.allocation.share(totals)[0]
        np.subtract.at(power, self.lost_at, self.lost)
        return np.asarray(power)
