"""Dates and times as people write them. One cell can be ambiguous where its column is not."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise

from dateutil import parser

DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
NUMBER = re.compile(r"\d+([.,]\d+)?")
# Stands in for a date that is not given: a Monday, in a leap year.
NO_DATE = datetime(24, 1, 1)

_CLOCK = r"\d\d?(?::\d\d(?::\d\d)?(?: ?[ap]\.?m\.?)?| ?[ap]\.?m\.?)"
_DATE = rf"\d{{4}}[./-]\d\d?[./-]\d\d?|{DAY_AND_MONTH.pattern}|\d[ -][a-z]{{3,9}}[ -]\d\d"
_HAS_CLOCK, _HAS_DATE = re.compile(rf"{_CLOCK}(?![a-z]{{4}})", re.I), re.compile(_DATE, re.I)
_ONLY_CLOCK = re.compile(rf"{_CLOCK}(\.\d+)? ?([+-][\d:]+|[a-z]{{1,5}})?", re.I)
_OTHER_CLOCK = re.compile(r"(?:^|(?<= ))(\d\d?)(?:h(\d\d)|\.(\d\d)(?= ?(?:Uhr|[ap]m|$)))", re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d|$)")
_ELAPSED = re.compile(r"(?:(\d+) days?,? ?)?(?:(\d+):(\d\d)(?::(\d\d))?)?")
_MIDNIGHT = re.compile(r"(?<![\d:+-])24:00(:00)?(?![\d:])")
_DASH = r" ?[\u2010-\u2015~] ?| - | to | bis "
_INTERVAL = re.compile(
    rf"(.*?\d(?: ?[A-Za-z]+)?)(?:{_DASH}|(?<=:\d\d)/|(?<=[\dZ])/(?=\d{{4}}-))(\d.*)"
    rf"|(.*?{_CLOCK}|\d\d?|\d{{4}})-({_CLOCK}|\d\d?|\d{{4}})",
    re.I,
)
_FROM_UTC = re.compile(r"\(?(?:UTC|GMT) ?([+-]) ?(\d\d?):?(\d\d)?\)?")
_ZONE = re.compile(r"(?<=[\dMm]) ?\(?\b([A-Z]{3,5})\)?$")
# Hours from UTC. They are used only where a table has several names, as when the clocks change.
_ZONE_NAMES = {
    -8: "PST",
    -7: "PDT MST",
    -6: "MDT CST",
    -5: "CDT EST",
    -4: "EDT",
    0: "UTC GMT WET",
    1: "BST WEST CET MEZ",
    2: "CEST MESZ EET",
    3: "EEST",
    10: "AEST",
    11: "AEDT",
}
_ZONES = {name: hours for hours, names in _ZONE_NAMES.items() for name in names.split()}


def has_clock(text: str) -> bool:
    return _HAS_CLOCK.search(_with_colon(text) if "h" in text else text) is not None


def has_date(text: str) -> bool:
    return _HAS_DATE.search(text) is not None


def is_time_of_day(text: str) -> bool:
    return _ONLY_CLOCK.fullmatch(_with_colon(text)) is not None


def with_offsets(texts: Sequence[str]) -> list[str]:
    """`UTC+2`, whose sign dateutil inverts, and the names of zones become offsets."""
    texts = [_FROM_UTC.sub(lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", text) for text in texts]
    zones = [_ZONE.search(text) if ":" in text else None for text in texts]
    names = {zone[1] for zone in zones if zone}
    if len(names) < 2:
        return texts
    if unknown := names - _ZONES.keys():
        raise LookupError(min(unknown))
    return [
        f"{text[: zone.start()]}{_ZONES[zone[1]]:+03}:00" if zone else text
        for text, zone in zip(texts, zones, strict=True)
    ]


def intervals(texts: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """The starts and the ends, if each text is such as `00:00-01:00`.

    That could also be a time with an offset from UTC. Offsets stay within an hour of each other,
    and are not where the next period begins.
    """
    starts, ends, could_be_offsets = [], [], True
    for text in texts:
        if not (found := _INTERVAL.fullmatch(text)):
            return None
        starts.append(found[1] or found[3])
        ends.append(found[2] or found[4])
        could_be_offsets &= ":" in (found[3] or "") and not ends[-1][-1].isalpha()
    if not could_be_offsets:
        return (starts, ends) if any(map(has_clock, ends)) or not has_date(ends[0]) else None
    hours = [int(end.partition(":")[0][:2]) for end in ends]
    pairs = zip(starts[1:], pairwise(ends), strict=True)
    do_meet = all(start.endswith(end) and end != later for start, (end, later) in pairs)
    is_lone_offset = len(texts) == 1 and has_date(starts[0])
    are_offsets = is_lone_offset or (max(hours) - min(hours) <= 1 and not do_meet)
    return None if are_offsets and len(set(ends)) <= 2 else (starts, ends)


def elapsed(text: str) -> timedelta | None:
    """From such as `25:00`, or pandas' `1 days 01:00:00`."""
    if not (text and (found := _ELAPSED.fullmatch(text))):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    is_valid = minutes < 60 and seconds < 60
    return timedelta(days, 3600 * hours + 60 * minutes + seconds) if is_valid else None


def moment(text: str, day_first: bool) -> datetime:
    """Raises `ValueError` or `OverflowError` for what is no time."""
    if (since := elapsed(text)) is not None:
        return NO_DATE + since
    text, midnights = _MIDNIGHT.subn("00:00", _with_colon(text))
    if found := DAY_AND_MONTH.search(text):
        day, month = (int(found[k]) for k in ((1, 3) if day_first else (3, 1)))
        date = datetime(int(found[4]) + (2000 if len(found[4]) == 2 else 0), month, day)
        text = text.replace(found[0], date.date().isoformat())
    if _ISO.match(text):
        with suppress(ValueError):  # a hundred times as fast as dateutil
            return datetime.fromisoformat(text) + timedelta(days=midnights)
    text = text.removesuffix("Uhr")
    parsed = parser.parse(text, default=NO_DATE, tzinfos=lambda _, offset: offset)
    return parsed + timedelta(days=midnights)


def _with_colon(text: str) -> str:
    return _OTHER_CLOCK.sub(lambda found: f"{found[1]}:{found[2] or found[3]}", text)
