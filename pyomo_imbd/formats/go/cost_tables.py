"""Challenge 1 costs: the piecewise-linear tables in a `.rop` file."""

from __future__ import annotations

from typing import TypeVar

from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.go.prices import NARROWEST, Curve, Prices
from pyomo_imbd.formats.records.cursor import Cursor
from pyomo_imbd.formats.records.fields import Layout, Row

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


def read(text: TextFile) -> Prices:
    cursor = Cursor(text)
    cursor.take(Layout.of(text.path, "ICODE"), "modification code").integer("ICODE")
    sections = {
        name: list(cursor.section(Layout.of(text.path, fields), name))
        for name, fields in _BEFORE_COSTS.items()
    }
    tables = _cost_tables(cursor)
    dispatch: dict[int, Row] = {}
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
            if points and power < points[-1][0] - NARROWEST:
                raise point.error("X", "the powers of a cost table must rise")
            if not points or power > points[-1][0] + NARROWEST:
                points.append((power, cost))
        _add(tables, row.integer("LTBL"), Curve(points, row.line, "LTBL"), row, "LTBL")
    return tables


def _add(table: dict[Key, Item], key: Key, item: Item, row: Row, name: str) -> None:
    if key in table:
        raise row.error(name, f"duplicate: an earlier record is for {key} too")
    table[key] = item


def _follow(row: Row, name: str, table: dict[int, Item], noun: str) -> Item:
    number = row.integer(name)
    if number not in table:
        raise row.error(name, f"there is no {noun} {number}")
    return table[number]
