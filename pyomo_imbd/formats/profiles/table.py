"""The profiles table: a row for each period, whose columns change loads and generators."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.profiles.times import Timing, timing_of
from pyomo_imbd.formats.sheet import Sheet, SheetRow
from pyomo_imbd.network import Generator, Load, Network
from pyomo_imbd.network.costs import with_first_price

# Each column that names no element, and its other spellings.
_COLUMNS = {
    "time": "timestamp datetime start hour",
    "date": "day",
    "hours": "duration interval_hours",
    "period": "step time_step",
    "load": "loads load_factor load_scale load_scaling",
}
_POWER_UNIT = re.compile(r"[(\[]\s*[kmg](w|va)", re.IGNORECASE)

_HEADING = re.compile(r"(load|generator|gen)[\W_]*(?:bus[\W_]*)?(\d+)(.*)", re.IGNORECASE | re.S)
# For each table, the words that may end a heading. The first names the quantity.
_QUANTITIES = {
    "loads": ("factor scale scaling pu", "mw p pmw", "mvar q qmvar"),
    "generators": (
        "mw p pmw power output",
        "available availablemw pmax pmaxmw max maxmw maxpmw",
        "price pricemwh pricepermwh cost costmwh costpermwh",
    ),
}
_REAL, _REACTIVE = ("p", "p_current", "p_admittance"), ("q", "q_current", "q_admittance")
# pandapower's tables whose elements are read as loads, though they are none.
_NOT_LOADS = "sgen", "asymmetric_sgen", "storage"


class ProfileSheet(Sheet):
    """Any one column makes a table. Those that name `elements` keep their own headings."""

    def __init__(self, source: Any, network: Network) -> None:
        self.elements: dict[str, Column] = {}
        self._network = network
        super().__init__(source, "profiles", _COLUMNS, required=["load"])

    def missing_columns(self, cells: list[str]) -> Sequence[str]:
        has_element = any(map(_names_an_element, cells))
        return [] if has_element or not super().missing_columns([*cells, "time"]) else ["load"]

    def find_header(self, file: TextFile) -> tuple[int, str]:
        """The last row before the numbers that could be it, since a title may say `Load` too."""
        found = []
        for start, line in enumerate(file.lines):
            splits = [(line.split(delimiter), delimiter) for delimiter in ";,\t|"]
            cells, delimiter = max(splits, key=lambda split: len(split[0]))
            if not self.missing_columns(cells):
                found.append((start, delimiter))
            elif found and re.match(r"\W*\d", line):
                break
        return found[-1] if found else super().find_header(file)

    def columns_of(self, cells: Iterable[str], line: int) -> list[str | None]:
        cells = list(cells)
        own = {k: cell.strip() for k, cell in enumerate(cells) if _names_an_element(cell)}
        header = super().columns_of(("note" if k in own else c for k, c in enumerate(cells)), line)
        if "load" in header and _POWER_UNIT.search(heading := cells[header.index("load")]):
            cause = "this column is a factor on every load, such as 0.85, and not a power"
            raise InputError(cause, self.path, line, heading)
        taken = set()
        for k, heading in own.items():
            try:
                column = self.elements.get(heading) or _column_of(heading, self._network)
            except InputError as error:
                raise InputError(error.cause, self.path, line, heading) from None
            if column in taken:
                raise InputError("this column is there twice", self.path, line, heading)
            taken.add(column)
            header[k], self.elements[heading] = heading, column
        return header


def read(network: Network, profiles: Any) -> tuple[list[Network], Timing, list[str]]:
    sheet = ProfileSheet(_as_rows(profiles), network)
    if not sheet.rows:
        raise InputError("the table has no periods", sheet.path)
    found = dict(sheet.elements)
    if any("load" in row.cells for row in sheet.rows):
        found = {"load": _every_load(network), **found}
    if not found:
        raise InputError("the table needs a column named load, or one for an element", sheet.path)
    timing = timing_of(sheet.rows)
    return [_period(network, row, found) for row in sheet.rows], timing, sheet.notices


def _period(network: Network, row: SheetRow, found: dict[str, Column]) -> Network:
    """The columns apply from left to right, after the one for every load."""
    tables = {column.table: list(getattr(network, column.table)) for column in found.values()}
    for heading, (table, places, quantity) in found.items():
        is_percent = quantity == "factor" and row[heading].endswith("%")
        number = row.parse(heading, row[heading][:-1].strip()) / 100 if is_percent else None
        number = row.number(heading) if number is None else number
        if number < 0 and quantity in ("factor", "available"):
            raise row.error(heading, f"this must be 0 or more, not {row[heading]}")
        elements = tables[table]
        for place in places:
            elements[place] = _changed(elements[place], quantity, number, network.base_mva)
    return network.replace(**tables)


def _as_rows(profiles: Any) -> Any:
    """Columns by name, and bare factors, become rows. An index of times becomes a column."""
    if isinstance(profiles, str | os.PathLike):
        return profiles
    import pandas as pd

    if isinstance(profiles, Mapping):
        try:
            profiles = pd.DataFrame(profiles)
        except ValueError as error:
            raise InputError(
                f"the columns must be lists of one length: {error}", "profiles"
            ) from None
    elif not isinstance(profiles, pd.DataFrame | pd.Series) and isinstance(profiles, Iterable):
        return [{"load": row} if isinstance(row, Real) else row for row in profiles]
    if isinstance(profiles, pd.Series):
        profiles = profiles.to_frame("load" if profiles.name is None else profiles.name)
    if isinstance(profiles, pd.DataFrame) and "time" not in profiles:
        if (times := index_times(profiles.index)) is not None:
            return profiles.assign(time=times)
        if profiles.index.name in ("time", *_COLUMNS["time"].split()):
            return profiles.reset_index()
    return profiles


def index_times(index: Any) -> list[Any] | None:
    """The times of a pandas index, as cells of a `time` column, if it holds times."""
    import pandas as pd

    if isinstance(index, pd.TimedeltaIndex):
        return list(index.total_seconds() / 3600)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    return [str(time) for time in index] if isinstance(index, pd.DatetimeIndex) else None


class Column(NamedTuple):
    """One `quantity` of the elements at these `places` of a table."""

    table: str
    places: tuple[int, ...]
    quantity: str


def _every_load(network: Network) -> Column:
    places = (k for k, load in enumerate(network.loads) if not load.id.startswith(_NOT_LOADS))
    return Column("loads", tuple(places), "factor")


def _names_an_element(heading: str) -> bool:
    return _HEADING.match(heading.strip(" \"'")) is not None


def _column_of(heading: str, network: Network) -> Column:
    """From a heading such as `load 5 mw`, or with an id, `generator 3 G2 price`."""
    found = _HEADING.match(unicodedata.normalize("NFKC", heading).strip(" \"'"))
    assert found is not None
    table = "loads" if found[1].casefold() == "load" else "generators"
    noun, words = table[:-1], re.findall(r"[^\W_]+", found[3].casefold())
    spellings = {word: each.split()[0] for each in _QUANTITIES[table] for word in each.split()}
    split = next((k for k in range(len(words)) if "".join(words[k:]) in spellings), None)
    if split is None:
        *others, last = dict.fromkeys(spellings.values())
        raise InputError(f"a {noun}'s heading ends in {', '.join(others)} or {last}")
    quantity, wanted = spellings["".join(words[split:])], words[:split]
    at_bus = {k: e for k, e in enumerate(getattr(network, table)) if e.bus == int(found[2])}
    places = [
        k for k, e in at_bus.items() if wanted in ([], re.findall(r"[^\W_]+", e.id.casefold()))
    ]
    ids = ", ".join(element.id for element in at_bus.values())
    if not places:
        cause = f"bus {found[2]} has no {noun} in service"
        raise InputError(f"{cause} with this id, only {ids}" if at_bus else cause)
    if len(places) > 1 and quantity not in ("factor", "price"):
        raise InputError(f"bus {found[2]} has the {noun}s {ids}; put one's id after the bus")
    return Column(table, tuple(places), quantity)


def _changed(element: Any, quantity: str, number: float, base_mva: float) -> Any:
    if isinstance(element, Generator):
        return _generator(element, quantity, number, base_mva)
    if quantity == "factor":
        return _scaled(element, (*_REAL, *_REACTIVE), number)
    parts = _REAL if quantity == "mw" else _REACTIVE
    total, power = sum(getattr(element, part) for part in parts), number / base_mva
    if not total:
        return replace(element, **{parts[0]: getattr(element, parts[0]) + power})
    return _scaled(element, parts, power / total)


def _scaled(load: Load, parts: tuple[str, ...], factor: float) -> Load:
    return replace(load, **{part: factor * getattr(load, part) for part in parts})


def _generator(unit: Generator, quantity: str, number: float, base_mva: float) -> Generator:
    if quantity == "price":
        return replace(unit, cost=with_first_price(unit.cost, number * base_mva))
    power = number / base_mva
    if quantity == "mw":
        return replace(unit, p=power, pmin=power, pmax=power)
    return replace(unit, p=min(unit.p, power), pmin=min(unit.pmin, power), pmax=power)
