"""Put a solution into the RAW file that its network came from."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from math import degrees
from typing import Any

from pyomo_imbd.formats.psse.case import (
    ASYMMETRIC,
    NOT_SET,
    REACTIVE_FLOW,
    REAL_FLOW,
    SHUNT_HOLDS_VOLTAGE,
    VOLTAGE,
)
from pyomo_imbd.formats.psse.converters import HOLDS_AC_VOLTAGE
from pyomo_imbd.formats.psse.editor import RawEditor, add_records, load_fields
from pyomo_imbd.formats.psse.injections import embedded_generation
from pyomo_imbd.formats.psse.records import DataLine, Value
from pyomo_imbd.formats.psse.sections import RawFile, Record
from pyomo_imbd.formats.psse.stored_state import HELD
from pyomo_imbd.formats.psse.transformers import Winding
from pyomo_imbd.network import Branch, Generator, Network, State, SwitchedShunt
from pyomo_imbd.network.grid import OUT_OF_SERVICE, TABLES
from pyomo_imbd.network.physics import flows

# How a record of each section is switched off, where that is not by its STAT.
_OFF: dict[str, dict[str, Value]] = {
    "bus": {"IDE": 4},
    "two-terminal DC": {"MDC": 0},
    "VSC DC": {"MDC": 0},
    "FACTS": {"MODE": 0},
}

# A solution that is kept to a band may lie this far outside it, by the solver's tolerance.
_ON_THE_EDGE = 1e-5
_EXAMPLES = 3


class Writer:
    """Elements are matched to records by `origin`, since the network may have been edited.

    A record whose element is gone is switched off. An element that is new, or has changed in a
    way that its record cannot hold, is left in `new` and gets a record of its own.
    """

    def __init__(self, raw: RawFile, as_read: Network, network: Network, state: State) -> None:
        self.editor = RawEditor(raw)
        self.as_read, self.solved = as_read, state.store_in(network)
        self.base = as_read.base_mva
        self.set_points = SetPoints(self.editor, as_read, self.solved)
        self.new: dict[str, list[Any]] = defaultdict(list)
        self._inflows = flows(network, state).from_end * self.base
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
        self.set_points.substation_nodes()

    def _loads(self) -> None:
        for row, old, load, _ in self._matches("loads"):
            if load != old:
                values = load_fields(load, self.base, embedded_generation(row))
                self.editor.set(row, **values)

    def _shunts(self) -> None:
        for row, old, shunt, _ in self._matches("fixed_shunts"):
            if shunt != old:
                self.editor.set(row, GL=shunt.g * self.base, BL=shunt.b * self.base)
        for row, old, shunt, _ in self._matches("switched_shunts"):
            if shunt.b != old.b:
                self.editor.set(row, BINIT=shunt.b * self.base)
            self.set_points.shunt(row, shunt)

    def _generators(self) -> None:
        units = [(row, unit) for row, _, unit, _ in self._matches("generators")]
        for row, unit in units:
            self.editor.set(row, PG=unit.p * self.base, QG=unit.q * self.base)
        self.set_points.generators(units)

    def _branches(self) -> None:
        base_kv = {bus.number: bus.base_kv for bus in self.as_read.buses}
        for row, old, branch, place in self._matches("branches"):
            if not old.transformer:
                continue
            if branch.ratio != old.ratio:
                first = self.editor.found[row.line][2][0]
                winding = Winding.read(first, row, old.from_bus, base_kv[old.from_bus])
                self.editor.set(row, WINDV=winding.ratio * winding.unit * branch.ratio / old.ratio)
            if branch.shift != old.shift:
                self.editor.set(row, ANG=degrees(branch.shift))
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


class SetPoints:
    """Moves set points and bands to a solution, so that the next power flow stays there."""

    def __init__(self, editor: RawEditor, as_read: Network, solved: Network) -> None:
        self.editor = editor
        self.moved: list[str] = []
        self.before = {bus.number: bus for bus in as_read.buses}
        self.buses = {bus.number: bus for bus in solved.buses}

    def _regulated(self, row: DataLine, name: str, own: int) -> int:
        remote = abs(int(row.number(name, 0)))
        return remote if remote in self.buses else own

    def _enclose(self, row: DataLine, high: str, low: str, value: float, width: float) -> bool:
        """Whether a band had to move. It keeps its width, by default `width`, about `value`."""
        ends = row.number(low, 1 - width / 2), row.number(high, 1 + width / 2)
        if ends[0] <= value <= ends[1]:
            return False
        outside = max(ends[0] - value, value - ends[1])
        if outside <= _ON_THE_EDGE * max(1, abs(value)) and ends[0] < ends[1]:
            self.editor.set(row, **{low: min(ends[0], value), high: max(ends[1], value)})
            return False
        half = abs(ends[1] - ends[0]) / 2
        self.editor.set(row, **{high: value + half, low: value - half})
        return True

    def _note(self, row: DataLine, high: str, low: str, label: str) -> None:
        was, now = (
            f"{number(low):.4g} to {number(high):.4g}"
            for number in (lambda name: row.number(name, 1.0), partial(self.editor.number, row))
        )
        self.moved.append(f"{label}, from {was}, now {now}")

    def generators(self, units: list[tuple[DataLine, Generator]]) -> None:
        """Plants that regulated one bus together each hold their own instead.

        Tools differ in how such plants share reactive power, and no shares give opposite signs.
        """
        plants: dict[int, set[int]] = defaultdict(set)
        remotes = ["IREG" if "IREG" in row.layout.places else "REMOT" for row, _ in units]
        for (row, unit), remote in zip(units, remotes, strict=True):
            plants[self._regulated(row, remote, unit.bus)].add(unit.bus)
        # A plant that turns to its own bus shares that with whoever regulated it from afar.
        own = {bus for shared in plants.values() if len(shared) > 1 for bus in shared}
        waiting = list(own)
        while waiting:
            waiting += (others := plants[waiting.pop()] - own)
            own |= others
        for (row, unit), remote in zip(units, remotes, strict=True):
            target = self._regulated(row, remote, unit.bus)
            if unit.bus in own and target != unit.bus:
                target = unit.bus
                self.editor.set(row, **{remote: 0, "NREG": 0})
            self.editor.set(row, VS=self.buses[target].vm, VSET=self.buses[target].vm)

    def transformer(self, row: DataLine, branch: Branch, inflow: complex) -> None:
        """`branch` is as it was read. `inflow` enters the winding at its bus, in MVA."""
        code = row.integer("COD", 0)
        held = {REACTIVE_FLOW: inflow.imag, REAL_FLOW: inflow.real, ASYMMETRIC: inflow.real}
        if bus := self._regulated(row, "CONT", 0):
            held[VOLTAGE] = self.buses[bus].vm
        was_set = (row.number("VMI", NOT_SET[0]), row.number("VMA", NOT_SET[1])) != NOT_SET
        if code in held and self._enclose(row, "VMA", "VMI", held[code], 0.2) and was_set:
            self._note(row, "VMA", "VMI", branch.label)

    def shunt(self, row: DataLine, shunt: SwitchedShunt) -> None:
        mode = row.number("MODSW", 1)
        if mode in SHUNT_HOLDS_VOLTAGE:
            vm = self.buses[self._regulated(row, "SWREM", shunt.bus)].vm
            moved = self._enclose(row, "VSWHI", "VSWLO", vm, 0)
        elif moved := bool(mode) and (row.number("VSWLO", 1), row.number("VSWHI", 1)) != (0, 1):
            # Its band is a share of another device's range, all of which the optimum may use.
            self.editor.set(row, VSWHI=1.0, VSWLO=0.0)
        if moved and row.token("VSWHI"):
            self._note(row, "VSWHI", "VSWLO", shunt.label)

    def warning(self) -> str | None:
        if not self.moved:
            return None
        listed = "; ".join(self.moved[:_EXAMPLES] + ["..."] * (len(self.moved) > _EXAMPLES))
        return (
            "solved.raw moves the control bands that the solution lies outside, so that the next "
            f"power flow stays at it: {len(self.moved):,} ({listed}). "
            "--bands keeps to those that can be kept."
        )

    def converters(self, record: Record) -> None:
        for row in record[1:]:
            if "IBUS" in row.layout.places:
                if row.integer("MODE", 1) == HOLDS_AC_VOLTAGE:
                    bus = self._regulated(row, "REMOT", abs(row.integer("IBUS")))
                    self.editor.set(row, ACSET=self.buses[bus].vm)
            elif (bus := abs(row.integer("IP"))) and self.before[bus].vm > 0:
                # The same valve voltage keeps the firing angle, and so the reactive power.
                rise = self.buses[bus].vm / self.before[bus].vm
                self.editor.set(row, TAP=row.number("TAP", 1.0) * rise)

    def substation_nodes(self) -> None:
        nodes = self.editor.raw.layout("node")
        for record in self.editor.raw.records["substation"]:
            for row in record:
                if row.layout is nodes and row.token("VM") and (at := self._regulated(row, "I", 0)):
                    bus = self.buses[at]
                    self.editor.set(row, VM=bus.vm, VA=degrees(bus.va))
