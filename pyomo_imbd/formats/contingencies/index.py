"""Find the elements that a list of contingencies names, in service or not."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import matpower
from pyomo_imbd.formats.matpower.case import Case
from pyomo_imbd.formats.psse import RawSource
from pyomo_imbd.formats.psse.sections import RawFile, parse
from pyomo_imbd.network import Branch, Load, Network
from pyomo_imbd.network.elements import Element
from pyomo_imbd.network.grid import TABLES
from pyomo_imbd.network.outages import every_single_outage
from pyomo_imbd.network.outages.contingency import Change

# A noun, and the buses in rising order.
Place = tuple[str, tuple[int, ...]]

_AT_A_BUS = {
    "generator": "generators",
    "load": "loads",
    "fixed shunt": "fixed_shunts",
    "switched shunt": "switched_shunts",
}
_LISTED = re.compile(
    r"(?:FROM\t)?(?:BUS\t)?(-?\d{1,15})(?:\tTO)?(?:\tBUS)?\t(-?\d{1,15})"
    r"(?:\tTO(?:\tBUS)?\t(\d{1,15}))?(?:(?:\tCKT)?\t([^\t]*))?",
    re.ASCII,
)
_STAR_NAME = re.compile(r"(\d+)-(\d+)-(\d+) circuit (.*)")


class Entry(NamedTuple):
    """A contingency as it was listed. `already_out` says that it names more than its `elements`.

    `fault` says why it cannot be applied.
    """

    label: str
    elements: tuple[Change, ...]
    line: int | None = None
    already_out: bool = False
    fault: InputError | None = None


class ElementIndex:
    """A network's elements by bus, id, row and label. The caller adds file and line to errors."""

    def __init__(self, network: Network) -> None:
        self.network = network

    def find(self, noun: str, buses: tuple[int, ...], id: str | None) -> list[Element]:
        """The elements with this id, or with any if it is None; none if they are already out."""
        place = noun, tuple(sorted(buses))
        wanted = None if id is None else id.strip().upper()
        found = [each for own, each in self._in_service[place] if wanted in (None, own)]
        if noun == "branch" and len(found) > 1:  # One circuit id may run each way.
            found = [min(found, key=lambda each: getattr(each, "from_bus", 0) != buses[0])]
        if found or any(wanted in (None, own) for own in self._in_file[place]):
            return found
        for bus in buses:
            if bus not in self.network.bus_index and not self._in_file["bus", (bus,)]:
                raise InputError(f"there is no bus {bus}")
        ids = sorted({own for own, _ in self._in_service[place]} | self._in_file[place])
        where = f"{'between buses' if buses[1:] else 'at bus'} {', '.join(map(str, buses))}"
        what = noun if id is None else f"{noun} with the id {id.strip()!r}"
        known = f"; the ids there are {', '.join(ids)}" if ids else ""
        raise InputError(f"there is no {what} {where}{known}")

    def circuit(self, buses: tuple[int, ...], id: str) -> tuple[list[Element], list[Element]]:
        """The parts of a line or transformer that are in service, and those that could be closed.

        A multi-section line has its sections, and the buses between them.
        """
        noun = "three-winding transformer" if buses[2:] else "branch"
        key = tuple(sorted(buses)), id.strip().upper()
        if key[1].startswith("&") and (path := self._sections.get(key)):
            places = [("branch", tuple(sorted(ends))) for ends in pairwise(path)]
            places += [("bus", (bus,)) for bus in path[1:-1]]
            closed = [each for place in places for _, each in self._in_service[place]]
            return closed, [each for place in places for each in self._open[place]]
        others = self._open[noun, tuple(sorted(buses))]
        opened: list[Element] = [each for each in others if each.id.upper() == id.strip().upper()]
        try:
            return self.find(noun, buses, id), opened
        except InputError:
            if opened:
                return [], opened
            raise

    def listed_branch(self, words: list[str]) -> list[Element]:
        """Of a line `i j circuit` in a list of branches, or `FROM BUS i TO BUS j CKT circuit`."""
        if match := _LISTED.fullmatch("\t".join(words)):
            buses = tuple(abs(int(bus)) for bus in match.groups()[:3] if bus and int(bus))
            closed, opened = self.circuit(buses, match[4] or "1")
            return closed + opened
        raise InputError("a branch is listed as its two buses and its circuit, as in 101 102 1")

    def link(self, section: str, name: str) -> list[Element]:
        """What stands for the DC line or FACTS device of this name in a section of a RAW file."""
        network, name = self.network, " ".join(name.upper().split())
        if self._raw is None:
            names = {link.id.upper(): [link] for link in network.dc_lines if section != "FACTS"}
            found: dict[str, list[Any]] = names
        else:
            parts: list[Any] = [*network.dc_lines, *network.generators, *network.branches]
            found = {
                " ".join(row.text("NAME").upper().split()): [
                    each for each in parts if each.origin == row.line
                ]
                for row in self._raw.rows(section)
            }
        if name not in found:
            known = f"; the case has {', '.join(list(found)[:10])}" if found else ""
            noun = "FACTS device" if section == "FACTS" else f"{section} line"
            raise InputError(f"there is no {noun} {name!r}{known}")
        return found[name]

    def loads_at(self, bus: int) -> list[Load]:
        return [each for _, each in self._in_service["load", (bus,)] if isinstance(each, Load)]

    def in_row(self, table: str, row: int) -> list[Element]:
        """What a row of a MATPOWER table is, counted from 1."""
        if self._matpower is None:
            raise InputError("a change table counts the rows of a MATPOWER case; this is not one")
        count = len(self._matpower.tables[table])
        if not 1 <= row <= count:
            raise InputError(f"there is no row {row} in the case's {table} table, of {count}")
        return self._by_origin.get((table, row - 1), [])

    def own(self, element: Element) -> Element:
        if (type(element), element.key) not in self._by_key:
            raise InputError(f"contingencies: the network has no {element.label} in service")
        return self._by_key[type(element), element.key]

    def labelled(self, label: str) -> tuple[Element, ...]:
        if label not in self._by_label:
            example = next(iter(self._by_label))
            raise InputError(f"contingencies: nothing has the label {label!r}; one is {example!r}")
        return self._by_label[label]

    @cached_property
    def _by_key(self) -> dict[Any, Element]:
        tables = (getattr(self.network, table) for table in TABLES)
        return {(type(each), each.key): each for table in tables for each in table}

    @cached_property
    def _by_label(self) -> dict[str, tuple[Element, ...]]:
        singles = {each.label: (each,) for each in self._by_key.values()}
        return {c.label: tuple(c.lost) for c in every_single_outage(self.network)} | singles

    @cached_property
    def _by_origin(self) -> dict[Any, list[Element]]:
        network = self.network
        rows: list[Element] = [*network.buses, *network.branches, *network.generators]
        return {each.origin: [each] for each in rows}

    @cached_property
    def _in_service(self) -> dict[Place, list[tuple[str, Element]]]:
        network = self.network
        found: dict[Place, list[tuple[str, Element]]] = defaultdict(list)
        for bus in network.buses:
            found["bus", (bus.number,)].append(("", bus))
        for noun, table in _AT_A_BUS.items():
            for each in getattr(network, table):
                found[noun, (each.bus,)].append((each.id.upper(), each))
        for branch in network.branches:
            found[self._place(branch)].append((branch.id.upper(), branch))
        return found

    @cached_property
    def _open(self) -> dict[Place, list[Branch]]:
        found: dict[Place, list[Branch]] = defaultdict(list)
        for branch in self.network.open_branches:
            found[self._place(branch)].append(branch)
        return found

    @cached_property
    def _sections(self) -> dict[tuple[tuple[int, ...], str], list[int]]:
        """The buses along each multi-section line, by its ends and its id."""
        found = {}
        for row in self._raw.rows("multi-section line") if self._raw else ():
            with suppress(InputError):
                names = "I", *(f"DUM{k}" for k in range(1, 10)), "J"
                path = [abs(bus) for name in names if (bus := row.integer(name, 0))]
                found[tuple(sorted(path[:1] + path[-1:])), row.text("ID", "&1").upper()] = path
        return found

    @cached_property
    def _raw(self) -> RawFile | None:
        source = self.network.source
        return parse(source.text) if isinstance(source, RawSource) else None

    def _place(self, branch: Branch) -> Place:
        far = self.network.buses[self.network.bus_index[branch.to_bus]]
        if far.star and (named := _STAR_NAME.fullmatch(far.name)):
            return "three-winding transformer", tuple(sorted(map(int, named.groups()[:3])))
        return "branch", tuple(sorted(branch.key[:2]))

    @cached_property
    def _in_file(self) -> dict[Place, set[str]]:
        """The ids of all that the case's file has, in service or not."""
        found: dict[Place, set[str]] = defaultdict(set)
        for noun, buses, id in (*self._raw_records(), *self._matpower_rows()):
            found[noun, tuple(sorted(buses))].add(id.upper())
        return found

    def _raw_records(self) -> Iterator[tuple[str, list[int], str]]:
        if (raw := self._raw) is None:
            return
        for section in ("bus", *_AT_A_BUS, "branch", "switching device", "transformer"):
            for row in raw.rows(section):
                with suppress(InputError):  # The case's reader passes over some broken records.
                    if section == "bus" or section in _AT_A_BUS:
                        yield section, [abs(row.integer("I"))], row.text("ID", "1")
                    else:
                        buses = [abs(bus) for name in "IJK" if (bus := row.integer(name, 0))]
                        noun = "three-winding transformer" if buses[2:] else "branch"
                        yield noun, buses, row.text("CKT", "1")

    def _matpower_rows(self) -> Iterator[tuple[str, list[int], str]]:
        if self._matpower is None:
            return
        for noun, table, names in (
            ("bus", "bus", ["BUS_I"]),
            ("generator", "gen", ["GEN_BUS"]),
            ("branch", "branch", ["F_BUS", "T_BUS"]),
        ):
            columns = (self._matpower.tables[table].bus_numbers(name).tolist() for name in names)
            for buses, count in Counter(zip(*columns, strict=True)).items():
                yield from ((noun, list(buses), str(k + 1)) for k in range(count))

    @cached_property
    def _matpower(self) -> Case | None:
        source = self.network.source
        return source.case() if isinstance(source, matpower.MatpowerSource) else None
