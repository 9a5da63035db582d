"""The cost files of the ARPA-E Grid Optimization (GO) Competition."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, pairwise
from typing import Any, TypeVar

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.psse.records import Cursor, DataLine, Layout, quoted, replace, spell
from pyomo_imbd.network import Cost, Generator, Piecewise, Polynomial

# Points closer than this, in MW, are one: the slope between them would be rounding noise.
_NARROWEST = 1e-6

Key = TypeVar("Key")
Item = TypeVar("Item")

_BEFORE_COSTS = {
    "bus voltage attribute": "",
    "adjustable bus shunt": "",
    "bus load": "",
    "adjustable bus load table": "",
    "generator dispatch": "BUS GENID DISP DSPTBL",
    "active power dispatch table": "TBL PMAX PMIN FUELCOST CTYP STATUS CTBL",
    "generator reserve": "",
    "reactive capability": "",
    "adjustable branch reactance": "",
}
_PIECEWISE_LINEAR = 2

# A curved cost is written as this many pieces, over at most this many per unit either way.
_PIECES, _WIDEST = 20, 100.0

_LARGEST = 1e30
_KINDS = {dict: "an object", list: "a list", str: "text", float: "a finite number"}


@dataclass(frozen=True)
class Curve:
    """Points of MW and cost per hour, and the line and field to blame for them."""

    points: Sequence[tuple[float, float]]
    line: int | None = None
    field: str | None = None


@dataclass(frozen=True)
class Prices:
    """Curves by bus and generator id. Without a file, every generator costs 1 per MWh."""

    text: TextFile | None = None
    curves: Mapping[tuple[int, str], Curve] = field(default_factory=dict)
    hours: float = 1.0
    notices: tuple[str, ...] = ()

    def cost(self, bus: int, name: str, base_mva: float) -> Cost:
        if self.text is None:
            return Polynomial((0.0, base_mva))
        label = f"generator {name} at bus {bus}"
        curve = self.curves.get((bus, name))
        if curve is None:
            raise InputError(f"{label} is in service but has no cost here", self.text.path)
        if len(curve.points) == 1:
            return Polynomial((curve.points[0][1],))
        try:
            pieces = Piecewise(tuple((mw / base_mva, cost) for mw, cost in curve.points))
        except InputError as error:
            cause = f"{label}: {error.cause}"
            raise InputError(cause, self.text.path, curve.line, curve.field) from None
        return pieces if len(pieces.points) > 2 else Polynomial((pieces(0.0), pieces.slopes[0]))


def read_rop(text: TextFile) -> Prices:
    """Challenge 1: the piecewise-linear tables in a `.rop` file."""
    sections, tables, _ = _rop_sections(text)
    dispatch: dict[int, DataLine] = {}
    for row in sections["active power dispatch table"]:
        _add(dispatch, row.integer("TBL"), row, row, "TBL")

    curves: dict[tuple[int, str], Curve] = {}
    for row in sections["generator dispatch"]:
        link = _follow(row, "DSPTBL", dispatch, "active power dispatch table")
        if link.integer("CTYP", _PIECEWISE_LINEAR) != _PIECEWISE_LINEAR:
            raise link.error("CTYP", "only piecewise-linear cost tables (type 2) are supported")
        curve = _follow(link, "CTBL", tables, "piecewise-linear cost table")
        _add(curves, (row.integer("BUS"), row.text("GENID", "1")), curve, row, "GENID")
    notice = f"Costs are the piecewise-linear tables of {text.path.name}; the rest is left out."
    return Prices(text, curves, notices=(notice,))


def _rop_sections(
    text: TextFile,
) -> tuple[dict[str, list[DataLine]], dict[int, Curve], dict[str, int]]:
    """The records, the cost tables, and the number of the line that closes each section."""
    cursor, sections, ends = Cursor(text), {}, {}
    cursor.take(Layout.of(text.path, "ICODE"), "modification code").integer("ICODE")
    for name, fields in _BEFORE_COSTS.items():
        sections[name] = list(cursor.section(Layout.of(text.path, fields), name))
        ends[name] = cursor.line
    tables = _cost_tables(cursor)
    return sections, tables, ends | {"cost": cursor.line}


def rop_with(text: TextFile, units: Mapping[tuple[int, str], Generator], base: float) -> list[str]:
    """The file's lines, with tables of their own for these units."""
    sections, tables, ends = _rop_sections(text)
    units_section, links_section = "generator dispatch", "active power dispatch table"
    rows = {(row.integer("BUS"), row.text("GENID", "1")): row for row in sections[units_section]}
    taken = [*tables, *(row.integer("TBL") for row in sections[links_section])]
    lines, added = list(text.lines), defaultdict(list)
    for number, (key, unit) in zip(count(max(taken, default=0) + 1), units.items(), strict=False):
        if row := rows.get(key):
            lines[row.line - 1] = replace(lines[row.line - 1], {3: number})
        else:
            added[units_section].append(f"{key[0]}, {quoted(key[1])}, 1.0, {number}")
        points = _sampled(unit, base)
        reach = f"{spell(points[-1][0])}, {spell(points[0][0])}"
        added[links_section].append(f"{number}, {reach}, 1.0, {_PIECEWISE_LINEAR}, 1, {number}")
        added["cost"].append(f"{number}, 'LINEAR {number}', {len(points)}")
        added["cost"] += [f"{spell(mw)}, {spell(cost)}" for mw, cost in points]
    for name in reversed(ends):
        lines[ends[name] - 1 : ends[name] - 1] = added[name]
    return lines


