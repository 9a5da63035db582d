"""The cost files of the ARPA-E Grid Optimization (GO) Competition."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.psse.records import Cursor, DataLine, Layout
from pyomo_imbd.network import Cost, Piecewise, Polynomial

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
    cursor = Cursor(text)
    cursor.take(Layout.of(text.path, "ICODE"), "modification code").integer("ICODE")
    sections = {
        name: list(cursor.section(Layout.of(text.path, fields), name))
        for name, fields in _BEFORE_COSTS.items()
    }
    tables = _cost_tables(cursor)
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
