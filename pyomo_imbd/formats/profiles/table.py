"""The profiles table, with a row for each period."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.profiles import columns
from pyomo_imbd.formats.profiles.times import Timing, timing_of
from pyomo_imbd.formats.sheet import Row, Sheet
from pyomo_imbd.network import Network

# Each column that names no element, and its other spellings.
_COLUMNS = {
    "time": "timestamp datetime start hour",
    "date": "day",
    "hours": "duration interval_hours",
    "period": "step time_step",
    "load": "loads load_factor load_scale load_scaling",
}
_POWER_UNIT = re.compile(r"[(\[]\s*[kmg](w|va)", re.IGNORECASE)


class ProfileSheet(Sheet):
    """Any one column makes a table. Those that name `elements` keep their own headings."""

    def __init__(self, source: Any, network: Network) -> None:
        self.elements: dict[str, columns.Column] = {}
        self._network = network
        super().__init__(source, "profiles", _COLUMNS, required=["load"])

    def _missing(self, cells: list[str]) -> Sequence[str]:
        has_element = any(map(columns.names_an_element, cells))
        return [] if has_element or not super()._missing([*cells, "time"]) else ["load"]

    def _find_header(self, file: TextFile) -> tuple[int, str]:
        """The last row before the numbers that could be it, since a title may say `Load` too."""
        found = []
        for start, line in enumerate(file.lines):
            splits = [(line.split(delimiter), delimiter) for delimiter in ";,\t|"]
            cells, delimiter = max(splits, key=lambda split: len(split[0]))
            if not self._missing(cells):
                found.append((start, delimiter))
            elif found and re.match(r"\W*\d", line):
                break
        return found[-1] if found else super()._find_header(file)

    def _header(self, cells: Iterable[str], line: int) -> list[str | None]:
        cells = list(cells)
        own = {k: cell.strip() for k, cell in enumerate(cells) if columns.names_an_element(cell)}
        header = super()._header(("note" if k in own else c for k, c in enumerate(cells)), line)
        if "load" in header and _POWER_UNIT.search(heading := cells[header.index("load")]):
            cause = "this column is a factor on every load, such as 0.85, and not a power"
            raise InputError(cause, self.path, line, heading)
        taken = set()
        for k, heading in own.items():
            try:
                column = self.elements.get(heading) or columns.column_of(heading, self._network)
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
        found = {"load": columns.every_load(network), **found}
    if not found:
        raise InputError("the table needs a column named load, or one for an element", sheet.path)
    timing = timing_of(sheet.rows)
    return [_period(network, row, found) for row in sheet.rows], timing, sheet.notices


def _period(network: Network, row: Row, found: dict[str, columns.Column]) -> Network:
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
            elements[place] = columns.changed(elements[place], quantity, number, network.base_mva)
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