def json_with(text: TextFile, units: Mapping[tuple[int, str], Generator], base: float) -> list[str]:
    """The file's lines, with `cblocks` for these units. Those start at 0 MW, and at no cost."""
    data = json.loads("\n".join(text.lines))
    entries = {(int(each["bus"]), str(each["id"]).strip()): each for each in data["generators"]}
    for (bus, name), unit in units.items():
        if (bus, name) not in entries:
            entries[bus, name] = {"bus": bus, "id": name}
            data["generators"].append(entries[bus, name])
        blocks, start = [], 0.0
        for (before, lower), (mw, cost) in pairwise(_sampled(unit, base)):
            blocks.append({"pmax": max(mw - start, 0.0), "c": (cost - lower) / (mw - before)})
            start = max(mw, start)
        entries[bus, name]["cblocks"] = blocks
    return json.dumps(data, indent=1).splitlines()


def _sampled(unit: Generator, base: float) -> list[tuple[float, float]]:
    """Points of MW and cost. Only a convex curve can be read back, so any other gives its chord."""
    low = min(max(unit.pmin, -_WIDEST), 0.0)
    high = max(min(unit.pmax, _WIDEST), low + 1 / base)
    if isinstance(unit.cost, Piecewise):
        powers = [p for p, _ in unit.cost.points]
    else:
        curved = unit.cost.coefficients[2:]
        pieces = _PIECES if len(curved) == 1 and curved[0] > 0 else 1
        powers = [low + (high - low) * k / pieces for k in range(pieces + 1)]
    return [(float(p * base), float(unit.cost(p))) for p in powers]


def _cost_tables(cursor: Cursor) -> dict[int, Curve]:
    section, path = "piecewise-linear cost", cursor.text.path
    pair = Layout.of(path, "X Y")
    tables: dict[int, Curve] = {}
    for row in cursor.section(Layout.of(path, "LTBL LABEL NPAIRS"), section):
        points: list[tuple[float, float]] = []
        row.positive("NPAIRS")
        for _ in range(row.integer("NPAIRS")):
            point = cursor.take(pair, section)
            power, cost = point.number("X"), point.number("Y")
            if points and power < points[-1][0] - _NARROWEST:
                raise point.error("X", "the powers of a cost table must rise")
            if not points or power > points[-1][0] + _NARROWEST:
                points.append((power, cost))
        _add(tables, row.integer("LTBL"), Curve(points, row.line, "LTBL"), row, "LTBL")
    return tables


