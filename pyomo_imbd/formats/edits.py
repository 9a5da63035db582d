"""How a network differs from the one that was read, for a writer to put into the case."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import MISSING, fields
from itertools import compress
from math import inf
from operator import ne
from typing import Any

from pyomo_imbd.network import Branch, Bus, DcLine, Generator, Network, SwitchedShunt
from pyomo_imbd.network.editing import hold_dispatch
from pyomo_imbd.network.elements import Element, fields_of, replaced
from pyomo_imbd.network.grid import TABLES

# What a state replaces, and the ranges of devices, which a user declares apart from the case.
_NO_EDITS: dict[type, set[str]] = {
    Bus: {"vm", "va"},
    Generator: {"p", "q"},
    Branch: {"ratio", "shift", "tap_changer", "phase_shifter", "transformer", "switchable"},
    SwitchedShunt: {"b", "bank"},
    DcLine: {"p", "q_from", "q_to"},
}


class Edits:
    """`network` is the solved one, but for the limits that belong to the study."""

    def __init__(self, network: Network, as_read: Network) -> None:
        self._as_read = {(type(element), element.key): element for element in _elements(as_read)}
        self.network = self._without_limits_of_the_study(network)

    def original(self, element: Any) -> Any:
        """The element as it was read, or None if it is new."""
        old = self._as_read.get((type(element), element.key))
        return old if old is not None and old.origin == element.origin else None

    def changed(self, element: Element) -> set[str]:
        """The fields that differ from the original's, or else from their defaults."""
        if (old := self.original(element)) is element:
            return set()
        kind: type = type(element)
        if old is None:
            optional = (field for field in fields(element) if field.default is not MISSING)
            differing = {f.name for f in optional if getattr(element, f.name) != f.default}
        else:
            names, read = fields_of(kind)
            differing = set(compress(names, map(ne, read(element), read(old))))
        return differing - _NO_EDITS.get(kind, set()) - {"id", "name", "origin"}

    def removed(self) -> list[Element]:
        kept = {id(self.original(element)) for element in _elements(self.network)}
        return [element for element in self._as_read.values() if id(element) not in kept]

    def unwritten(self, lacking: Mapping[type, Collection[str]]) -> dict[str, str]:
        """Of the fields that a format is `lacking`, those that were set, each with an element."""
        return {
            name: element.label
            for element in reversed(list(_elements(self.network)))
            if (changed := self.changed(element))
            for name in sorted(changed.intersection(lacking.get(type(element), ())))
        }

    def _without_limits_of_the_study(self, network: Network) -> Network:
        """Undo what `voltage`, `rating="none"` and `hold_dispatch` do to the whole grid."""

        def undone(element: Any, *names: str) -> Any:
            old = self.original(element)
            if old is None or old is element:
                return element
            return replaced(element, **{name: getattr(old, name) for name in names})

        tables = {}
        ranges = {(b.vmin, b.vmax) for b in network.buses if not b.star and b.vmin != b.vmax}
        if len(ranges) == 1:
            tables["buses"] = [
                undone(bus, "vmin", "vmax") if bus.vmin != bus.vmax else bus
                for bus in network.buses
            ]
        if all(branch.rating == inf for branch in network.branches):
            tables["branches"] = [undone(b, "rating", "emergency_rating") for b in network.branches]
        if hold_dispatch(network).generators == network.generators:
            tables["generators"] = [
                undone(unit, "pmin", "pmax", "capability") if _is_held_or_freed(unit) else unit
                for unit in network.generators
            ]
            tables["dc_lines"] = [
                undone(link, "pmin", "pmax") if _is_held_or_freed(link) else link
                for link in network.dc_lines
            ]
        return network.replace(**tables)


def warn_of_unwritten(file: str, unwritten: Mapping[str, str]) -> None:
    if unwritten:
        listed = "; ".join(f"{name}, as of {label}" for name, label in unwritten.items())
        warnings.warn(
            f"{file} has the solved state, but its format cannot hold this: {listed}.", stacklevel=3
        )


def _is_held_or_freed(source: Generator | DcLine) -> bool:
    return source.pmin == source.pmax or (source.pmin, source.pmax) == (-inf, inf)


def _elements(network: Network) -> Iterator[Element]:
    for table in (*TABLES, "open_branches", "idle_generators"):
        yield from getattr(network, table)
