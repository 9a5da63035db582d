"""Faults that rule out any solution, and that can be seen without solving."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network import Network
from pyomo_imbd.network.elements import Bus
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.verification import TOLERANCE, controlled

MOST_FINDINGS = 12


class Finding(NamedTuple):
    """One line of a diagnosis, in the user's own numbers and units."""

    kind: str
    element: str
    amount: float
    unit: str


def obvious_faults(network: Network) -> list[Finding]:
    """Crossed limits if there are any, and else shortages: the most local first, then the worst."""
    if crossed := _worst_first(_crossed_limits(network)):
        return crossed[:MOST_FINDINGS]
    bounds = _PowerBounds(network)
    cut_off, short = _island_shortages(network, bounds)
    unfilled = _worst_first(_unfilled_sources(network, bounds))
    return [*unfilled, *cut_off, *_bottlenecks(network, bounds), *short][:MOST_FINDINGS]


def band_faults(network: Network) -> list[Finding]:
    """Bands that do not meet each other, or their bus's limits."""
    found = []
    for band in controlled(network):
        if isinstance(bus := band.element, Bus):
            gap = max(band.low, bus.vmin) - min(band.high, bus.vmax)
            kind = "bands" if band.low > band.high else "a band and voltage limits"
            found.append(Finding(f"{kind} that do not meet", bus.label, gap, "p.u."))
    return _worst_first(finding for finding in found if finding.amount > 0)[:MOST_FINDINGS]


def _worst_first(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: -finding.amount)


def _crossed_limits(network: Network) -> Iterator[Finding]:
    base = network.base_mva
    limits = (
        ("buses", "vmin", "vmax", "voltage", 1.0, "p.u."),
        ("generators", "pmin", "pmax", "real power", base, "MW"),
        ("generators", "qmin", "qmax", "reactive power", base, "Mvar"),
        ("branches", "angle_min", "angle_max", "angle", math.degrees(1), "degrees"),
        ("dc_lines", "pmin", "pmax", "real power", base, "MW"),
        ("dc_lines", "q_from_min", "q_from_max", "reactive power", base, "Mvar"),
        ("dc_lines", "q_to_min", "q_to_max", "reactive power", base, "Mvar"),
    )
    for table, low, high, what, scale, unit in limits:
        gaps = network.column(table, low) - network.column(table, high)
        for k in np.flatnonzero(gaps > 0):
            element = getattr(network, table)[k].label
            yield Finding(f"crossed {what} limits", element, float(scale * gaps[k]), unit)


class _PowerBounds:
    """For each bus, the least that its elements can draw and the most that they can supply."""

    def __init__(self, network: Network) -> None:
        self._network, column = network, network.column
        self.vmin, self.vmax = column("buses", "vmin"), column("buses", "vmax")
        banks = [max(shunt.b, shunt.bank.values[-1]) for shunt in network.switched_shunts]
        self.load = self._least_load("p") + self._least(
            "fixed_shunts", column("fixed_shunts", "g"), 2
        )
        self.reactive_load = (
            self._least_load("q")
            + self._least("fixed_shunts", -column("fixed_shunts", "b"), 2)
            + self._least("switched_shunts", -np.array(banks), 2)
        )
        delivered = column("dc_lines", "pmax") * (1 - column("dc_lines", "loss_share"))
        self.supply = (
            self.at_buses("generators", column("generators", "pmax"))
            + self.at_buses("dc_lines", delivered - column("dc_lines", "loss_fixed"), "to_bus")
            - self.at_buses("dc_lines", column("dc_lines", "pmin"), "from_bus")
        )
        self.reactive_supply = (
            self.at_buses("generators", column("generators", "qmax"))
            + self.at_buses("dc_lines", column("dc_lines", "q_from_max"), "from_bus")
            + self.at_buses("dc_lines", column("dc_lines", "q_to_max"), "to_bus")
        )

    def at_buses(self, table: str, amounts: Any, end: str = "bus") -> Floats:
        return np.bincount(self._network.places(table, end), amounts, len(self.vmax)).astype(float)

    def _least_load(self, part: str) -> Floats:
        columns = (self._network.column("loads", part + k) for k in ("", "_current", "_admittance"))
        return np.sum([self._least("loads", size, k) for k, size in enumerate(columns)], axis=0)

    def _least(self, table: str, sizes: Floats, power: int) -> Floats:
        """Of `size * vm**power`, each at the voltage where it is lowest."""
        at = self._network.places(table)
        voltage = np.where(sizes < 0, self.vmax[at], self.vmin[at])
        return self.at_buses(table, sizes * np.where(sizes == 0, 1.0, voltage) ** power)


