"""Generators, loads, shunts, equivalents and DC lines, with their costs."""

from __future__ import annotations

from cmath import rect
from collections.abc import Iterator
from dataclasses import replace
from math import acos, inf, radians, tan
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.pandapower.records import Net, NetRow
from pyomo_imbd.formats.pandapower.storage import storage_of
from pyomo_imbd.network import (
    Bank,
    Branch,
    Bus,
    Cost,
    DcLine,
    FixedShunt,
    Generator,
    Load,
    Piecewise,
    Polynomial,
    SwitchedShunt,
)
from pyomo_imbd.network.elements import FREE, Element

# The sign of an injection in each table's own convention.
SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
COST_TERMS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
# After an outage the slack takes all that it can, as in pandapower: its share is this many times
# its weight, beside which the size of any other unit counts for nothing.
_SLACK_FIRST = 1e14
_IDLE = "DC lines with a p_mw of 0, which carry power from to_bus to from_bus only, as in runopp"


class Costs:
    def __init__(self, net: Net) -> None:
        self._base = net.base_mva
        self._rows: dict[tuple[Any, float, str], NetRow] = {}
        for row in (*net.records("poly_cost"), *net.records("pwl_cost")):
            powers = [p for p in "pq" if any(row.cells.get(term) for term in COST_TERMS[p])]
            for power in [row.cells.get("power_type", "p")] if "points" in row.cells else powers:
                key = row.cells.get("et"), row.number("element"), power
                if self._rows.setdefault(key, row) is not row:
                    raise row.error("element", "this element has a cost already")
        self.are_given = any(len(net.net.get(table, ())) for table in ("poly_cost", "pwl_cost"))

    def has(self, element: NetRow) -> bool:
        return (element.table, element.index, "p") in self._rows

    def of(self, element: NetRow, power: str, sign: int) -> Cost:
        """As a function of `sign` times the power in the element's table."""
        row = self._rows.get((element.table, element.index, power))
        if row is None:
            is_priced = not self.are_given and power == "p" and element.table != "dcline"
            return Polynomial((0.0, self._base)) if is_priced else FREE
        unit = sign * self._base
        if row.table == "poly_cost":
            return Polynomial(
                tuple(row.number(c, 0) * unit**k for k, c in enumerate(COST_TERMS[power]))
            )
        try:
            first, _, price = row.cells["points"][0]
            points = [(first, first * price)]
            for low, high, price in row.cells["points"]:
                if low != points[-1][0]:
                    raise InputError("each range must begin where the one before ends")
                points.append((high, points[-1][1] + (high - low) * price))
            return Piecewise(tuple((mw / unit, float(cost)) for mw, cost in points[::sign]))
        except (ValueError, TypeError, IndexError) as error:
            raise row.error("points", str(error)) from None


def is_controllable(record: NetRow) -> bool:
    return bool(record.cells.get("controllable", record.table == "gen"))


def sources_and_loads(net: Net, costs: Costs) -> Iterator[Generator | Load]:
    slacks: dict[int, list[NetRow]] = {}
    for bus, unit in (*net.at_live_buses("ext_grid"), *net.at_live_buses("gen")):
        slacks.setdefault(bus, []).extend([unit] * is_slack(unit))
    for table in SIGNS:
        for bus, record in net.at_live_buses(table):
            record = _within_enforced_limits(net, record)
            if table in ("ext_grid", "gen") or is_controllable(record):
                yield _generator(net, bus, record, costs, slacks.get(bus, []))
            else:
                yield _load(net, bus, record)
    for bus, motor in net.at_live_buses("motor"):
        shaft = (
            motor.number("pn_mech_mw") * motor.number("loading_percent") * motor.number("scaling")
        )
        p = shaft / motor.positive("efficiency_percent") / net.base_mva
        yield Load(bus, p, p * tan(acos(min(motor.positive("cos_phi"), 1))), **motor.identity)
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for bus, element in net.at_live_buses(table):
            size = sign * element.number("scaling", 1) / net.base_mva
            p = size * sum(element.number(f"p_{phase}_mw", 0) for phase in "abc")
            q = size * sum(element.number(f"q_{phase}_mvar", 0) for phase in "abc")
            net.counts["Asymmetric loads and sources, which are summed over their phases"] += 1
            yield Load(bus, p, q, **element.identity)


