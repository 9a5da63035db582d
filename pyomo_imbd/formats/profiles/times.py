"""When the periods of a table begin, and how long they last."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.profiles import moments
from pyomo_imbd.formats.profiles.moments import DAY_AND_MONTH, NO_DATE, NUMBER
from pyomo_imbd.formats.sheet import Sheet
from pyomo_imbd.network.settings import Floats

# The seconds in each unit that a heading may name.
UNITS = {
    **dict.fromkeys(["ms", "msec", "milliseconds"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
    **dict.fromkeys(["week", "weeks"], 7 * 86400.0),
}
_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)
_WITH_UNIT = re.compile(rf"({NUMBER.pattern}) ?({'|'.join(UNITS)})", re.IGNORECASE)
# What a workbook adds to a date.
_NO_CLOCK = " 00:00:00"
_END = re.compile(r"(?<![a-z])(end|to|until|stop|bis)(?![a-z])", re.IGNORECASE)
# Spreadsheets count days from here. The range is the years 1954 to 2119.
_SERIAL_ORIGIN, _SERIALS = datetime(1899, 12, 30), (20_000, 80_000)
# Bare numbers in these steps are more likely minutes or seconds than hours. Below the least step,
# which is under five minutes, they are more likely a spreadsheet's shares of a day.
_NOT_HOURS, _LEAST_STEP = {15, 30, 60, 300, 600, 900, 1800, 3600}, 0.08
# A time of day that is this much later, by way of midnight, is more likely out of order.
_LONGEST_NIGHT = 18 * _HOUR
# Among even steps, one that is this many times as long is a gap.
_GAP = 1.5
# So many durations that rise evenly are a count of the hours.
_COUNTING = 5
_HOURLY = (
    "The profiles have no times, so each row counts as an hour. For other periods, give a column "
    "named time or hours, or an index of times."
)


class Timing(NamedTuple):
    hours: Sequence[float]
    labels: Sequence[str] = ()
    notices: Sequence[str] = ()


def timing_of(sheet: Sheet) -> Timing:
    """From the `hours` column, or the steps of the times. With neither, a period is an hour."""
    table = _TimeColumns(sheet)
    timing = table.timing()
    return timing._replace(notices=[*dict.fromkeys(table.notices), *timing.notices])


class _TimeColumns:
    """`dates`, `times` and `ends` have a text for each row, or none at all."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.rows, self.notices = sheet, sheet.rows, list[str]()
        self.dates, self.times = self._column("date"), self._column("time")
        self.ends, self.place = list[str](), "time" if self.times else "date"
        if not self.times and any(moments.has_clock(d.removesuffix(_NO_CLOCK)) for d in self.dates):
            self.dates, self.times = [], self.dates
        self._adopt_other_columns()
        blank = [""] * len(self.rows)
        pairs = zip(self.dates or blank, self.times or blank, strict=True)
        self.written = [f"{date} {time}".strip() for date, time in pairs]

    def timing(self) -> Timing:
        given = self._durations() if "hours" in self.sheet.headings else None
        if not (self.dates or self.times):
            return Timing(given) if given else Timing([1.0] * len(self.rows), (), [_HOURLY])
        self._split_intervals()
        dated = [
            (k, at) for k, text in enumerate(self.written) if (at := DAY_AND_MONTH.search(text))
        ]
        # Nobody writes the month first with dots.
        orders = [True] if all(found[2] == "." for _, found in dated) else [True, False]
        readings, errors = [], []
        for day_first in orders:
            try:
                starts = self._moments(self.times, day_first, is_checked=given is None)
            except InputError as error:
                errors.append(error)
                continue
            try:
                readings.append(self._timing(starts, day_first, given))
            except InputError as error:
                errors.insert(0, error)
        if not readings:
            raise errors[0]
        if readings[0] == readings[-1]:
            return readings[0]
        k, found = next((k, found) for k, found in dated if int(found[1]) != int(found[3]))
        ambiguity = f"{found[0]!r} could have the day or the month first"
        if readings[0].hours != readings[1].hours:
            raise self._error(k, f"{ambiguity}; write dates as year-month-day")
        where = f"In line {self.rows[k].line} of the profiles"
        notice = f"{where}, {ambiguity}. The durations are the same either way."
        return Timing(readings[0].hours, self.written, [*readings[0].notices, notice])

    def _column(self, name: str) -> list[str]:
        return [_tidy(row[name]) for row in self.rows] if name in self.sheet.headings else []

    def _adopt_other_columns(self) -> None:
        """Times are read under any heading, or none, where they say more than the named columns."""
        others: dict[str | int, list[str]] = {"period": self._column("period")}
        others |= {
            place: [_tidy("".join(row.written[place : place + 1])) for row in self.rows]
            for place in self.sheet.unread
        }
        for place, texts in others.items():
            heading = self.sheet.unread[place] if isinstance(place, int) else place
            if place in ("period", 0) and not self.times and texts:
                starts = (moments.intervals(texts) or [texts])[0]
                if all(map(NUMBER.fullmatch, starts)):
                    texts = _as_clocks(starts, np.array([*map(_number, starts)])) or texts
            clocks, dates = _has_clocks(texts), _mostly(moments.has_date, texts)
            if not (clocks or dates) or _is_prose(texts[0]):
                continue
            is_timed = _has_clocks(self.times)
            is_dated = self.dates or _mostly(moments.has_date, self.times)
            if clocks and is_timed and not self.ends and _END.search(heading):
                self.ends = texts
            elif clocks and not is_timed:
                if not dates and _mostly(moments.has_date, self.times):
                    self.dates = self.times
                self.dates, self.times = [] if dates else self.dates, texts
                self.place = heading or str(int(place) + 1)
            elif clocks and dates and not is_dated:
                self.times, self.place = texts, heading or str(int(place) + 1)
            elif dates and not is_dated:
                self.dates = texts
            else:
                continue
            if isinstance(place, int):
                del self.sheet.unread[place]

    def _unit(self, column: str) -> float | None:
        """In seconds: the last that the heading names, as in `hours (min)`."""
        heading = self.sheet.headings.get(column, "").casefold()
        named = [*re.finditer(rf"(\d*) ?(?<![a-z:])({'|'.join(UNITS)})(?![a-z:])", heading)]
        if named and named[-1][1]:
            cause = "give the times or durations in one plain unit, such as time (min)"
            raise InputError(cause, self.sheet.path, self.rows[0].line, heading)
        return UNITS[named[-1][2]] if named else None

    def _durations(self) -> list[float]:
        unit, hours = self._unit("hours"), []
        advice = "If these are the times at which the periods begin, name the column time"
        for row in self.rows:
            if found := _WITH_UNIT.fullmatch(row["hours"]):
                hours.append(row.parse("hours", found[1]) * UNITS[found[3].casefold()] / 3600)
            elif (length := moments.elapsed(row["hours"])) is not None:
                hours.append(length / _HOUR)
            else:
                hours.append(row.number("hours") * (unit or 3600) / 3600)
            if hours[-1] <= 0:
                cause = f"a period must last longer than 0, not {row['hours']}. {advice}"
                raise row.error("hours", cause)
        steps, heading = np.diff(hours), self.sheet.headings["hours"]
        is_count = len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-2)
        if is_count and "duration" not in heading.casefold():
            cause = f"the durations under {heading!r} rise evenly, as if they counted the hours"
            advice += ", and if they are durations, duration"
            if len(hours) >= _COUNTING:
                raise self.rows[0].error("hours", f"{cause}. {advice}")
            self.notices.append(f"In the profiles, {cause}. {advice}.")
        return hours

    def _split_intervals(self) -> None:
        try:
            self.times, self.ends = map(moments.with_offsets, (self.times, self.ends))
        except LookupError as error:
            (zone,) = error.args
            k = next((k for k, text in enumerate(self.written) if zone in text), 0)
            cause = f"the time zone {zone} is not known; give offsets, such as +02:00"
            raise self._error(k, cause) from None
        if self.times and not self.ends and (both := moments.intervals(self.times)):
            self.times, self.ends = both

    def _moments(self, times: list[str], day_first: bool, is_checked: bool) -> list[datetime]:
        if "" in (times or self.dates):
            cause = "a time belongs here, but the cell is empty"
            raise self._error((times or self.dates).index(""), cause)
        times, since = self._numbers(times)
        found: list[datetime] = []
        has_wrapped = False
        for k in range(len(self.rows)):
            date, time = self.dates[k] if self.dates else "", times[k] if times else ""
            try:
                at = _joined(date, time, day_first) + (since[k] if since else timedelta())
            except (ValueError, OverflowError):
                cause = f"a time such as 2024-07-17 15:00 belongs here, not {self.written[k]!r}"
                raise self._error(k, cause) from None
            if found and (at.tzinfo is None) != (found[0].tzinfo is None):
                raise self._error(k, "give every time its offset from UTC, or none of them")
            is_loose = not date and (self.dates or moments.is_time_of_day(time))
            if found and is_loose and at < found[-1]:
                # A time of day without a date is the next such time.
                at = datetime.combine(found[-1].date(), at.timetz())
                wraps = at < found[-1]
                is_falling = wraps and (has_wrapped or at + _DAY - found[-1] >= _LONGEST_NIGHT)
                at += _DAY * (wraps and not (is_falling and is_checked))
                has_wrapped = wraps
            else:
                has_wrapped = False
            found.append(at)
        return found

    def _numbers(self, times: list[str]) -> tuple[list[str], list[timedelta]]:
        """A column of numbers, as texts that are times, or else as the time since the date."""
        if times and all(map(_WITH_UNIT.fullmatch, times)):
            parts = [found for text in times if (found := _WITH_UNIT.fullmatch(text))]
            seconds = [_number(found[1]) * UNITS[found[3].casefold()] for found in parts]
            return [], [timedelta(seconds=round(each)) for each in seconds]
        if not (times and all(map(NUMBER.fullmatch, times))):
            for k, text in enumerate(times):
                if NUMBER.fullmatch(text) and _number(text) < _SERIALS[1]:
                    raise self._error(k, f"{text!r} is a bare number, among times that are not")
            return times, []
        numbers, unit = np.array([*map(_number, times)]), self._unit("time")
        if unit in (None, 3600) and (clocks := _as_clocks(times, numbers)):
            return clocks, []
        if unit is None and numbers.min() >= _SERIALS[0]:
            return [_serial(n) if n < _SERIALS[1] else f"{n:.0f}" for n in numbers], []
        if unit is None and "hours" not in self.sheet.headings and len(times) > 1:
            step, heading = float(np.median(np.diff(numbers))), self.sheet.headings.get("time")
            advice = f"Say which in the heading, as in {heading} (h), (min), (s) or (days)"
            if step in _NOT_HOURS or (0 < step < _LEAST_STEP and numbers.max() <= 1):
                raise self._error(1, f"steps of {step:g} may be hours or another unit. {advice}")
            self.notices.append(f"The times have no unit, and count as hours. {advice}.")
        if numbers.max() * (unit or 3600) > 1e10:
            raise self._error(int(numbers.argmax()), "this number is too large for a time")
        return [], [timedelta(seconds=round(n * (unit or 3600))) for n in numbers.tolist()]

    def _timing(self, starts: list[datetime], day_first: bool, given: list[float] | None) -> Timing:
        """A period lasts until the next begins, and the last to its end or as the one before it."""
        labels = [_label(text, at) for text, at in zip(self.written, starts, strict=True)]
        if given is not None:
            return Timing(given, labels)
        steps = [round((b - a).total_seconds()) / 3600 for a, b in pairwise(starts)]
        advice = "Where the clocks change, give each time its offset, such as +02:00"
        for k, step in enumerate(steps):
            if step <= 0:
                cause = f"{self.written[k + 1]!r} is not later than {self.written[k]!r}. {advice}"
                raise self._error(k + 1, cause)
        if self.ends:
            return Timing(self._to_the_ends(starts, steps, day_first), labels)
        if not steps:
            return Timing([1.0], labels, ["The profiles have one time, so its period is an hour."])
        usual, count = Counter(steps).most_common(1)[0]
        for k, step in enumerate(steps):
            beside = [*steps[max(k - 1, 0) : k], *steps[k + 1 : k + 2]]
            if step >= _GAP * usual and set(beside) == {usual} and count + len(beside) >= 4:
                cause = (
                    f"there is a gap of {step:g} h after {self.written[k]!r}, among steps of "
                    f"{usual:g} h. Add the missing rows, or give a column named hours"
                )
                raise self._error(k + 1, cause)
        k = steps.index(max(steps))
        uneven = (
            f"The periods last from {min(steps):g} to {max(steps):g} h. If rows are missing, there "
            f"is a gap after {self.written[k]!r}, in line {self.rows[k].line} of the profiles."
        )
        return Timing([*steps, steps[-1]], labels, [uneven] if count < len(steps) else [])

    def _to_the_ends(
        self, starts: list[datetime], steps: list[float], day_first: bool
    ) -> list[float]:
        """An end may fall short of the next start by a minute, as in `00:00-00:59`."""
        lengths, short = [], 0.0
        for k, end in enumerate(self._moments(self.ends, day_first, is_checked=False)):
            length = end.replace(tzinfo=end.tzinfo or starts[k].tzinfo) - starts[k].replace(
                tzinfo=starts[k].tzinfo or end.tzinfo
            )
            if not moments.has_date(self.ends[k]):
                length = length % _DAY or _DAY
            lengths.append(round(length.total_seconds()))
            short = round(3600 * steps[k]) - lengths[k] if k < len(steps) else short
            if lengths[k] <= 0 or not 0 <= short <= 60:
                cause = f"the period that ends at {self.ends[k]!r} must end where the next begins"
                raise self._error(
                    k, cause if k < len(steps) else "this period ends before it begins"
                )
        return [*steps, (lengths[-1] + short) / 3600]

    def _error(self, k: int, cause: str) -> InputError:
        return self.rows[k].error(self.place, cause)