def _add(table: dict[Key, Item], key: Key, item: Item, row: DataLine, name: str) -> None:
    if key in table:
        raise row.error(name, f"duplicate: an earlier record is for {key} too")
    table[key] = item


def _follow(row: DataLine, name: str, table: dict[int, Item], noun: str) -> Item:
    number = row.integer(name)
    if number not in table:
        raise row.error(name, f"there is no {noun} {number}")
    return table[number]


def read_json(text: TextFile) -> Prices | None:
    """Challenge 2: the generators' `cblocks`. None where the JSON is some other tool's."""
    try:
        data = json.loads("\n".join(text.lines), parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}", text.path, error.lineno) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply", text.path) from None
    if not _is_challenge_2(data):
        return None
    try:
        system = _member(data, "systemparameters", dict, "")
        hours = _member(system, "delta", float, "systemparameters.")
        if hours <= 0:
            raise InputError("the interval must be above 0", field="systemparameters.delta")
        curves = _curves(_member(data, "generators", list, ""))
    except InputError as error:
        raise InputError(error.cause, text.path, field=error.field) from None
    notice = (
        f"Energy costs are from {text.path.name}. Its on-costs, load bids, ramps, commitment "
        "and contingency data are left out."
    )
    return Prices(text, curves, hours, (notice,))


def _is_challenge_2(data: Any) -> bool:
    if not isinstance(data, dict):
        return False
    units = data.get("generators")
    units = units if isinstance(units, list) else []
    return "systemparameters" in data or any(isinstance(u, dict) and "cblocks" in u for u in units)


def _curves(units: list[Any]) -> dict[tuple[int, str], Curve]:
    curves = {}
    for k, unit in enumerate(units):
        place = f"generators[{k}]."
        bus = _member(unit, "bus", float, place)
        name = unit.get("id")
        name = f"{name:g}" if isinstance(name, float) else _member(unit, "id", str, place).strip()
        if bus % 1:
            raise InputError(f"expected a whole number, found {bus:g}", field=place + "bus")
        if (bus, name) in curves:
            raise InputError(f"duplicate generator {name} at bus {bus:.0f}", field=place + "id")
        points = _points(_member(unit, "cblocks", list, place), place + "cblocks")
        curves[int(bus), name] = Curve(points, field=place + "cblocks")
    return curves


def _points(blocks: list[Any], place: str) -> list[tuple[float, float]]:
    """The cheapest block is used first, and the dearest has no end."""
    widths: dict[float, float] = defaultdict(float)
    for k, block in enumerate(blocks):
        width = _member(block, "pmax", float, f"{place}[{k}].")
        if width < -_NARROWEST:
            raise InputError("a block's width cannot be negative", field=f"{place}[{k}].pmax")
        widths[_member(block, "c", float, f"{place}[{k}].")] += width
    prices = sorted(widths)
    points = [(0.0, 0.0)]
    for price in [price for price in prices if widths[price] > _NARROWEST] or prices[-1:]:
        power, cost = points[-1]
        width = widths[price] if widths[price] > _NARROWEST else 1.0
        if power + width > power:
            points.append((power + width, cost + price * width))
    return points


def _member(owner: Any, name: str, kind: type, place: str) -> Any:
    if not isinstance(owner, dict) or name not in owner:
        raise InputError(f"{_KINDS[kind]} is needed here, but there is none", field=place + name)
    value = owner[name]
    if not isinstance(value, kind) or (isinstance(value, float) and not abs(value) <= _LARGEST):
        raise InputError(f"expected {_KINDS[kind]}, found {value!r:.40}", field=place + name)
    return value
