"""The rows of each table that matter most, as text. The rules go by the names of columns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.results.table import Table

# These are for looking things up, so they come last. Any other table holds what a study found.
_INVENTORIES = "devices", "branches", "buses", "generators", "dc_lines", "path", "figures"
_FIRST = "violations", "contingencies", "outage_violations"
_MOST_FINDINGS, _MOST_OF_INVENTORY, _MOST_COLUMNS = 500, 200, 24
_LONGEST_CELL, _MOST_CHARACTERS = 200, 100_000

_TITLES = {
    "contingencies": "Outages",
    "outage_violations": "Violations after outages",
    "outage_moves": "Moves after outages",
    "hunting": "Devices stopped for hunting",
    "needed": "Controls needed most often",
    "dc_lines": "DC lines",
    "path": "Homotopy path",
    "sweep": "Runs",
    "unshared": "Elements of only one study",
    "block_figures": "Blocks",
}
_HEADINGS = {
    "vm": "Voltage, p.u.",
    "va_deg": "Angle, degrees",
    "vmin": "Lower limit, p.u.",
    "vmax": "Upper limit, p.u.",
    "vm_low": "Lowest voltage, p.u.",
    "vm_high": "Highest voltage, p.u.",
    "base_kv": "kV",
    "k_adj": "k_adj",
}
_UNITS = {"mw": "MW", "mwh": "MWh", "mvar": "Mvar", "mva": "MVA", "deg": "degrees", "percent": "%"}
_STATUS_TONES = {
    **dict.fromkeys(("unsolved", "insecure", "failed", "infeasible", "violating", "came"), "bad"),
    **dict.fromkeys(("secure", "remedied", "solved", "went"), "good"),
}
_STATUS_ORDER = {"unsolved": 0, "insecure": 1, "remedied": 2, "secure": 3}


class Column(NamedTuple):
    name: str
    heading: str
    is_number: bool


class Cell(NamedTuple):
    text: str
    tone: str = ""


class Excerpt(NamedTuple):
    """`order` says how the rows were ranked, and `total` how many the whole table has."""

    name: str
    title: str
    is_inventory: bool
    columns: list[Column]
    rows: list[tuple[Cell, ...]]
    total: int
    order: str
    columns_left_out: int


def of(tables: Mapping[str, Table]) -> list[Excerpt]:
    """Of those that have rows, the findings first."""

    def place(name: str) -> int:
        order = (*_FIRST, None, *_INVENTORIES)
        return order.index(name if name in order else None)

    return [_excerpt(name, tables[name]) for name in sorted(tables, key=place) if len(tables[name])]


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _excerpt(name: str, table: Table) -> Excerpt:
    is_inventory = name in _INVENTORIES
    ranked, order = _ranked(table)
    picks = ranked[: _MOST_OF_INVENTORY if is_inventory else _MOST_FINDINGS].tolist()
    shown = list(islice(_filled_columns(table, picks), _MOST_COLUMNS))
    columns = [column for column, _ in shown]
    rows = list(zip(*(cells for _, cells in shown), strict=True))
    sizes = np.cumsum([sum(len(cell.text) for cell in row) for row in rows])
    rows = rows[: np.searchsorted(sizes, _MOST_CHARACTERS) + 1]
    left_out = len(table.columns) - len(shown) if len(shown) == _MOST_COLUMNS else 0
    title = _TITLES.get(name, _heading(name))
    return Excerpt(name, title, is_inventory, columns, rows, len(table), order, left_out)


def _ranked(table: Table) -> tuple[NDArray[np.intp], str]:
    """Places of the rows, and their order in words. Rows that tie stay as the study had them."""

    def has(*names: str) -> bool:
        return all(name in table.columns for name in names)

    def numbers(name: str) -> Any:
        return np.asarray(table[name], float)

    if has("status", "new_violations", "total_violation"):
        status = [_STATUS_ORDER.get(each, 2) for each in table["status"]]
        keys = [status, numbers("new_violations") == 0, -numbers("total_violation")]
        order = "the unsolved first, then those that add a violation, by their total"
    elif has("new", "amount"):
        return np.arange(len(table)), "the worst first, and limits before bands"
    elif has("new"):
        keys, order = [-numbers("new")], "new ones first, then those made worse, each by severity"
    elif has("loading_percent"):
        keys, order = [-numbers("loading_percent")], "the fullest first"
    elif has("vm", "vmin", "vmax"):
        keys = [np.minimum(numbers("vm") - numbers("vmin"), numbers("vmax") - numbers("vm"))]
        order = "those beyond or nearest a voltage limit first"
    elif has("moved"):
        keys, order = [-numbers("moved")], "those that moved first"
    elif has("p_mw"):
        keys, order = [-abs(numbers("p_mw"))], "the largest output first"
    else:
        return np.arange(len(table)), ""
    return np.lexsort(keys[::-1]), order


def _filled_columns(table: Table, picks: list[int]) -> Iterator[tuple[Column, list[Cell]]]:
    """A column that is empty in all of these rows is left out.

    Where there are too many, as with one for each device, those that never change come last.
    """
    names = list(table.columns)
    if len(names) > _MOST_COLUMNS:
        names[table.keys :] = sorted(names[table.keys :], key=lambda n: len(set(table[n])) == 1)
    for name in names:
        cells = table[name]
        values = [cell.item() if isinstance(cell := cells[k], np.generic) else cell for k in picks]
        filled = [value for value in values if not _is_missing(value)]
        if not filled:
            continue
        is_number = all(type(value) in (int, float) for value in filled)
        sizes = [abs(value) for value in filled if type(value) is float and math.isfinite(value)]
        # Beside a column of units, each cell has a scale of its own.
        largest = None if {"unit", "limit"} & table.columns.keys() else max(sizes, default=0.0)
        is_whole = name in table.counts or (name == "base_kv" and not any(s % 1 for s in sizes))
        texts = [_text(value, largest, is_whole) for value in values]
        tones = [_tone(name, value) for value in values]
        yield Column(name, _heading(name), is_number), list(map(Cell, texts, tones))


def _is_missing(value: Any) -> bool:
    return value is None or value != value or value == ""


def _text(value: Any, largest: float | None, is_whole: bool) -> str:
    """A column's numbers share their decimals, which its `largest` sets."""
    if _is_missing(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return shortened(str(value), _LONGEST_CELL)
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if is_whole:
        return f"{value:.0f}"
    size = abs(value) if largest is None else largest
    if size < 0.01:
        return f"{value + 0.0:.3g}"
    decimals = 4 if size < 10 else 2 if size < 100 or size >= 10_000 else 1
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _tone(column: str, value: Any) -> str:
    if column in ("status", "change") and isinstance(value, str):
        return _STATUS_TONES.get(value, "")
    if column == "loading_percent":
        return "bad" if isinstance(value, float) and round(value, 1) > 100 else ""
    return "bad" if column in ("new", "new_violations") and value and value == value else ""


def _heading(name: str) -> str:
    if name in _HEADINGS:
        return _HEADINGS[name]
    stem, _, last = name.rpartition("_")
    text = f"{stem}, {_UNITS[last]}" if stem and last in _UNITS else name
    return shortened(text[:1].upper() + text[1:].replace("_", " "), _LONGEST_CELL)