def is_slack(unit: NetRow) -> bool:
    return unit.table == "ext_grid" or (unit.table == "gen" and bool(unit.cells.get("slack")))


def _within_enforced_limits(net: Net, unit: NetRow) -> NetRow:
    """`runpp` clips a schedule before it scales it."""
    columns = ["p_mw"] * (net.options.enforce_p_lims and unit.table in ("gen", "sgen"))
    columns += ["q_mvar"] * (net.options.enforce_q_lims and unit.table == "sgen")
    for column in columns:
        low, high = unit.number(f"min_{column}", -inf), unit.number(f"max_{column}", inf)
        unit = replace(unit, cells=unit.cells | {column: min(max(unit.number(column), low), high)})
    return unit


def _slack_weight(net: Net, unit: NetRow, slacks: list[NetRow]) -> float:
    """`slacks` are those at the unit's bus, which share evenly if none has a weight."""

    def weight(of: NetRow) -> float:
        return max(of.number("slack_weight", float(of.table == "ext_grid")), 0.0)

    if net.options.distributed_slack:
        return weight(unit) if unit.table in ("ext_grid", "gen") else 0.0
    if not is_slack(unit):
        return 0.0
    return weight(unit) if any(map(weight, slacks)) else 1.0


def _generator(net: Net, bus: int, unit: NetRow, costs: Costs, slacks: list[NetRow]) -> Generator:
    if unit.cells.get("reactive_capability_curve"):
        raise unit.error("reactive_capability_curve", "capability curves are not modelled")
    sign, base = SIGNS[unit.table], net.base_mva

    def output(column: str) -> float:
        """Slacks that share the balance start from their schedules, and not from old results."""
        shares = net.options.distributed_slack or len(slacks) > 1
        is_scheduled = column in unit.cells and not is_slack(unit)
        if is_scheduled or (column == "p_mw" and shares) or column not in unit.results:
            return sign * unit.number(column, 0) * unit.number("scaling", 1) / base
        return sign * float(unit.results[column]) / base

    def limits(column: str) -> list[float]:
        ends = unit.number(f"min_{column}", -inf), unit.number(f"max_{column}", inf)
        return [sign * end / base for end in ends[::sign]]

    if unit.table != "ext_grid":
        unit.number("p_mw")
    p = output("p_mw")
    weight = _slack_weight(net, unit, slacks)
    balances = is_slack(unit) or weight > 0
    is_held = not (balances or is_controllable(unit))
    if not (balances or is_held) and limits("p_mw") == [-inf, inf]:
        is_held = not costs.has(unit)
        outcome = "and no cost, held at their p_mw" if is_held else "which may take any real power"
        net.counts[f"Controllable elements with no min_p_mw or max_p_mw, {outcome}"] += 1
    (pmin, pmax), (qmin, qmax) = (p, p) if is_held else limits("p_mw"), limits("q_mvar")
    return Generator(
        bus,
        pmin,
        pmax,
        qmin,
        qmax,
        cost=costs.of(unit, "p", sign),
        reactive_cost=costs.of(unit, "q", sign),
        p=p,
        q=output("q_mvar"),
        voltage_set_point=unit.positive("vm_pu", 1) if unit.table in ("ext_grid", "gen") else None,
        slack_weight=weight,
        participation=weight * _SLACK_FIRST or None,
        storage=storage_of(net, unit) if unit.table == "storage" else None,
        **unit.identity,
    )


def _load(net: Net, bus: int, load: NetRow) -> Load:
    parts: dict[str, Any] = {}
    for power, column in ("p", "p_mw"), ("q", "q_mvar"):
        total = -SIGNS[load.table] * load.number(column) * load.number("scaling", 1) / net.base_mva
        current, admittance = (
            load.number(f"const_{k}_{power}_percent", load.number(f"const_{k}_percent", 0)) / 100
            for k in "iz"
        )
        if not net.options.voltage_depend_loads:
            current = admittance = 0.0
        parts[power] = total * (1 - current - admittance)
        parts[f"{power}_current"], parts[f"{power}_admittance"] = (
            total * current,
            total * admittance,
        )
    return Load(bus, **parts, **load.identity)


