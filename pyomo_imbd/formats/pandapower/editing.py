"""Elements, limits and costs that were given in Python, as rows of a pandapower net."""

from __future__ import annotations

from collections.abc import Iterator
from math import copysign, degrees, hypot, inf, isclose, isfinite, nan, pi, sqrt
from typing import Any

from pyomo_imbd.formats.edits import Edits
from pyomo_imbd.formats.pandapower.injections import COST_TERMS, SIGNS
from pyomo_imbd.network import (
    Branch,
    Bus,
    Cost,
    DcLine,
    FixedShunt,
    Generator,
    Load,
    Network,
    Piecewise,
    Polynomial,
    SwitchedShunt,
)
from pyomo_imbd.network.elements import FREE

Row = tuple[str, int]

_LACKING = {
    Bus: {"owner"},
    Generator: {
        *("capability", "q_per_p", "regulated_bus", "reactive_share"),
        *("participation", "slack_weight"),
    },
    Branch: {"angle_min", "angle_max", "correction", "rating_factors", "current_limited"},
    DcLine: {"pmin"},
}
_IMPEDANCE = {"r", "x", "charging", "from_shunt", "to_shunt"}
_RATINGS = {"rating": "max_loading_percent", "emergency_rating": "max_loading_percent_nminus1"}


def put(net: Any, row: Row, **cells: Any) -> None:
    """Set cells of a row, in columns that are added or widened where they must be."""
    frame, index = net[row[0]], row[1]
    for column, value in cells.items():
        if column not in frame:
            frame[column] = {bool: False, str: None}.get(type(value), nan)
        elif isinstance(value, str):
            frame[column] = frame[column].astype(object)
        elif isinstance(value, float) and frame[column].dtype.kind in "iu":
            frame[column] = frame[column].astype(int if value.is_integer() else float)
        frame.loc[index, column] = value