def _tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).replace("\u2212", "-").split())


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _mostly(test: Callable[[str], bool], texts: Sequence[str]) -> bool:
    sample = texts[:100]
    return 2 * sum(map(test, sample)) > len(sample)


def _has_clocks(texts: Sequence[str]) -> bool:
    return _mostly(moments.has_clock, texts) and not all(t.endswith(_NO_CLOCK) for t in texts)


def _is_prose(text: str) -> bool:
    """Such as a remark that mentions a time."""
    try:
        moments.moment(text, day_first=True)
    except (ValueError, OverflowError):
        return text[:1].isalpha()
    return False


def _serial(days: float) -> str:
    """Five decimals of a day are good to a second, and fewer only to the minute."""
    return str(_SERIAL_ORIGIN + timedelta(minutes=round(1440 * days)))


def _as_clocks(texts: Sequence[str], numbers: Floats) -> list[str] | None:
    """Times of day, where the numbers are such as 0130 or 1.30 and make no sense as hours."""
    widths = set(map(len, texts))
    if widths in ({4}, {6}) and all(map(str.isdigit, texts)) and min(texts)[0] == "0":
        return [":".join(re.findall("..", text)) for text in texts]
    is_whole = all(map(str.isdigit, texts))
    hours, minutes = np.divmod((numbers if is_whole else 100 * numbers).round(6), 100)
    if len(texts) < 2 or not (1 <= hours.max() <= 24 and minutes.max() < 60) or (minutes % 5).any():
        return None
    on_the_clock, steps = np.diff(60 * hours + minutes) % 1440, np.diff(numbers)
    are_hours = np.allclose(steps, steps[0]) and abs(steps[0]) < 100
    if are_hours or not (np.ptp(on_the_clock) == 0 or (is_whole and not minutes.any())):
        return None
    return [f"{hour:.0f}:{minute:02.0f}" for hour, minute in zip(hours, minutes, strict=True)]


def _joined(date: str, time: str, day_first: bool) -> datetime:
    """A date that is a bare number counts days, unless it is a spreadsheet's."""
    if NUMBER.fullmatch(date) and _number(date) < _SERIALS[0]:
        return _joined("", time, day_first) + _number(date) * _DAY
    if NUMBER.fullmatch(date) and _number(date) < _SERIALS[1]:
        date = _serial(_number(date))
    date = date.removesuffix(_NO_CLOCK) if time else date
    return moments.moment(f"{date} {time}".strip(), day_first) if date or time else NO_DATE


def _label(text: str, moment: datetime) -> str:
    if moment.year < 1000:
        return text
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")