def shunts(net: Net) -> Iterator[FixedShunt | SwitchedShunt]:
    for bus, shunt in net.at_live_buses("shunt"):
        scale = (net.kv(bus) / shunt.positive("vn_kv", net.kv(bus))) ** 2 / net.base_mva
        if shunt.cells.get("step_dependency_table"):
            net.counts["Shunts with a characteristic table, held at their step"] += 1
            step = net.characteristic(shunt, "shunt_characteristic_table", "step")
            p, q = (step.get(column, 0.0) * scale for column in ("p_mw", "q_mvar"))
            yield FixedShunt(bus, p, -q, **shunt.identity)
            continue
        on, steps = shunt.number("step", 1), int(shunt.number("max_step", 1))
        g, b = shunt.number("p_mw", 0) * scale, -shunt.number("q_mvar") * scale
        if b:
            band = net.bands.get(("shunt", shunt.index))
            try:
                bank = Bank(((steps, b),), locked=steps <= 1, band=band)
            except InputError as error:
                raise shunt.error("max_step", error.cause) from None
            yield SwitchedShunt(bus, bank, b * on, g_per_b=g / b, **shunt.identity)
        elif g:
            yield FixedShunt(bus, g * on, **shunt.identity)
            net.counts["Stepped shunts with no reactive power, held at their step"] += steps > 1


def wards(net: Net, numbers: Iterator[int]) -> Iterator[Element]:
    """An extended ward also has a voltage source behind an impedance, at an inner bus."""
    base = net.base_mva
    for bus, ward in (*net.at_live_buses("ward"), *net.at_live_buses("xward")):
        ps, qs, pz, qz = (ward.number(c) / base for c in ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"))
        yield Load(bus, ps, qs, p_admittance=pz, q_admittance=qz, **ward.identity)
        if ward.table == "xward":
            net.counts["Extended wards whose slack_weight is not followed"] += bool(
                net.options.distributed_slack and ward.cells.get("slack_weight")
            )
            inner, vm, name = next(numbers), ward.positive("vm_pu"), ward.identity["id"]
            va = radians(ward.results.get("va_internal_degree", 0.0))
            r, x = (ward.number(c) * base / net.kv(bus) ** 2 for c in ("r_ohm", "x_ohm"))
            near = net.buses[bus].results
            angle = radians(near.get("va_degree", 0.0)) - va
            q = vm * (vm - rect(near.get("vm_pu", vm), angle)).conjugate()
            yield Bus(inner, vm, vm, vm=vm, va=va, name=name, star=True)
            yield Branch(bus, inner, r, x, id=name, switchable=False)
            yield Generator(
                inner,
                pmax=0.0,
                q=(q / complex(r, -x)).imag if r or x else 0.0,
                id=name,
                voltage_set_point=vm,
                slack_weight=0.0,
            )


def dc_lines(net: Net, costs: Costs) -> Iterator[DcLine]:
    """Power flows one way only: the way that its schedule does, or backward if that is 0."""
    base = net.base_mva
    for link in net.records("dcline"):
        ends = ("from", "to") if link.number("p_mw") > 0 else ("to", "from")
        start, end = (net.bus(link, f"{side}_bus") for side in ends)
        reactive: dict[str, Any] = {}
        for ours, theirs in zip(("q_from", "q_to"), ends, strict=True):
            reactive[ours] = -link.results.get(f"q_{theirs}_mvar", 0.0) / base
            reactive[f"{ours[2:]}_set_point"] = link.number(f"vm_{theirs}_pu", 0) or None
            reactive[f"{ours}_min"] = link.number(f"min_q_{theirs}_mvar", -inf) / base
            reactive[f"{ours}_max"] = link.number(f"max_q_{theirs}_mvar", inf) / base
        if start in net.buses and end in net.buses:
            net.counts[_IDLE] += link.number("p_mw") == 0
            yield DcLine(
                start,
                end,
                pmax=link.number("max_p_mw", inf) / base,
                loss_fixed=link.number("loss_mw", 0) / base,
                loss_share=link.number("loss_percent", 0) / 100,
                cost=costs.of(link, "p", 1 if ends[0] == "from" else -1),
                p=abs(link.number("p_mw")) / base,
                **reactive,
                **link.identity,
            )