def _unfilled_sources(network: Network, bounds: _PowerBounds) -> Iterator[Finding]:
    """Shortages due to a swing bus with no machine, or to limits that were left at 0."""
    base, column = network.base_mva, network.column
    at_zero = [u for u in network.generators if u.pmin == u.pmax == 0 or u.qmin == u.qmax == 0]
    with_unit = {unit.bus for unit in network.generators}
    bare = [bus for bus in network.buses if bus.reference and bus.number not in with_unit]
    if not (at_zero or bare):
        return
    near, far = (column("branches", end, complex) for end in ("from_shunt", "to_shunt"))
    makes_real = np.min([column("branches", "r"), near.real, far.real], axis=0) < 0
    capacitive = [-column("branches", "x"), column("branches", "charging"), near.imag, far.imag]
    real, reactive = (
        np.where(bounds.at_buses("branches", makers, "from_bus") > 0, -np.inf, short)
        for makers, short in (
            (makes_real, bounds.load - bounds.supply),
            (np.max(capacitive, axis=0) > 0, bounds.reactive_load - bounds.reactive_supply),
        )
    )
    for island in map(set, network.islands):
        places = [network.bus_index[bus] for bus in island]
        mw, mvar = (float(short[places].sum()) for short in (real, reactive))
        for bus in bare:
            if bus.number in island and mw > TOLERANCE:
                yield Finding("swing bus with no machine", bus.label, base * mw, "MW")
        for unit in (unit for unit in at_zero if unit.bus in island):
            is_swing = network.buses[network.bus_index[unit.bus]].reference
            if mw > TOLERANCE and unit.pmin == unit.pmax == 0 and (unit.p or is_swing):
                yield Finding("real power limits not filled in", unit.label, base * mw, "MW")
            if mvar > TOLERANCE and unit.qmin == unit.qmax == 0 and (unit.q or is_swing):
                yield Finding("reactive limits not filled in", unit.label, base * mvar, "Mvar")


def _island_shortages(
    network: Network, bounds: _PowerBounds
) -> tuple[list[Finding], list[Finding]]:
    """The loads that have no source, and the islands that have too little."""
    column, base = network.column, network.base_mva
    # A negative resistance or conductance makes power, so no shortage is certain there.
    conductances = (column("branches", end, complex).real for end in ("from_shunt", "to_shunt"))
    is_active = np.min([column("branches", "r"), *conductances], axis=0) < 0
    makers = bounds.at_buses("branches", is_active, "from_bus")
    served = bounds.at_buses("loads", np.ones(len(network.loads))) > 0

    cut_off, short = [], []
    for island in network.islands:
        places = np.array([network.bus_index[bus] for bus in island])
        load, supply = bounds.load[places], bounds.supply[places].sum()
        if not load.sum() - supply > TOLERANCE or makers[places].any():
            continue
        if supply <= 0 and load.max() > 0:
            for k in places[(load > 0) & served[places]]:
                bus, amount = network.buses[k].label, float(base * bounds.load[k])
                cut_off.append(Finding("load cut off from any source", bus, amount, "MW"))
        else:
            where = f"the island of {network.buses[places[load.argmax()]].label}"
            amount = float(base * (load.sum() - supply))
            short.append(Finding("load above capacity", where, amount, "MW"))
    return _worst_first(cut_off), _worst_first(short)


def _bottlenecks(network: Network, bounds: _PowerBounds) -> Iterator[Finding]:
    """Each bus that needs more than its branches' ratings, followed by its weakest branches."""
    rating, base = network.column("branches", "rating"), network.base_mva
    by_current = network.column("branches", "current_limited", bool)
    limit = np.zeros(len(network.buses))
    for end in ("from_bus", "to_bus"):
        voltage = np.where(by_current, bounds.vmax[network.places("branches", end)], 1.0)
        limit += bounds.at_buses("branches", rating * voltage, end)
    real = (bounds.load - bounds.supply).clip(0)
    reactive = (bounds.reactive_load - bounds.reactive_supply).clip(0)
    excess = np.where(limit > 0, np.hypot(real, reactive) - limit, 0.0)

    for k in sorted(np.flatnonzero(excess > TOLERANCE).tolist(), key=lambda k: -excess[k]):
        bus = network.buses[k]
        what = "load" if real[k] >= reactive[k] else "reactive demand"
        kind = f"{what} above what its branches can carry"
        yield Finding(kind, bus.label, float(base * excess[k]), "MVA")
        branches = [branch for branch in network.branches if bus.number in branch.key[:2]]
        for branch in sorted(branches, key=lambda branch: branch.rating)[:2]:
            yield Finding(f"rating into {bus.label}", branch.label, base * branch.rating, "MVA")
