"""Let voltage limits, ratings and bands break, at a price."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core import Constraint, NonNegativeReals, Param, PositiveReals, Var, quicksum

from pyomo_imbd.network import Network
from pyomo_imbd.network.bands import controlled
from pyomo_imbd.network.editing import SOFT_VOLTAGES
from pyomo_imbd.network.violations import VOLTAGE_UNIT, Broken
from pyomo_imbd.opf.bands import index_of
from pyomo_imbd.opf.deformation import mean_price

# In multiples of the mean price of power, and of a per unit of losses. Either is above what keeping
# a limit usually costs. At ten times as much, Newton's method often stalls as at a hard limit.
_PRICE_IN_COST, _PRICE_IN_LOSSES = 100.0, 10.0
# A band is a controller's aim and a limit protects equipment, so the band gives way first.
_BAND_SHARE = 0.3


def soften(m: Any, network: Network) -> None:
    """Charge  violation_price * (sum(overload) + sum(below + above) / VOLTAGE_UNIT),  where

        vmin <= vm + below - above <= vmax        |flow| <= rating + overload

    Each of these variables is measured in what it costs, so that it is as steep in the objective
    as the others are, whatever the price, and leaves the objective's scale alone.
    """
    h = m.homotopy
    if h.posing["minimised"] == "losses":
        objective, slope, price = m.losses, network.base_mva, _PRICE_IN_LOSSES
    else:
        objective, slope, price = m.cost, mean_price(m, network), _PRICE_IN_COST
    m.violation_price = Param(initialize=price * slope, mutable=True, within=PositiveReals)
    unit = slope / m.violation_price
    _soften_ranges(m, network, unit)
    _soften_ratings(m, unit)
    objective.expr = objective.expr + quicksum(slope * excess for excess in excesses_of(m))


def excesses_of(m: Any) -> list[Any]:
    h = m.homotopy
    return [*h.below.values(), *h.above.values(), *h.overload.values()]


def harden(m: Any, but: Iterable[Broken]) -> None:
    """Let no limit break, `but` these."""
    h, spared = m.homotopy, {(each.limit, each.element.key) for each in but}
    for k, limit in enumerate(h.soft_ranges):
        if limit not in spared:
            h.below[k].fix(0.0)
            h.above[k].fix(0.0)
    for key, overload in h.overload.items():
        if ("thermal", key) not in spared:
            overload.fix(0.0)


def _soften_ranges(m: Any, network: Network, unit: Any) -> None:
    """The voltages' bounds become rows."""
    h, (lowest, highest) = m.homotopy, SOFT_VOLTAGES
    limits = {bus: (vm.lower, vm, vm.upper) for bus, vm in m.vm.items()}
    m.voltage_limit = Constraint(m.buses, rule=limits)
    for bus, vm in zip(network.buses, m.vm.values(), strict=True):
        vm.bounds = min(bus.vmin, lowest), max(bus.vmax, highest)
    ranges = {("voltage", bus): (row, VOLTAGE_UNIT) for bus, row in m.voltage_limit.items()}
    for band in controlled(network) if h.posing["bands"] else ():
        size = (VOLTAGE_UNIT if band.quantity == "voltage" else 1.0) / _BAND_SHARE
        ranges[f"{band.quantity} band", band.element.key] = m.band[index_of(band)], size
    h.soft_ranges = list(ranges)
    h.below = Var(range(len(ranges)), within=NonNegativeReals, initialize=0.0)
    h.above = Var(range(len(ranges)), within=NonNegativeReals, initialize=0.0)
    for k, (row, size) in enumerate(ranges.values()):
        low, body, high = row.to_bounded_expression()
        row.set_value((low, body + size * unit * (h.below[k] - h.above[k]), high))


def _soften_ratings(m: Any, unit: Any) -> None:
    h = m.homotopy
    h.overload = Var(m.rated, within=NonNegativeReals, initialize=0.0)
    for key in m.rated:
        room = (1 + unit * h.overload[key] / m.rating[key]) ** 2 - 1
        for row in (m.thermal_from[key], m.thermal_to[key]):
            row.set_value(row.body - room <= 0)
    for flow in (h.flow_real, h.flow_imaginary):  # No proxy bound may stand in for a soft rating.
        h.roles.clear_value(flow, expand=False)
