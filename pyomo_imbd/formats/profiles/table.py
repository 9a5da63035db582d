"""The profiles table: a row for each period, whose columns change loads and generators."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.profiles.times import UNITS, Timing, timing_of
from pyomo_imbd.formats.psse.stored_state import HELD
from pyomo_imbd.formats.sheet import Sheet
from pyomo_imbd.network import Bus, Generator, Load, Network
from pyomo_imbd.network.costs import with_first_price

# Each column that names no element, and its other spellings.
_COLUMNS = {
    "time": "timestamp datetime start hour minute minutes second seconds",
    "date": "day",
    "hours": "duration interval_hours",
    "period": "step time_step",
    "load": "loads load_factor load_scale load_scaling",
}
_TIME_UNITS = rf"(in )?({'|'.join(UNITS)})\.?|h+:mm(:ss)?"
_SHARE_UNITS = r"(in )?(%|per ?cent|pct|p\.? ?u\.?|per unit|factor|-)"
_POWER_UNITS = r"[kmg]?(?:wh?|var?)"
_NO_FACTOR = re.compile(rf"(?<![a-z]){_POWER_UNITS}(?![a-z])|‰|mille", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[] *(.*?) *[)\]]")
_LAST_WORD = re.compile(
    rf"[\W_]+(?:in[\W_]+)?({'|'.join(UNITS)}|per ?cent|pct|p\.?u|{_POWER_UNITS})\W*$", re.IGNORECASE
)
# A factor above this is more likely in per cent, or a power.
_LARGEST_FACTOR = 10

_HEADING = re.compile(r"(load|generator|gen)[\W_]*(?:bus[\W_]*)?(\d+)(.*)", re.IGNORECASE | re.S)
# For each table, the words that may end a heading. The first names the quantity.
_QUANTITIES = {
    "loads": ("factor scale scaling pu percent factorpercent factorpu", "mw p pmw", "mvar q qmvar"),
    "generators": (
        "mw p pmw power output",
        "available availablemw pmax pmaxmw max maxmw maxpmw",
        "price pricemwh pricepermwh priceeurmwh priceusdmwh cost costmwh costpermwh",
    ),
}
_REAL, _REACTIVE = ("p", "p_current", "p_admittance"), ("q", "q_current", "q_admittance")
# pandapower's tables whose elements are read as loads, though they are none.
_NOT_LOADS = "sgen", "asymmetric_sgen", "storage"
_NO_NETWORK = Network([Bus(0)])


class Profiles(NamedTuple):
    """What a reader of profiles gives. `network_of` makes one period's network."""

    network_of: Callable[[int], Network]
    timing: Timing
    notices: list[str]
    curtailable: list[tuple[int, str]]


class ProfileSheet(Sheet):
    """Any one column makes a table. Those that name `elements` keep their own headings."""

    def __init__(self, source: Any, network: Network) -> None:
        self.elements: dict[str, Column] = {}
        self._network = network
        super().__init__(source, "profiles", _COLUMNS, required=["load"])

    def column_of(self, heading: str) -> str:
        """A unit may follow the name without brackets, as in `time_min` or `load in percent`."""
        if _names_an_element(heading):
            return heading.strip()
        column = super().column_of(heading)
        if not column and (unit := _LAST_WORD.search(heading.strip(" \"'"))):
            column = super().column_of(unit.string[: unit.start()])
            is_of_time = unit[1].casefold() in UNITS
            if column not in (("time", "hours") if is_of_time else ("load",)):
                return ""
        return column

    def check_unit(self, column: str, heading: str) -> None:
        """The units of times are checked with their cells."""
        if _names_an_element(heading):
            found = self.elements.get(column) or _column_of(heading, self._network)
            if column not in self.elements and found in self.elements.values():
                raise InputError("this column is there twice")
            self.elements[column] = found
        elif column == "load" and _NO_FACTOR.search(heading):
            raise InputError("this column is a factor on every load, such as 0.85, and not a power")
        elif column in ("load", "hours") and (remark := _BRACKETS.search(heading)):
            units, meaning = (
                (_SHARE_UNITS, "factors") if column == "load" else (_TIME_UNITS, "hours")
            )
            if not re.fullmatch(units, remark[1], re.IGNORECASE):
                notice = f"{remark[0]} is not a known unit, so {heading.strip()!r} holds {meaning}."
                self.remarks.append(notice)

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