class Editor:
    """Changes `net` to hold the elements of an edited network, at their `solved` settings.

    An element keeps its row where that can hold it. Otherwise the row goes out of service, and
    the element gets a new one.
    """

    def __init__(self, net: Any, edits: Edits, solved: Network) -> None:
        import pandapower

        self.net, self.edits, self.base = net, edits, edits.network.base_mva
        self._pandapower, self._solved = pandapower, solved
        self._rows: dict[tuple[type, Any], Row] = {}
        self.unwritten = edits.unwritten(_LACKING)

    def row(self, element: Any) -> Row:
        return self._rows.get((type(element), element.key)) or element.origin[:2]

    def keeps_its_row(self, element: Any) -> bool:
        return element.origin is not None and (type(element), element.key) not in self._rows

    def has_row(self, element: Any) -> bool:
        return element.origin is not None or (type(element), element.key) in self._rows

    def write(self) -> None:
        network, edits = self._solved, self.edits
        for element in edits.removed():
            self._retire(element)
        tables: tuple[tuple[Any, Any], ...] = (
            (network.buses, self._bus),
            ((*network.branches, *network.open_branches), self._branch),
            (network.loads, self._load),
            ((*network.fixed_shunts, *network.switched_shunts), self._shunt),
            ((*network.generators, *network.idle_generators), self._generator),
            (network.dc_lines, self._dc_line),
        )
        for elements, write in tables:
            for element in elements:
                old, changed = edits.original(element), edits.changed(element)
                if old is not None and old.origin is None:  # Inside a transformer or a ward.
                    self.unwritten |= dict.fromkeys(changed, element.label)
                elif old is None or changed or _is_line_with_a_ratio(element):
                    write(element, old, changed)
        self._costs()

    def _retire(self, element: Any) -> None:
        if element.origin is None:
            return
        table, index = element.origin[:2]
        if table == "switch":
            put(self.net, (table, index), closed=False)
        elif table == "trafo3w":
            bus = int(self.net.trafo3w.loc[index, f"{element.origin.winding}_bus"])
            self._pandapower.create_switch(self.net, bus, index, "t3", closed=False)
        else:
            put(self.net, (table, index), in_service=False)

    def _create(self, element: Any, table: str, *values: Any, how: str = "", **cells: Any) -> Row:
        if (old := self.edits.original(element)) is not None:
            self._retire(old)
        create = getattr(self._pandapower, f"create_{how or table}")
        name = getattr(element, "name", "") or element.id
        row = table, int(create(self.net, *values, name=name, **cells))
        self._rows[type(element), element.key] = row
        return row

    def _kv(self, bus: int) -> float:
        return float(self.net.bus.vn_kv[bus])

    def _mw(self, power: float) -> float:
        return power * self.base if isfinite(power) else nan

    def _bus(self, bus: Bus, old: Bus | None, changed: set[str]) -> None:
        row = "bus", bus.number
        if old is None:
            if bus.number not in self.net.bus.index:
                kv = bus.base_kv or self._kv_beside(bus.number)
                self._pandapower.create_bus(self.net, kv, bus.name or None, bus.number)
            put(self.net, row, in_service=True)
        if old is None or changed & {"vmin", "vmax"}:
            put(self.net, row, min_vm_pu=float(bus.vmin), max_vm_pu=float(bus.vmax))
        columns = {"emergency_vmin": "min_vm_nminus1_pu", "emergency_vmax": "max_vm_nminus1_pu"}
        for name, column in (columns | {"area": "area", "zone": "zone"}).items():
            if name in changed:
                put(self.net, row, **{column: nan if (v := getattr(bus, name)) is None else v})
        if old is not None:
            self.unwritten |= dict.fromkeys(changed & {"reference", "base_kv"}, bus.label)

    def _kv_beside(self, number: int) -> float:
        """Everything is in per unit, so any voltage will do for a bus that was given none."""
        joined = (b.key[:2] for b in self.edits.network.branches if number in b.key[:2])
        known = (bus for ends in joined for bus in ends if bus in self.net.bus.index)
        return self._kv(next(known, self.net.bus.index[0]))

    def _branch(self, branch: Branch, old: Branch | None, changed: set[str]) -> None:
        ratings = set(_RATINGS)
        if old is None or changed & _IMPEDANCE or _is_line_with_a_ratio(branch):
            row = self._new_branch(branch, old)
            if branch.rating < inf and not branch.current_limited:
                self.unwritten["a rating in MVA"] = branch.label
            elif old is None:
                self.unwritten.pop("current_limited", None)
        else:
            row, ratings = self.row(branch), changed & ratings
        for name in ratings:
            if (rating := getattr(branch, name)) is None and old is None:
                continue
            if row[0] in ("line", "trafo"):
                self._rate(row, _RATINGS[name], rating)
            elif rating not in (None, inf):
                self.unwritten[name] = branch.label

    def _new_branch(self, branch: Branch, old: Branch | None) -> Row:
        ends, (kv, to_kv) = branch.key[:2], map(self._kv, branch.key[:2])
        if not set(ends) <= set(self.net.bus.index):
            raise ValueError(f"a net cannot hold {branch.label}, which ends at a star point")
        at_ends = [branch.from_shunt, branch.to_shunt]
        inner = 0.5j * branch.charging
        if branch.is_tie:
            row = self._create(branch, "switch", *ends, "b")
        elif branch.is_transformer:
            factor = (
                branch.correction.factor(branch.ratio, branch.shift) if branch.correction else 1
            )
            r, x = 100 * factor * branch.r, 100 * factor * branch.x
            rated = self.base, kv * branch.ratio, to_kv, r, copysign(hypot(r, x), x), 0.0, 0.0
            how, shift = "transformer_from_parameters", degrees(branch.shift)
            row = self._create(branch, "trafo", *ends, *rated, shift, how=how)
        else:
            if old is not None and old.origin[0] == "line":
                row = self.row(old)
            else:
                full = self.base / (sqrt(3) * kv)
                blank = *ends, 1.0, 0.0, 1.0, 0.0, full
                row = self._create(branch, "line", *blank, how="line_from_parameters")
            line, ohms = self.net.line.loc[row[1]], kv**2 / self.base
            series = ohms * line.parallel / line.length_km
            across = 1 / (ohms * line.parallel * line.length_km)
            leakage = min(y.real for y in at_ends)
            put(self.net, row, r_ohm_per_km=branch.r * series, x_ohm_per_km=branch.x * series)
            put(
                self.net, row, c_nf_per_km=1e9 * branch.charging * across / (2 * pi * self.net.f_hz)
            )
            put(self.net, row, g_us_per_km=2e6 * leakage * across)
            at_ends, inner = [y - leakage for y in at_ends], 0j
        if branch.key not in {each.key for each in self.edits.network.open_branches}:
            for bus, y in zip(
                ends, (at_ends[0] + inner / branch.ratio**2, at_ends[1] + inner), strict=True
            ):
                if y:
                    mva = -y.imag * self.base, y.real * self.base
                    self._pandapower.create_shunt(self.net, bus, *mva, name=branch.id)
        return row

    def _rate(self, row: Row, column: str, rating: float | None) -> None:
        table, cells = row[0], self.net[row[0]].loc[row[1]]
        if table == "trafo":
            full = cells.sn_mva
        else:
            full = cells.max_i_ka * sqrt(3) * self._kv(cells.from_bus)
        share = self._mw(inf if rating is None else rating) / (full * cells.df * cells.parallel)
        put(self.net, row, **{column: 100 * share})

    def _load(self, load: Load, old: Load | None, changed: set[str]) -> None:
        table = old.origin[0] if old is not None else ""
        by_voltage = load.p_admittance or load.q_admittance or load.p_current or load.q_current
        if table in ("sgen", "storage") and not by_voltage:
            mva = -SIGNS[table] * self.base
            put(self.net, self.row(load), p_mw=load.p * mva, q_mvar=load.q * mva, scaling=1.0)
        elif table in ("ward", "xward") or (
            by_voltage and table != "load" and not (load.p_current or load.q_current)
        ):
            # Unlike a load's, a ward's dependence on voltage does not spread to the whole bus.
            row = (
                self.row(load)
                if "ward" in table
                else self._create(load, "ward", load.bus, *[0] * 4)
            )
            put(self.net, row, ps_mw=self._mw(load.p), qs_mvar=self._mw(load.q))
            put(
                self.net,
                row,
                pz_mw=self._mw(load.p_admittance),
                qz_mvar=self._mw(load.q_admittance),
            )
        else:
            row = self.row(load) if table == "load" else self._create(load, "load", load.bus, 0.0)
            for power, column in ("p", "p_mw"), ("q", "q_mvar"):
                i, z = (getattr(load, f"{power}_{part}") for part in ("current", "admittance"))
                total = getattr(load, power) + i + z
                put(self.net, row, **{column: self._mw(total)}, scaling=1.0)
                for kind, part in ("i", i), ("z", z):
                    share = part / total if total else 0.0
                    put(self.net, row, **{f"const_{kind}_{power}_percent": 100 * share})

    def _shunt(self, shunt: FixedShunt | SwitchedShunt, old: Any, changed: set[str]) -> None:
        if isinstance(shunt, FixedShunt):
            self._create(shunt, "shunt", shunt.bus, -self._mw(shunt.b), self._mw(shunt.g))
            return
        steps, size = shunt.bank.blocks[0] if len(shunt.bank.blocks) == 1 else (1, shunt.b)
        size = size or 1.0
        mva = -self._mw(size), self._mw(size * shunt.g_per_b)
        self._create(shunt, "shunt", shunt.bus, *mva, max_step=steps)

    def _generator(self, unit: Generator, old: Generator | None, changed: set[str]) -> None:
        regulates = unit.voltage_set_point is not None
        if old is None or regulates != (old.voltage_set_point is not None):
            network = self.edits.network
            bus = network.buses[network.bus_index[unit.bus]]
            is_slack = bus.reference and not getattr(self.edits.original(bus), "reference", False)
            cells: dict[str, Any] = {"slack": is_slack} if regulates or is_slack else {}
            self._create(
                unit, "gen" if cells else "sgen", unit.bus, 0.0, controllable=True, **cells
            )
            changed = {"pmin", "qmin"}
        row = self.row(unit)
        if changed & {"pmin", "pmax"}:
            self._limit(row, "p_mw", unit.pmin, unit.pmax)
            if row[0] == "gen" and unit.pmin < unit.pmax:
                put(self.net, row, controllable=True)
        if changed & {"qmin", "qmax"}:
            self._limit(row, "q_mvar", unit.qmin, unit.qmax)

    def _limit(self, row: Row, column: str, *limits: float) -> None:
        low, high = map(self._mw, sorted(SIGNS[row[0]] * limit for limit in limits))
        put(self.net, row, **{f"min_{column}": low, f"max_{column}": high})

    def _dc_line(self, link: DcLine, old: DcLine | None, changed: set[str]) -> None:
        if old is None:
            self._create(link, "dcline", *link.key[:2], 0.0, 0.0, 0.0, 1.0, 1.0)
        row = self.row(link)
        put(self.net, row, loss_percent=100 * link.loss_share, loss_mw=self._mw(link.loss_fixed))
        put(self.net, row, max_p_mw=self._mw(link.pmax))
        for ours, theirs in zip(("from", "to"), ("from", "to")[:: self.sign(link)], strict=True):
            for end in "min", "max":
                limit = self._mw(getattr(link, f"q_{ours}_{end}"))
                put(self.net, row, **{f"{end}_q_{theirs}_mvar": limit})

    def sign(self, source: Generator | DcLine) -> int:
        """Of the power in its row, over its own."""
        table, index = self.row(source)
        if isinstance(source, Generator):
            return SIGNS[table]
        return 1 if self.net.dcline.from_bus[index] == source.from_bus else -1

    def _costs(self) -> None:
        """A net without costs has stand-ins, which must be written with the first real one."""
        network, edits = self.edits.network, self.edits
        every: list[Any] = [*network.generators, *network.idle_generators, *network.dc_lines]
        sources = list(filter(self.has_row, every))
        repriced = [
            source
            for source in sources
            if edits.changed(source) & {"cost", "reactive_cost"} or not self.keeps_its_row(source)
        ]
        is_unpriced = not len(self.net.poly_cost) + len(self.net.pwl_cost)
        for source in sources if repriced and is_unpriced else repriced:
            self._price(source)

    def _price(self, source: Any) -> None:
        (table, index), net, create = self.row(source), self.net, self._pandapower
        for costs in "poly_cost", "pwl_cost":
            net[costs] = net[costs][(net[costs].et != table) | (net[costs].element != index)].copy()
        if table != "dcline" and source.pmin == source.pmax:  # Or else a cost would free it.
            self._limit((table, index), "p_mw", source.pmin, source.pmax)
        unit = self.sign(source) * self.base
        terms: dict[str, float] = {}
        for power, name in ("p", "cost"), ("q", "reactive_cost"):
            cost: Cost = getattr(source, name, FREE)
            if isinstance(cost, Polynomial):
                per_mw = [c / unit**k for k, c in enumerate(cost.coefficients)]
                terms |= dict(zip(COST_TERMS[power], per_mw, strict=False))
                is_exact = not any(per_mw[3:])
            else:
                least = min(unit * getattr(source, power + end) for end in ("min", "max"))
                ranges = list(_ranges(cost, unit, least))
                create.create_pwl_cost(net, index, table, ranges, power, check=False)
                first, _, price = ranges[0]
                is_exact = isclose(first * price, cost(first / unit), abs_tol=1e-9) or first < least
            if not is_exact:
                self.unwritten[name] = source.label
        if any(terms.values()) or source.cost == FREE:
            create.create_poly_cost(net, index, table, **{"cp1_eur_per_mw": 0} | terms, check=False)


def _is_line_with_a_ratio(element: Any) -> bool:
    has_no_windings = element.origin is not None and element.origin[0] not in ("trafo", "trafo3w")
    return has_no_windings and isinstance(element, Branch) and element.is_transformer


def _ranges(cost: Piecewise, unit: float, least: float) -> Iterator[list[float]]:
    """pandapower's `[from, to, price]` in MW, of which the first lies on a line through 0.

    A curve with a fixed part therefore gets one more range, below the `least` output.
    """
    mw = sorted(unit * power for power, _ in cost.points)
    prices = sorted(slope / unit for slope in cost.slopes)
    fixed = cost(mw[0] / unit) - prices[0] * mw[0]
    joint = min(least, mw[0], -1.0 if fixed > 0 else inf)
    if abs(fixed) > 1e-9 and isfinite(joint) and fixed * joint < 0:
        mw[0] = joint
        yield [joint - 1, joint, cost(joint / unit) / joint]
    for k, price in enumerate(prices):
        yield [mw[k], mw[k + 1], price]
