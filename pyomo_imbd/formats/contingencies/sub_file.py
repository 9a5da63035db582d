"""Buses by area, zone, owner, number and voltage level, and the `.sub` file that names them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies.index import ElementIndex
from pyomo_imbd.formats.contingencies.statements import Statement, number, statements
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.network import Branch, Bus, DcLine
from pyomo_imbd.network.outages import Contingency, every_single_outage
from pyomo_imbd.network.outages.contingency import Added, Change, Dispatch

Buses = frozenset[int]

# Each selector's field of a bus, and whether it takes a range.
_SELECTORS = {
    **{word: (word.lower(), False) for word in ("AREA", "ZONE", "OWNER")},
    **{f"{word}S": (word.lower(), True) for word in ("AREA", "ZONE", "OWNER")},
    "BUS": ("number", False),
    "BUSES": ("number", True),
    "KV": ("base_kv", False),
    "KVRANGE": ("base_kv", True),
}
_KNOWN = "a subsystem has AREA, ZONE, OWNER, BUS or KV, their ranges, JOIN and SKIP BUS"
_SAME_KV = 1e-6
_MOST_NAMED = 12


class Subsystems:
    """`named` are those of a `.sub` file, by their names in capitals. Star points are in none.

    With `skips`, a line that names what the case lacks goes into the `notices`, and is no error.
    """

    def __init__(self, index: ElementIndex, skips: bool = False) -> None:
        self.index, self.network, self._skips = index, index.network, skips
        self.named: dict[str, Buses] = {}
        self.notices: list[str] = []

    def select(self, field: str, low: float, high: float | None = None) -> Buses:
        """A range may hold nothing, but a single area, zone, owner or bus must exist."""
        if field == "number" and high is None and low.is_integer():
            return frozenset(int(low) for _ in self.index.find("bus", (int(low),), None))
        if high is not None and high < low:
            raise InputError(f"a range goes from low to high, and not from {low:g} to {high:g}")
        values = self.network.column("buses", field)  # None becomes NaN.
        values[self.network.column("buses", "star", bool)] = np.nan
        is_in = (values >= low - _SAME_KV) & (values <= (low if high is None else high) + _SAME_KV)
        if not is_in.any() and high is None and field != "base_kv":
            known = [f"{value:.0f}" for value in np.unique(values[~np.isnan(values)])]
            listed = ", ".join(known[:_MOST_NAMED] + ["..."] * (len(known) > _MOST_NAMED))
            has = f"the case has {listed}" if known else "the case has none"
            raise InputError(f"there is no {field} {low:.15g} in service; {has}")
        return frozenset(self.network.column("buses", "number", int)[is_in].tolist())

    def take(self, words: list[str]) -> Buses:
        """The buses of the subsystem or selectors that open `words`, which are used up."""
        if words[:2] == ["ALL", "BUSES"]:
            del words[:2]
            found = frozenset(bus.number for bus in self.network.buses if not bus.star)
        elif words[:1] == ["SUBSYSTEM"] and words[1:]:
            found = self._subsystem(words[1])
            del words[:2]
        elif words and words[0] in _SELECTORS:
            found = self.select(*_take_selector(words))
        else:
            raise InputError(
                "SUBSYSTEM name, AREA n, ZONE n, OWNER n, BUS n or KV x is needed here"
            )
        if words[:1] == ["IN"] and words[1:2] in (["KV"], ["KVRANGE"]):
            del words[0]
        is_narrowed = words[:1] in (["KV"], ["KVRANGE"])
        return found & self.select(*_take_selector(words)) if is_narrowed else found

    def terminals(self, elements: tuple[Change, ...]) -> set[int]:
        """The buses that these touch, star points aside."""
        found: set[int] = set()
        for each in elements:
            if isinstance(each, Branch | DcLine):
                found.update(each.key[:2])
            elif not isinstance(each, Added | Dispatch):
                found.add(each.number if isinstance(each, Bus) else each.bus)
        return found - self._stars

    @cached_property
    def branches(self) -> list[Contingency]:
        """Each line and transformer, with a three-winding one as a whole."""
        return [c for c in every_single_outage(self.network) if isinstance(c.elements[0], Branch)]

    def has_branch(self, buses: Buses, legs: tuple[Change, ...], by_lowest: bool = False) -> bool:
        """By all its ends. With `by_lowest`, a three-winding transformer by its lowest voltage."""
        ends, network = self.terminals(legs), self.network
        if by_lowest and len(legs) > 1:
            return min(ends, key=lambda bus: network.buses[network.bus_index[bus]].base_kv) in buses
        return ends <= buses

    def has_tie(self, buses: Buses, legs: tuple[Change, ...]) -> bool:
        ends = self.terminals(legs)
        return not (ends <= buses or ends.isdisjoint(buses))

    @contextmanager
    def applying(self, statement: Statement) -> Iterator[None]:
        try:
            with statement.blamed():
                yield
        except InputError as error:
            if not self._skips:
                raise
            self.notices.append(f"Skipped: {error.path}, line {error.line}: {error.cause}.")

    def read(self, file: TextFile) -> None:
        rest = statements(file)
        for statement in rest:
            if statement.plain[:1] == ["SUBSYSTEM"]:
                if not (name := "".join(statement.plain[1:2])):
                    raise statement.error("the subsystem has no name")
                if name in self.named:
                    raise statement.error(f"there is a subsystem {name} already")
                self.named[name] = self._defined(statement, rest)
            elif not statement.is_end:
                raise statement.unknown("a .sub file has blocks from SUBSYSTEM name to END")
        if not self.named:
            raise InputError("there is no subsystem in this file", file.path)

    def _defined(self, opening: Statement, rest: Iterator[Statement]) -> Buses:
        """The union of its selectors and JOIN groups. A group has what all its fields share."""
        loose: dict[str, set[int]] = defaultdict(set)
        group, joined, skipped = loose, set[int](), set[int]()
        statement, words = opening, opening.plain[2:]
        while True:
            if not words:
                if (following := next(rest, None)) is None:
                    raise opening.error("the file is cut short: this subsystem has no END")
                statement, words = following, following.plain
            elif words[0] == "END" and group is loose:
                if "base_kv" in loose and len(loose) > 1:
                    self.notices.append(
                        f"Subsystem {opening.words[1]} has its voltage levels in the whole grid, "
                        "beside its other buses. A JOIN would give only what they share."
                    )
                return frozenset(joined.union(*loose.values()) - skipped)
            elif words[0] == "END":
                joined |= set.intersection(*group.values()) if group else set()
                group, words = loose, words[1:]
            elif words[0] == "JOIN" and group is loose:
                has_name = len(words) > 1 and words[1] not in (*_SELECTORS, "END")
                group, words = defaultdict(set), words[1 + has_name :]
            elif words[0] in _SELECTORS or words[:2] in (["SKIP", "BUS"], ["SKIP", "BUSES"]):
                words = words[1:] if (is_skip := words[0] == "SKIP") else words
                with statement.blamed():
                    field, low, high = _take_selector(words)
                chosen = skipped if is_skip else group[field]
                with self.applying(statement):
                    chosen |= self.select(field, low, high)
            elif words[0] == "SUBSYSTEM":
                raise statement.error(f"the subsystem on line {opening.line} has no END")
            else:
                raise statement.unknown(_KNOWN)

    def _subsystem(self, name: str) -> Buses:
        if name not in self.named:
            known = f"the .sub file has {', '.join(list(self.named)[:_MOST_NAMED])}"
            hint = known if self.named else "give its .sub file with --sub"
            raise InputError(f"there is no subsystem {name}; {hint}")
        if not self.named[name]:
            raise InputError(f"subsystem {name} holds no bus in service")
        return self.named[name]

    @cached_property
    def _stars(self) -> set[int]:
        return {bus.number for bus in self.network.buses if bus.star}


def _take_selector(words: list[str]) -> tuple[str, float, float | None]:
    field, is_range = _SELECTORS[words[0]]
    if len(words) < 2 + is_range:
        raise InputError(f"{words[0]} needs {'two numbers' if is_range else 'a number'}")
    low, high = number(words[1]), number(words[2]) if is_range else None
    del words[: 2 + is_range]
    return field, low, high