def read(network: Network, profiles: Any) -> Profiles:
    sheet = ProfileSheet(_as_rows(profiles), network)
    if not sheet.rows:
        raise InputError("the table has no periods", sheet.path)
    found = dict(sheet.elements)
    if "load" in sheet.headings:
        found = {"load": _every_load(network), **found}
    if not found:
        raise InputError("the table needs a column named load, or one for an element", sheet.path)
    timing = timing_of(sheet)
    numbers = [_numbers(sheet, heading, column.quantity) for heading, column in found.items()]

    def network_of(period: int) -> Network:
        """The columns apply from left to right, after the one for every load."""
        tables = {column.table: list(getattr(network, column.table)) for column in found.values()}
        for (table, places, quantity), own in zip(found.values(), numbers, strict=True):
            elements = tables[table]
            for place in places:
                elements[place] = _changed(elements[place], quantity, own[period], network.base_mva)
        return network.replace(**tables, interval_hours=timing.hours[period])

    places = (k for each in found.values() if each.quantity == "available" for k in each.places)
    units = (network.generators[place] for place in places)
    return Profiles(network_of, timing, sheet.notices, [u.key for u in units if not u.storage])


def timing_of_index(index: Any) -> Timing:
    """For pandas series, whose index may hold times."""
    import pandas as pd

    rows = _as_rows(pd.DataFrame({"load": 1}, index))
    return timing_of(ProfileSheet(rows, _NO_NETWORK))


def _numbers(sheet: Sheet, heading: str, quantity: str) -> list[float]:
    numbers = []
    for row in sheet.rows:
        numbers.append(row.share(heading) if quantity == "factor" else row.number(heading))
        if numbers[-1] < 0 and quantity in ("factor", "available"):
            raise row.error(heading, f"this must be 0 or more, not {row[heading]}")
    if quantity == "factor" and max(numbers) > _LARGEST_FACTOR:
        sheet.remarks.append(
            f"The column {heading!r} multiplies loads by up to {max(numbers):g}. If its numbers "
            "are per cent, put % in its heading."
        )
    return numbers


def _as_rows(profiles: Any) -> Any:
    """Columns by name, and bare factors, become rows. An index becomes a column."""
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
    if not isinstance(profiles, pd.DataFrame):
        return profiles
    names = ProfileSheet([], _NO_NETWORK)
    taken, levels = {names.column_of(str(column)) for column in profiles}, {}
    for k in range(profiles.index.nlevels):
        level = profiles.index.get_level_values(k)
        level = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level
        is_named = names.column_of(str(level.name)) in {"time", "date", "hours"} - taken
        levels[str(level.name) if is_named else f"(index {k + 1})"] = level.astype(str)
    return profiles.assign(**levels)


class Column(NamedTuple):
    """One `quantity` of the elements at these `places` of a table."""

    table: str
    places: tuple[int, ...]
    quantity: str


def _every_load(network: Network) -> Column:
    places = (k for k, load in enumerate(network.loads) if _is_a_load(load))
    return Column("loads", tuple(places), "factor")


def _is_a_load(load: Load) -> bool:
    """A DC converter that is held at its stored flow is none either."""
    return not load.id.startswith(_NOT_LOADS) and load.origin != HELD


def _names_an_element(heading: str) -> bool:
    return _HEADING.match(heading.strip(" \"'")) is not None


def _column_of(heading: str, network: Network) -> Column:
    """From a heading such as `load 5 mw`, or with an id, `generator 3 G2 price`."""
    heading = unicodedata.normalize("NFKC", heading).strip(" \"'")
    found = _HEADING.match(re.sub("[‰¢]", " other ", heading).replace("%", " percent "))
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
    if not wanted:
        is_meant = _is_a_load if table == "loads" else lambda unit: not unit.storage
        places = [k for k in places if is_meant(at_bus[k])] or places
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
