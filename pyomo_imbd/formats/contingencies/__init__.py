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
from pyomo_imbd.formats.contingencies.index import ElementIndex, Entry
from pyomo_imbd.formats.files import read_text
from pyomo_imbd.formats.psse import RawSource
from pyomo_imbd.formats.psse.sections import parse
from pyomo_imbd.formats.psse.shares import with_shares_of
from pyomo_imbd.network import Network, editing
from pyomo_imbd.network.elements import Element
from pyomo_imbd.network.outages import Contingency, every_single_outage

__all__ = ["ContingencyList", "read_contingencies"]

# Every single outage of the largest public grid fits, and its result stays under 1 GB.
MOST_CONTINGENCIES = 200_000
_MATLAB = re.compile(r"\s*(function\b|define_constants\b|\w+\s*=\s*\[)")
_FORMS = "a file, 'all', a list of elements or of groups of them, or a dictionary of those by label"


class ContingencyList(NamedTuple):
    """`network` is the one that was given, with its units' shares and the list's notices."""

    network: Network
    contingencies: list[Contingency]


def read_contingencies(given: Any, network: Network) -> ContingencyList:
    """Labels are made unique. A contingency with nothing left to take out is dropped."""
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    if isinstance(given, str) and given.strip().lower() == "all":
        path, given = None, every_single_outage(network)
    found = _in_file(path, network) if path else _in_python(given, network)
    entries = list(islice(found, MOST_CONTINGENCIES + 1))
    if len(entries) > MOST_CONTINGENCIES:
        cause = f"a list may have at most {MOST_CONTINGENCIES:,} contingencies; split it"
        raise InputError(cause, path, entries[-1].line)
    if path and not entries:
        raise InputError("there is no contingency in this file", path)
    contingencies, notices = _tidied(entries)
    network = editing.with_notices(network, [*notices, *_on_limits(network)])
    return ContingencyList(with_shares(network), contingencies)


def _in_file(path: Path, network: Network) -> Iterator[Entry]:
    file = read_text(path)
    is_matlab = path.suffix.lower() == ".m" or any(map(_MATLAB.match, file.lines[:200]))
    return (change_table if is_matlab else con_file).entries(file, ElementIndex(network))


def _in_python(given: Any, network: Network) -> Iterator[Entry]:
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise InputError(f"contingencies must be {_FORMS}, not {type(given).__name__}")
    index = ElementIndex(network)
    pairs = given.items() if isinstance(given, Mapping) else ((None, item) for item in given)
    for label, item in pairs:
        if isinstance(item, Contingency):
            label, item = item
        is_group = isinstance(item, Iterable) and not isinstance(item, str)
        elements: list[Element] = []
        for each in item if is_group else [item]:
            if isinstance(each, str):
                elements += index.labelled(each)
            elif isinstance(each, get_args(Element)):
                elements.append(index.own(each))
            else:
                raise InputError(
                    f"contingencies: {each!r} is not an element; give one from the network, as "
                    "from network.find(Branch, 4, 7), or its label, as 'line 4-7 circuit 1'"
                )
        named = item if isinstance(item, str) else " and ".join(each.label for each in elements)
        yield Entry(named if label is None else str(label), tuple(elements))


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
        "Contingencies that name an element that is already out": [
            named(entry) for entry in entries if entry.already_out and entry.elements
        ],
        "Contingencies that take out nothing, left out": [
            named(entry) for entry in entries if not (entry.already_out or entry.elements)
        ],
        "Labels that several contingencies have, numbered apart": list(repeats),
    }
    notices = [f"{what}: {len(of):,}, such as {of[0]}." for what, of in remarks.items() if of]
    return list(kept.values()), notices


def _on_limits(network: Network) -> Iterator[str]:
    rated = [branch for branch in network.branches if isfinite(branch.rating)]
    if count := sum(branch.emergency_rating is None for branch in rated):
        yield f"Branches with no emergency rating, which keep the normal one: {count:,}."
    buses = [bus for bus in network.buses if not bus.star]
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
