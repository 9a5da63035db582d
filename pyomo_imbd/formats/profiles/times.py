"""When the periods begin, as people write it, and how long they last."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from dateutil import parser

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.sheet import SheetRow

_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_MIDNIGHT = re.compile(r"(?<![\d:+-])24:00(:00)?(?![\d:])")
# Spreadsheets count days from here. The range is the years 1954 to 2119.
_SERIAL_ORIGIN, _SERIALS = datetime(1899, 12, 30), (20_000, 80_000)
# Stands in for the date where only a time of day is given.
_NO_DATE = datetime(4, 1, 1)
# Among even steps, one that is this many times as long is a gap.
_GAP = 1.5


class Timing(NamedTuple):
    hours: Sequence[float]
    labels: Sequence[str] = ()
    notices: Sequence[str] = ()


def timing_of(rows: Sequence[SheetRow]) -> Timing:
    """From the `hours` column, or the steps of `time`. With neither, a period is an hour."""
    given = [_duration(row) for row in rows] if "hours" in rows[0].cells else None
    if not {"time", "date"} & rows[0].cells.keys():
        return Timing(given or [1.0] * len(rows))
    dated = [(row, found) for row in rows if (found := _DAY_AND_MONTH.search(_text(row)))]
    # Nobody writes the month first with dots.
    orders = [True] if all(found[2] == "." for _, found in dated) else [True, False]
    readings, errors = [], []
    for day_first in orders:
        try:
            moments = _moments(rows, day_first)
        except InputError as error:
            errors.append(error)
            continue
        try:
            readings.append(_timing(rows, moments, given))
        except InputError as error:
            errors.insert(0, error)
    if not readings:
        raise errors[0]
    if readings[0] == readings[-1]:
        return readings[0]
    row, found = next((row, found) for row, found in dated if int(found[1]) != int(found[3]))
    ambiguity = f"{found[0]!r} could have the day or the month first"
    if readings[0].hours != readings[1].hours:
        raise _error(row, f"{ambiguity}; write dates as year-month-day")
    notice = (
        f"In line {row.line} of the profiles, {ambiguity}. The durations are the same either way."
    )
    return Timing(readings[0].hours, [_text(row) for row in rows], [*readings[0].notices, notice])


def _duration(row: SheetRow) -> float:
    if (hours := row.number("hours")) <= 0:
        raise row.error("hours", f"a period must last longer than 0, not {row['hours']}")
    return hours


def _text(row: SheetRow) -> str:
    return " ".join(unicodedata.normalize("NFKC", f"{row['date']} {row['time']}").split())


def _error(row: SheetRow, cause: str) -> InputError:
    return row.error("time" if "time" in row.cells else "date", cause)


def _moments(rows: Sequence[SheetRow], day_first: bool) -> list[datetime]:
    moments: list[datetime] = []
    for row in rows:
        moment = _moment(row, day_first)
        if moments and (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise _error(row, "give every time its offset from UTC, or none of them")
        if moments and moment.year == _NO_DATE.year and not _NUMBER.fullmatch(_text(row)):
            # A time of day without a date is the next such time.
            moment = datetime.combine(moments[-1].date(), moment.timetz())
            moment += timedelta(days=moment < moments[-1])
        moments.append(moment)
    return moments


def _moment(row: SheetRow, day_first: bool) -> datetime:
    """A bare number counts hours, unless it is a spreadsheet's date."""
    text, hours = _text(row), 0.0
    if not text:
        raise _error(row, "a time belongs here, but the cell is empty")
    try:
        if _NUMBER.fullmatch(text) and (number := row.parse("time", text)) < _SERIALS[1]:
            if number < _SERIALS[0]:
                return _NO_DATE + timedelta(hours=number)
            # Five decimals of a day are good to a second, and fewer only to the minute.
            return _SERIAL_ORIGIN + timedelta(minutes=round(1440 * number))
        if row["date"] and _NUMBER.fullmatch(row["time"]):
            text, hours = row["date"], row.parse("time", row["time"])
        text, midnights = _MIDNIGHT.subn("00:00", text)
        if found := _DAY_AND_MONTH.search(text):
            day, month = (int(found[k]) for k in ((1, 3) if day_first else (3, 1)))
            date = datetime(int(found[4]) + (2000 if len(found[4]) == 2 else 0), month, day)
            text = text.replace(found[0], f"{date:%Y-%m-%d}")
        moment = parser.parse(text, default=_NO_DATE, tzinfos=lambda _, offset: offset)
        return moment + timedelta(days=midnights, hours=hours)
    except (ValueError, OverflowError):
        cause = f"a time such as 2024-07-17 15:00 belongs here, not {_text(row)!r}"
        raise _error(row, cause) from None


def _timing(rows: Sequence[SheetRow], moments: list[datetime], given: list[float] | None) -> Timing:
    """A period lasts until the next begins, and the last as long as the one before it."""
    labels = [_label(row, moment) for row, moment in zip(rows, moments, strict=True)]
    if given is not None or len(rows) == 1:
        return Timing(given or [1.0], labels)
    steps = [round((b - a).total_seconds()) / 3600 for a, b in pairwise(moments)]
    advice = "Where the clocks change, give each time its offset, such as +02:00"
    for k, step in enumerate(steps):
        if step <= 0:
            cause = f"{_text(rows[k + 1])!r} is not later than {_text(rows[k])!r}. {advice}"
            raise _error(rows[k + 1], cause)
    usual, count = Counter(steps).most_common(1)[0]
    for k, step in enumerate(steps):
        beside = [*steps[max(k - 1, 0) : k], *steps[k + 1 : k + 2]]
        if step >= _GAP * usual and set(beside) == {usual} and count + len(beside) >= 4:
            cause = (
                f"there is a gap of {step:g} h after {_text(rows[k])!r}, among steps of {usual:g} "
                "h. Add the missing rows, or give the durations in a column named hours"
            )
            raise _error(rows[k + 1], cause)
    longest = rows[steps.index(max(steps))]
    uneven = (
        f"The periods last from {min(steps):g} to {max(steps):g} h. If rows are missing, there is "
        f"a gap after {_text(longest)!r}, in line {longest.line} of the profiles."
    )
    return Timing([*steps, steps[-1]], labels, [uneven] if count < len(steps) else [])


def _label(row: SheetRow, moment: datetime) -> str:
    if moment.year < 1000:
        return _text(row)
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")
