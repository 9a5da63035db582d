"""Put a solution into the RAW file that its network came from."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from math import degrees, inf
from typing import Any

from pyomo_imbd.formats.psse.editor import (
    LIMITS_OF,
    RawEditor,
    add_records,
    limit_fields,
    load_fields,
)
from pyomo_imbd.formats.psse.injections import embedded_generation
from pyomo_imbd.formats.psse.records import DataLine, Value
from pyomo_imbd.formats.psse.sections import RawFile
from pyomo_imbd.formats.psse.set_points import SetPoints
from pyomo_imbd.formats.psse.stored_state import HELD
from pyomo_imbd.formats.psse.transformers import Winding
from pyomo_imbd.network import Branch, Generator, Network, State
from pyomo_imbd.network.grid import OUT_OF_SERVICE, TABLES, Kept
from pyomo_imbd.network.physics import flows

# How a record of each section is switched off, where that is not by its STAT.
_OFF: dict[str, dict[str, Value]] = {
    "bus": {"IDE": 4},
    "two-terminal DC": {"MDC": 0},
    "VSC DC": {"MDC": 0},
    "FACTS": {"MODE": 0},
}


def with_own_limits(network: Network, as_read: Network, *, is_posed: bool) -> Network:
    """The file's limits in place of those that a study lifted, or closed in on the schedule."""
    units = {unit.origin: unit for unit in as_read.generators}

    def restored(unit: Generator) -> Generator:
        if not (is_posed and isinstance(unit.origin, int) and (old := units.get(unit.origin))):
            return unit
        if (unit.pmin, unit.pmax) in ((unit.p, unit.p), (-inf, inf)):
            capability = unit.capability or old.capability
            unit = replace(unit, pmin=old.pmin, pmax=old.pmax, capability=capability)
        if (unit.qmin, unit.qmax) == (-inf, inf):
            unit = replace(unit, qmin=old.qmin, qmax=old.qmax)
        return unit

    branches = network.branches
    if all(branch.rating == inf for branch in branches):
        rated = {branch.origin: branch for branch in as_read.branches}
        branches = [
            replace(each, rating=old.rating, emergency_rating=old.emergency_rating)
            if (old := rated.get(each.origin))
            else each
            for each in branches
        ]
    generators = tuple(map(restored, network.generators))
    if branches is network.branches and generators == network.generators:
        return network
    return network.replace(generators=generators, branches=branches)


