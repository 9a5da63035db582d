"""Lists of contingencies, from a file or from Python."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies import change_table, con_file
from pyomo_imbd.formats.contingencies.criteria import criteria_of, scope_of, text_of
from pyomo_imbd.formats.contingencies.index import ElementIndex, Entry
from pyomo_imbd.formats.contingencies.sub_file import Subsystems
from pyomo_imbd.formats.files import read_text
from pyomo_imbd.formats.psse import RawSource
from pyomo_imbd.formats.psse.sections import parse
from pyomo_imbd.formats.psse.shares import with_shares_of
from pyomo_imbd.network import Network, editing
from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.outages import Contingency, every_single_outage
from pyomo_imbd.network.outages.contingency import Added, Change, Dispatch, Skipped
from pyomo_imbd.options.criteria import Assessing

__all__ = ["ContingencyList", "OutageStudy", "read_contingencies", "read_study"]

# Every single outage of the largest public grid fits, and its result stays under 1 GB.
MOST_CONTINGENCIES = 200_000
_MATLAB = re.compile(r"\s*(function\b|define_constants\b|\w+\s*=\s*\[)")
_FORMS = "a file, 'all', a list of elements or of groups of them, or a dictionary of those by label"


class ContingencyList(NamedTuple):
    """`network` is the one that was given, with its units' shares and the list's notices."""

    network: Network
    contingencies: list[Contingency]


class OutageStudy(NamedTuple):
    """As a `ContingencyList`, with the criteria and the entries that could not be applied."""

    network: Network
    contingencies: list[Contingency]
    criteria: Criteria
    skipped: tuple[Skipped, ...] = ()


def read_contingencies(given: Any, network: Network) -> ContingencyList:
    return ContingencyList(*read_study(given, network, Assessing())[:2])


def read_study(given: Any, network: Network, asked: Assessing) -> OutageStudy:
    """Labels are made unique. A contingency with nothing left to do is dropped.

    `given` may be None for no outages, or a study that was read for another copy of the network.
    """
    if isinstance(given, OutageStudy):
        return given._replace(network=network)
    subsystems = Subsystems(ElementIndex(network), asked.skip_unknown)
    if asked.sub is not None:
        subsystems.read(text_of("sub", asked.sub))
    criteria = criteria_of(asked, subsystems)
    if given is None:
        return OutageStudy(editing.with_notices(network, subsystems.notices), [], criteria)
    entries = _entries(given, subsystems, asked)
    skipped = tuple(Skipped(e.label, e.fault.line, e.fault.cause) for e in entries if e.fault)
    contingencies, notices = _tidied([entry for entry in entries if not entry.fault])
    notices = [*subsystems.notices, *notices, *_on_limits(network, criteria)]
    network = with_shares(editing.with_notices(network, notices))
    return OutageStudy(network, contingencies, criteria, skipped)


def _entries(given: Any, subsystems: Subsystems, asked: Assessing) -> list[Entry]:
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    if isinstance(given, str) and given.strip().lower() == "all":
        path, given = None, every_single_outage(subsystems.network)
        if (scope := scope_of(asked, subsystems)) is not None:
            given = [c for c in given if not scope.isdisjoint(subsystems.terminals(c.elements))]
    found = _in_file(path, subsystems) if path else _in_python(given, subsystems.index)
    entries = list(islice(found, MOST_CONTINGENCIES + 1))
    for entry in () if asked.skip_unknown else entries:
        if entry.fault:
            raise entry.fault
    if len(entries) > MOST_CONTINGENCIES:
        cause = f"a list may have at most {MOST_CONTINGENCIES:,} contingencies; split it"
        raise InputError(cause, path, entries[-1].line)
    if path and not entries:
        raise InputError("there is no contingency in this file", path)
    return entries


def _in_file(path: Path, subsystems: Subsystems) -> Iterator[Entry]:
    file = read_text(path)
    if path.suffix.lower() == ".m" or any(map(_MATLAB.match, file.lines[:200])):
        return change_table.entries(file, subsystems.index)
    return con_file.entries(file, subsystems)


def _in_python(given: Any, index: ElementIndex) -> Iterator[Entry]:
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise InputError(f"contingencies must be {_FORMS}, not {type(given).__name__}")
    pairs = given.items() if isinstance(given, Mapping) else ((None, item) for item in given)
    for label, item in pairs:
        if isinstance(item, Contingency):
            label, item = item
        group = list(item) if isinstance(item, Iterable) and not isinstance(item, str) else [item]
        for each in group:
            if not isinstance(each, (str, *get_args(Change))):
                raise InputError(
                    f"contingencies: {each!r} is not an element; give one from the network, as "
                    "from network.find(Branch, 4, 7), or its label, as 'line 4-7 circuit 1'"
                )
        try:
            elements, fault = [found for each in group for found in _own(each, index)], None
        except InputError as error:
            elements, fault = group, error
        names = (each if isinstance(each, str) else each.label for each in elements)
        named = item if isinstance(item, str) else " and ".join(names)
        yield Entry(named if label is None else str(label), tuple(elements), fault=fault)


def _own(given: str | Change, index: ElementIndex) -> tuple[Change, ...]:
    if isinstance(given, str):
        return index.labelled(given)
    return (given if isinstance(given, Added | Dispatch) else index.own(given),)


def _tidied(entries: list[Entry]) -> tuple[list[Contingency], list[str]]:
    kept: dict[str, Contingency] = {}
    repeats: dict[str, int] = {}
    for entry in entries:
        label = entry.label
        while entry.elements and label in kept:
            repeats[entry.label] = repeats.get(entry.label, 1) + 1
            label = f"{entry.label} ({repeats[entry.label]})"
        if entry.elements:
            kept[label] = Contingency(label, entry.elements)

    def named(entry: Entry) -> str:
        return entry.label + (f" on line {entry.line}" if entry.line else "")

    remarks = {
        "Contingencies that take out only what is already out, left out": [
            named(entry) for entry in entries if entry.already_out and not entry.elements
        ],
        "Contingencies that name an element that is already out, or already closed": [
            named(entry) for entry in entries if entry.already_out and entry.elements
        ],
        "Contingencies that take out nothing, left out": [
            named(entry) for entry in entries if not (entry.already_out or entry.elements)
        ],
        "Labels that several contingencies have, numbered apart": list(repeats),
    }
    notices = [f"{what}: {len(of):,}, such as {of[0]}." for what, of in remarks.items() if of]
    return list(kept.values()), notices


def _on_limits(network: Network, criteria: Criteria) -> Iterator[str]:
    given = dict(criteria.ratings)
    rated = [b for b in network.branches if isfinite(b.rating) and criteria.watches(b)]
    if count := sum(b.emergency_rating is None and b.key not in given for b in rated):
        yield f"Branches with no emergency rating, which keep the normal one: {count:,}."
    buses = [bus for bus in network.buses if not bus.star and criteria.watches(bus)]
    for rule in criteria.voltages:
        ruled = set(network.bus_index if rule.buses is None else rule.buses)
        buses = [bus for bus in buses if bus.number not in ruled]
    if count := sum(None in (bus.emergency_vmin, bus.emergency_vmax) for bus in buses):
        yield f"Buses with no emergency voltage limits, which keep the normal ones: {count:,}."


def with_shares(network: Network) -> Network:
    """With each unit's share of lost power, from the R in the `.inl` file beside a RAW case.

    Shares that were set in Python stay.
    """
    source = network.source
    if not isinstance(source, RawSource) or not (file := source.shares_file()):
        return network
    if any(unit.participation is not None for unit in network.generators):
        return network
    return with_shares_of(file, network, parse(source.text), source.dialect)
