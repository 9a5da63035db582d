"""Put a solution into the RAW file that its network came from."""

from __future__ import annotations

from collections.abc import Iterator
from math import degrees
from typing import Any

from pyomo_imbd.formats.psse import new_records
from pyomo_imbd.formats.psse.draft import Draft
from pyomo_imbd.formats.psse.held import HELD
from pyomo_imbd.formats.psse.injections import embedded_generation
from pyomo_imbd.formats.psse.sections import RawFile
from pyomo_imbd.formats.psse.set_points import SetPoints
from pyomo_imbd.formats.psse.windings import Winding
from pyomo_imbd.formats.records.fields import Row, Value
from pyomo_imbd.network import Branch, Network, State
from pyomo_imbd.network.grid import TABLES
from pyomo_imbd.network.physics import flows

# How a record of each section is switched off, where that is not by its STAT.
_OFF: dict[str, dict[str, Value]] = {
    "bus": {"IDE": 4},
    "two-terminal DC": {"MDC": 0},
    "VSC DC": {"MDC": 0},
    "FACTS": {"MODE": 0},
}


class Writer:
    """Elements are matched to records by `origin`, since the network may have been edited.

    A record whose element is gone is switched off. An element that is new, or has changed in a
    way that its record cannot hold, is left in `new` and gets a record of its own.
    """

    def __init__(self, raw: RawFile, as_read: Network, network: Network, state: State) -> None:
        self.draft = Draft(raw)
        self.as_read, self.solved = as_read, state.store_in(network)
        self.base = as_read.base_mva
        self.set_points = SetPoints(self.draft, as_read, self.solved)
        self.new: dict[str, list[Any]] = {table: [] for table in TABLES}
        self._inflows = flows(network, state).from_end * self.base
        self._rewritten = self._changed_stars()

    def write(self) -> Draft:
        self._buses()
        self._loads()
        self._shunts()
        self._generators()
        self._branches()
        for row, _, _, _ in self._matches("dc_lines"):
            self.set_points.converters(self.draft.found[row.line][2])
        new_records.add(self.draft, self.solved, self.new)
        return self.draft

    def _matches(self, table: str) -> Iterator[tuple[Row, Any, Any, int]]:
        """Each record with its element as read and as solved, and the latter's place."""
        before = {element.origin: element for element in getattr(self.as_read, table)}
        before.pop(HELD, None)
        for place, element in enumerate(getattr(self.solved, table)):
            if element.origin == HELD:
                continue
            old = before.get(element.origin) if isinstance(element.origin, int) else None
            if old is None or old.origin in self._rewritten or not _same_record(old, element):
                self.new[table].append(element)
            else:
                yield self.draft.found[old.origin][0], before.pop(old.origin), element, place
        for line in before:
            self._switch_off(line, table)

    def _switch_off(self, line: int, table: str) -> None:
        row, section, record = self.draft.found[line]
        if (section, table) == ("bus", "fixed_shunts"):
            self.draft.set(row, GL=0.0, BL=0.0)
        elif section == "switched shunt" and "STAT" not in row.layout.places:
            self.draft.set(row, MODSW=0, BINIT=0.0)
        elif (section, table) == ("FACTS", "generators") and row.integer("J", 0):
            self.draft.set(row, SHMX=0.0)
        else:
            self.draft.set(record[0], **_OFF.get(section, {"STAT": 0}))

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
        return {row.line for bus in changed for row in self.draft.found[before[bus]][2]}

    def _buses(self) -> None:
        for row, old, bus, _ in self._matches("buses"):
            if old.star:
                self.draft.set(row, VMSTAR=bus.vm, ANSTAR=degrees(bus.va))
            else:
                self.draft.set(row, VM=bus.vm, VA=degrees(bus.va))
        self.set_points.substation_nodes()

    def _loads(self) -> None:
        for row, old, load, _ in self._matches("loads"):
            if load != old:
                values = new_records.load_fields(load, self.base, embedded_generation(row))
                self.draft.set(row, **values)

    def _shunts(self) -> None:
        for row, old, shunt, _ in self._matches("fixed_shunts"):
            if shunt != old:
                self.draft.set(row, GL=shunt.g * self.base, BL=shunt.b * self.base)
        for row, old, shunt, _ in self._matches("switched_shunts"):
            if shunt.b != old.b:
                self.draft.set(row, BINIT=shunt.b * self.base)
            self.set_points.shunt(row, shunt)

    def _generators(self) -> None:
        units = [(row, unit) for row, _, unit, _ in self._matches("generators")]
        for row, unit in units:
            self.draft.set(row, PG=unit.p * self.base, QG=unit.q * self.base)
        self.set_points.generators(units)

    def _branches(self) -> None:
        base_kv = {bus.number: bus.base_kv for bus in self.as_read.buses}
        for row, old, branch, place in self._matches("branches"):
            if not old.transformer:
                continue
            if branch.ratio != old.ratio:
                first = self.draft.found[row.line][2][0]
                winding = Winding.read(first, row, old.from_bus, base_kv[old.from_bus])
                self.draft.set(row, WINDV=winding.ratio * winding.unit * branch.ratio / old.ratio)
            if branch.shift != old.shift:
                self.draft.set(row, ANG=degrees(branch.shift))
            self.set_points.transformer(row, old, complex(self._inflows[place]))


def _same_record(old: Any, new: Any) -> bool:
    return old.key == new.key and _fixed_data(old) == _fixed_data(new)


def _fixed_data(element: Any) -> tuple[Any, ...]:
    """What a branch's record keeps as it is. A line's record has no room for a ratio."""
    if not isinstance(element, Branch):
        return ()
    turns = None if element.transformer else (element.ratio, element.shift)
    shunts = element.charging, element.from_shunt, element.to_shunt
    return element.r, element.x, shunts, element.correction, turns