class Writer:
    """Elements are matched to records by `origin`, since the network may have been edited.

    A record whose element is gone is switched off. An element that is new, or has changed in a
    way that its record cannot hold, is left in `new` and gets a record of its own.
    """

    def __init__(
        self, raw: RawFile, as_read: Network, solved: Network, state: State, rating: str, kept: Kept
    ) -> None:
        self.editor = RawEditor(raw)
        self.as_read, self.solved, self.rating, self.kept = as_read, solved, rating, kept
        self.base = as_read.base_mva
        self.set_points = SetPoints(self.editor, as_read, self.solved, kept)
        self.new: dict[str, list[Any]] = defaultdict(list)
        self._inflows = flows(solved, state).from_end * self.base
        self._rewritten = self._changed_stars()

    def write(self) -> RawEditor:
        self._buses()
        self._loads()
        self._shunts()
        self._generators()
        self._branches()
        for row, _, _, _ in self._matches("dc_lines"):
            self.set_points.converters(self.editor.found[row.line][2])
        add_records(self.editor, self.solved, self.new)
        return self.editor

    def _matches(self, table: str) -> Iterator[tuple[DataLine, Any, Any, int]]:
        """Each record with its element as read and as solved, and the latter's place."""
        spare = OUT_OF_SERVICE.get(table, "")
        was_out = {element.origin: element for element in getattr(self.as_read, spare, ())}
        before = {element.origin: element for element in getattr(self.as_read, table)} | was_out
        before.pop(HELD, None)

        def as_read(element: Any) -> Any:
            old = before.get(element.origin) if isinstance(element.origin, int) else None
            fits = old and old.origin not in self._rewritten and _same_record(old, element)
            return old if fits else None

        for place, element in enumerate(getattr(self.solved, table)):
            if old := as_read(element):
                row, _, record = self.editor.found[old.origin]
                if old.origin in was_out:
                    self.editor.set(record[0], STAT=1)
                yield row, before.pop(old.origin), element, place
            elif element.origin != HELD:
                self.new[table].append(element)
        for element in getattr(self.solved, spare, ()):
            if not as_read(element) and element.origin != HELD:
                self.new[spare].append(element)
        for line in before:
            if line not in was_out:
                self._switch_off(line, table)

    def _limits(self, table: str, row: DataLine, old: Any, element: Any) -> None:
        if LIMITS_OF[table](old) == LIMITS_OF[table](element):
            return
        before, now = (limit_fields(each, self.base, self.rating) for each in (old, element))
        self.editor.set(row, **{name: now[name] for name in now if now[name] != before[name]})

    def _switch_off(self, line: int, table: str) -> None:
        row, section, record = self.editor.found[line]
        if (section, table) == ("bus", "fixed_shunts"):
            self.editor.set(row, GL=0.0, BL=0.0)
        elif section == "switched shunt" and "STAT" not in row.layout.places:
            self.editor.set(row, MODSW=0, BINIT=0.0)
        elif (section, table) == ("FACTS", "generators") and row.integer("J", 0):
            self.editor.set(row, SHMX=0.0)
        else:
            self.editor.set(record[0], **_OFF.get(section, {"STAT": 0}))

    def _changed_stars(self) -> set[int]:
        """The lines of three-winding transformers whose star is no longer what they describe."""
        before = {bus.number: bus.origin for bus in self.as_read.buses if bus.star}
        if not before:
            return set()

        def at_stars(network: Network) -> set[tuple[int, Any, Any]]:
            return {
                (bus, element.key, _fixed_data(element))
                for table in TABLES[1:]
                for element in getattr(network, table)
                for bus in element.key[:-1]
                if bus in before
            }

        changed = {bus for bus, _, _ in at_stars(self.as_read) ^ at_stars(self.solved)}
        return {row.line for bus in changed for row in self.editor.found[before[bus]][2]}

    def _buses(self) -> None:
        for row, old, bus, _ in self._matches("buses"):
            if old.star:
                self.editor.set(row, VMSTAR=bus.vm, ANSTAR=degrees(bus.va))
            else:
                self.editor.set(row, VM=bus.vm, VA=degrees(bus.va))
                self._limits("buses", row, old, bus)
                if bus.reference != old.reference:
                    self.editor.set(row, IDE=3 if bus.reference else 2)
        self.set_points.substation_nodes()

    def _loads(self) -> None:
        for row, old, load, _ in self._matches("loads"):
            if load is not old and load != old:
                values = load_fields(load, self.base, embedded_generation(row))
                self.editor.set(row, **values)

    def _shunts(self) -> None:
        for row, old, shunt, _ in self._matches("fixed_shunts"):
            if shunt != old:
                self.editor.set(row, GL=shunt.g * self.base, BL=shunt.b * self.base)
        for row, old, shunt, _ in self._matches("switched_shunts"):
            if shunt.b != old.b:
                self.editor.set(row, BINIT=shunt.b * self.base)
            if not self.kept.bands:
                self.set_points.shunt(row, shunt)

    def _generators(self) -> None:
        for row, old, unit, _ in self._matches("generators"):
            self.editor.set(row, PG=unit.p * self.base, QG=unit.q * self.base)
            self._limits("generators", row, old, unit)
            self.set_points.generator(row, old, unit)

    def _branches(self) -> None:
        base_kv = {bus.number: bus.base_kv for bus in self.as_read.buses}
        for row, old, branch, place in self._matches("branches"):
            self._limits("branches", row, old, branch)
            if not old.transformer:
                continue
            if branch.ratio != old.ratio:
                first = self.editor.found[row.line][2][0]
                winding = Winding.read(first, row, old.from_bus, base_kv[old.from_bus])
                self.editor.set(row, WINDV=winding.ratio * winding.unit * branch.ratio / old.ratio)
            if branch.shift != old.shift:
                self.editor.set(row, ANG=degrees(branch.shift))
            if not self.kept.bands:
                self.set_points.transformer(row, old, complex(self._inflows[place]))


def _same_record(old: Any, new: Any) -> bool:
    return old is new or (old.key == new.key and _fixed_data(old) == _fixed_data(new))


def _fixed_data(element: Any) -> tuple[Any, ...]:
    """What a branch's record keeps as it is. A line's record has no room for a ratio."""
    if not isinstance(element, Branch):
        return ()
    turns = None if element.transformer else (element.ratio, element.shift)
    shunts = element.charging, element.from_shunt, element.to_shunt
    return element.r, element.x, shunts, element.correction, turns
