"""Thermal limits, angle limits and control bands, and the soft form of a limit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any

from pyomo.core import Constraint, NonNegativeReals, Param, PositiveReals, Set, Var, quicksum

from pyomo_imbd.common.deferred import deferred_constraint
from pyomo_imbd.common.pyomo_private import mutable_parameter
from pyomo_imbd.declarations.roles import Lazy, ProxyBound, declare
from pyomo_imbd.network import Network
from pyomo_imbd.network.editing import SOFT_VOLTAGES
from pyomo_imbd.network.phases import angles_across, limited_shifts, whole_turns
from pyomo_imbd.network.verification import Controlled, controlled
from pyomo_imbd.network.violations import VOLTAGE_UNIT, Violation
from pyomo_imbd.nlp.compile.templates import templated
from pyomo_imbd.opf.decisions import closures
from pyomo_imbd.opf.deformation import Deformation, NoLoad
from pyomo_imbd.opf.formulations import Formulation, Pair, Voltage
from pyomo_imbd.opf.objectives import mean_price

# A lazy limit joins the sub-problem once it is within its margin of binding.
_THERMAL_MARGIN = 0.6
_ANGLE_MARGIN = 0.2
_PROXY_FACTOR = 1.2  # in ratings: the bounds on a flow while its thermal limit is left out
# For each quantity that can have a band, its component in the model.
_QUANTITIES = {"voltage": "vm", "real power": "p_from", "reactive power": "q_from"}
# In multiples of the mean price of power, and of a per unit of losses. Either is above what keeping
# a limit usually costs. At ten times as much, Newton's method often stalls as at a hard limit.
_PRICE_IN_COST, _PRICE_IN_LOSSES = 100.0, 10.0
# A band is a controller's aim and a limit protects equipment, so the band gives way first.
_BAND_SHARE = 0.3
# What the final barrier may leave of a soft limit's excess, which is in units of the objective.
_UNBROKEN = 1e-4


def constraint_thermal(
    m: Any, network: Network, form: Formulation, voltages: dict[int, Voltage]
) -> None:
    def rule(at: Voltage, flow: Pair, factor: Any, rating: Any, is_current: bool) -> list[Any]:
        return [form.thermal_excess(at, flow, factor * rating, is_current) <= 0]

    is_rated = [branch.rating < math.inf for branch in network.branches]
    rated = list(compress(network.branches, is_rated))
    m.rated = Set(initialize=list(compress(m.branches, is_rated)), dimen=3)
    m.rating = mutable_parameter(m.rated, (branch.rating for branch in rated))
    for end, side in enumerate(("from", "to")):
        parts = (m.component(name).values() for name in m.homotopy.flow_names[end])
        flows = compress(zip(*parts, strict=True), is_rated)
        arguments = [
            (voltages[key[end]], flow, branch.rating_factors[end], rating, branch.current_limited)
            for branch, flow, (key, rating) in zip(rated, flows, m.rating.items(), strict=True)
        ]
        (rows,) = templated(rule, arguments, 1)
        m.add_component(f"thermal_{side}", deferred_constraint(m.rated, rows))
    declare(m.thermal_from, Lazy(_THERMAL_MARGIN))
    declare(m.thermal_to, Lazy(_THERMAL_MARGIN))
    to_ground = {b.key: abs(b.charging) + abs(b.from_shunt) + abs(b.to_shunt) for b in rated}
    proxy = ProxyBound(m.thermal_from, m.rating, _PROXY_FACTOR, to_ground)
    declare(m.homotopy.flow_real, proxy)
    declare(m.homotopy.flow_imaginary, proxy)


def constraint_angle(
    m: Any,
    network: Network,
    form: Formulation,
    voltages: dict[int, Voltage],
    nu: Deformation,
    no_load: NoLoad,
) -> None:
    def rule(ends: Pair, across: Any, offset: Any, closed: Any, middle: Any, *limits: Any) -> Any:
        angle = form.angle_across(*ends, across) + offset
        return [(limits[0], while_closed(closed, angle, middle), limits[1])]

    shifts = limited_shifts(network, no_load.shifts)
    across = angles_across(network, no_load.angles)
    turns = whole_turns(shifts - across)
    switches, arguments = closures(m), {}
    columns = network.branches, m.branches, shifts.tolist(), across.tolist(), turns.tolist()
    for branch, key, shift, at_rest, offset in zip(*columns, strict=True):
        low, high = branch.angle_min, branch.angle_max
        if low > -math.inf or high < math.inf:
            if not low <= (idle := at_rest + offset) <= high:
                # Limits that lie about a shift must follow it as it fades.
                offset += nu.flattened(shift - idle, 0.0)
            ends, closed = (voltages[key[0]], voltages[key[1]]), switches.get(key)
            middle = None if closed is None else middle_angle(low, high)
            arguments[key] = ends, at_rest, offset, closed, middle, low, high
    (rows,) = templated(rule, list(arguments.values()), 1)
    m.angle_limit = deferred_constraint(Set(initialize=list(arguments), dimen=3), rows)
    declare(m.angle_limit, Lazy(_ANGLE_MARGIN))


def while_closed(closed: Any, limited: Any, middle: Any) -> Any:
    """`limited` where the switch is closed, and the middle of its limits where it is open."""
    return limited if closed is None else closed * limited + (1 - closed) * middle


def middle_angle(low: float, high: float) -> float:
    """A missing limit is taken to be a turn away from the other."""
    return (max(low, min(high, 0.0) - math.tau) + min(high, max(low, 0.0) + math.tau)) / 2


def _band_index(band: Controlled) -> tuple[Any, ...]:
    key = band.element.key
    return _QUANTITIES[band.quantity], *(key if isinstance(key, tuple) else [key])


def constraint_band(m: Any, network: Network, nu: Deformation, soft: bool) -> None:
    """band_low <= vm, p_from or q_from <= band_high, indexed by that name and the element's key.

    If soft bands on one quantity do not overlap, the gap between them is taken as the band.
    """
    ends = {
        _band_index(band): sorted([band.low, band.high]) if soft else [band.low, band.high]
        for band in controlled(network)
    }
    m.banded = Set(initialize=list(ends), dimen=None)
    m.band_low = Param(m.banded, initialize={k: low for k, (low, _) in ends.items()}, mutable=True)
    m.band_high = Param(m.banded, initialize={k: hi for k, (_, hi) in ends.items()}, mutable=True)
    rows = {}
    for index in ends:
        name, *key = index
        opened = nu.voltage_limits if name == "vm" else nu.limits
        low, high = opened(m.band_low[index], m.band_high[index])
        quantity = m.component(name)[tuple(key)]
        if switches := _switches_of_band(m, network, index):
            all_open = math.prod(1 - closed for closed in switches)
            middle = (m.band_low[index] + m.band_high[index]) / 2
            quantity = (1 - all_open) * quantity + all_open * middle
        rows[index] = low, quantity, high
    m.band = Constraint(m.banded, rule=rows)


def _switches_of_band(m: Any, network: Network, index: tuple[Any, ...]) -> list[Any]:
    """Those of the transformers that aim at a band, unless a device that is always in does too."""
    if not m.homotopy.candidates.value.closed:
        return []
    name, *key = index
    aiming = [
        device.key
        for device in (network.devices if name == "vm" else ())
        if (band := device.settings.band) and band.quantity == "voltage" and [band.bus] == key
    ]
    switches = list(map(closures(m).get, dict.fromkeys(aiming or [tuple(key)])))
    return [] if any(closed is None for closed in switches) else switches


def soften(m: Any, network: Network) -> None:
    """Charge  violation_price * (sum(overload) + sum(below + above) / VOLTAGE_UNIT),  where

        vmin <= vm + below - above <= vmax        |flow| <= rating + overload

    Each of these variables is measured in what it costs, so that it is as steep in the objective
    as the others are, whatever the price, and leaves the objective's scale alone.
    """
    h = m.homotopy
    if h.posing["minimised"] == "losses":
        objective, slope, price = m.losses, network.base_mva, _PRICE_IN_LOSSES
    elif h.posing["minimised"] == "redispatch":
        objective, slope, price = m.redispatch, network.base_mva, _PRICE_IN_COST
    else:
        objective, slope, price = m.cost, mean_price(m, network), _PRICE_IN_COST
    m.violation_price = Param(initialize=price * slope, mutable=True, within=PositiveReals)
    unit = slope / m.violation_price
    _soften_ranges(m, network, unit)
    _soften_ratings(m, unit)
    objective.expr = objective.expr + quicksum(slope * excess for excess in excesses_of(m))


def excesses_of(m: Any) -> list[Any]:
    """The variables by which the soft limits are exceeded."""
    h = m.homotopy
    return [*h.below.values(), *h.above.values(), *h.overload.values()]


def harden(m: Any, but: Iterable[Violation]) -> None:
    """Make every soft limit hard again, except those in `but`."""
    h, spared = m.homotopy, {(each.limit, each.element.key) for each in but}
    for k, limit in enumerate(h.soft_ranges):
        if limit not in spared:
            h.below[k].fix(0.0)
            h.above[k].fix(0.0)
    for key, overload in h.overload.items():
        if ("thermal", key) not in spared:
            overload.fix(0.0)


def _soften_ranges(m: Any, network: Network, unit: Any) -> None:
    """Turn the voltages' bounds into constraints, and let those and the bands be exceeded."""
    h, (lowest, highest) = m.homotopy, SOFT_VOLTAGES
    limits = {bus: (vm.lower, vm, vm.upper) for bus, vm in m.vm.items()}
    m.voltage_limit = Constraint(m.buses, rule=limits)
    for bus, vm in zip(network.buses, m.vm.values(), strict=True):
        vm.bounds = min(bus.vmin, lowest), max(bus.vmax, highest)
    ranges = {("voltage", bus): (row, VOLTAGE_UNIT) for bus, row in m.voltage_limit.items()}
    for band in controlled(network) if h.posing["bands"] else ():
        size = (VOLTAGE_UNIT if band.quantity == "voltage" else 1.0) / _BAND_SHARE
        ranges[f"{band.quantity} band", band.element.key] = m.band[_band_index(band)], size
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


@contextmanager
def limits_kept(m: Any) -> Iterator[None]:
    """Within the context, each soft limit that the model's point satisfies is a hard one."""
    kept = [excess for excess in excesses_of(m) if not excess.fixed and excess.value < _UNBROKEN]
    for excess in kept:
        excess.fix(max(excess.value, 0.0))
    try:
        yield
    finally:
        for excess in kept:
            excess.unfix()
