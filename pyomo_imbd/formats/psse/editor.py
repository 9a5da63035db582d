"""Edit a RAW file: replace fields, and add records for elements that it did not have."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, count
from math import degrees, inf
from typing import Any

from pyomo_imbd.formats.psse.layouts import MAX_BLOCKS
from pyomo_imbd.formats.psse.records import DataLine, Value, ends_section, quoted, replace, split
from pyomo_imbd.formats.psse.sections import RawFile, Record
from pyomo_imbd.network import (
    Branch,
    Bus,
    DcLine,
    FixedShunt,
    Generator,
    Load,
    Network,
    SwitchedShunt,
)

Fields = dict[str, Value]

_UNLIMITED = 99999.0
_LOAD_BUS, _GENERATOR_BUS, _REFERENCE = 1, 2, 3


class RawEditor:
    """`found` gives the row on each line, with its section and the record that it is part of."""

    def __init__(self, raw: RawFile) -> None:
        self.raw = raw
        self.found: dict[int, tuple[DataLine, str, Record]] = {
            row.line: (row, section, record)
            for section, records in raw.records.items()
            for record in records
            for row in record
        }
        self.added: dict[str, list[str]] = defaultdict(list)
        self._changes: dict[int, dict[int, Value]] = defaultdict(dict)

    def set(self, row: DataLine, **values: Value) -> None:
        """Fields that this revision does not have are skipped."""
        self._changes[row.line].update(_placed(row.layout.places, values))

    def number(self, row: DataLine, name: str) -> float:
        """A field's value as it stands after the edits, 0 by default."""
        changes = self._changes.get(row.line, {})
        return float(changes.get(row.layout.places[name], row.number(name, 0.0)))

    def add(self, section: str, kind: str, values: Mapping[str, Value]) -> None:
        """Add one line of some `kind` at the end of a section."""
        self.added[section].append(replace("", _placed(self.raw.layout(kind).places, values)))

    def lines(self) -> list[str]:
        lines = list(self.raw.text.lines)
        for number, values in self._changes.items():
            lines[number - 1] = replace(lines[number - 1], values)
        if self.added:
            for section, end in reversed(self.raw.ends.items()):
                # After an early Q, the sections that it stood for must be spelled out.
                closed = ends_section(split(self.raw.text.lines[end - 1]))
                lines[end - 1 : end - 1] = self.added.get(section, []) + ([] if closed else ["0"])
        return lines


def _placed(places: Mapping[str, int], values: Mapping[str, Value]) -> dict[int, Value]:
    return {places[name]: value for name, value in values.items() if name in places}


def add_records(editor: RawEditor, solved: Network, new: Mapping[str, list[Any]]) -> None:
    if not any(new.values()):
        return
    records = _Records(editor, solved)
    for branch in new["branches"]:
        records.branch(branch, status=1)
    for branch in new["open_branches"]:
        records.branch(branch, status=0)
    for load in chain(new["loads"], *map(_as_loads, new["dc_lines"])):
        records.at_bus("load", load, load_fields(load, records.base))
    for unit in new["generators"]:
        records.generator(unit, status=1)
    for unit in new["idle_generators"]:
        records.generator(unit, status=0)
    for shunt in new["switched_shunts"]:
        records.switched_shunt(shunt)
    for shunt in new["fixed_shunts"]:
        records.fixed_shunt(shunt)
    records.buses(new["buses"])


def load_fields(load: Load, base: float, embedded: complex = 0j) -> Fields:
    return {
        "PL": load.p * base + embedded.real,
        "QL": load.q * base + embedded.imag,
        "IP": load.p_current * base,
        "IQ": load.q_current * base,
        "YP": load.p_admittance * base,
        "YQ": -load.q_admittance * base,
    }


def _as_loads(link: DcLine) -> Iterator[Load]:
    delivered = link.p * (1 - link.loss_share) - link.loss_fixed
    yield Load(link.from_bus, link.p, -link.q_from, "DC")
    yield Load(link.to_bus, -delivered, -link.q_to, "DC")


class _Records:
    def __init__(self, editor: RawEditor, solved: Network) -> None:
        self.editor, self.solved, self.base = editor, solved, solved.base_mva
        self.bus_rows = {row.integer("I"): row for row in editor.raw.rows("bus")}
        self.generating: set[int] = set()
        # Before revision 31, a bus's own record holds the sum of its fixed shunts.
        self.on_buses: dict[int, complex] = defaultdict(complex)
        self.ids: dict[tuple[Any, ...], set[str]] = defaultdict(set)
        for section in ("load", "fixed shunt", "generator", "switched shunt"):
            for row in editor.raw.rows(section):
                self.ids[section, row.integer("I")].add(row.text("ID", "1"))
        for section in ("branch", "switching device", "transformer"):
            for row in editor.raw.rows(section):
                ends = sorted(abs(row.integer(name)) for name in "IJ")
                self.ids[("branch", *ends)].add(row.text("CKT", "1"))

    def _free_id(self, wanted: str, *place: Any) -> str:
        """The element's own id, if it fits the format's two characters and is not taken."""
        taken = self.ids[place]
        choices = chain([wanted] if 0 < len(wanted) <= 2 else [], map(str, count(1)))
        name = next(choice for choice in choices if choice not in taken)
        taken.add(name)
        return quoted(name)

    def at_bus(self, section: str, element: Any, values: Fields) -> None:
        name = self._free_id(element.id, section, element.bus)
        self.editor.add(section, section, {"I": element.bus, "ID": name, "STAT": 1, **values})

    def _vm(self, bus: int) -> float:
        return self.solved.buses[self.solved.bus_index[bus]].vm

    def generator(self, unit: Generator, status: int) -> None:
        powers = {"PG": unit.p, "QG": unit.q, "PT": unit.pmax, "PB": unit.pmin}
        powers |= {"QT": unit.qmax, "QB": unit.qmin}
        values: Fields = {
            name: min(max(power * self.base, -_UNLIMITED), _UNLIMITED)
            for name, power in powers.items()
        }
        values |= {"VS": self._vm(unit.bus), "MBASE": self.base, "STAT": status}
        self.at_bus("generator", unit, values)
        self.generating.add(unit.bus)

    def fixed_shunt(self, shunt: FixedShunt) -> None:
        if self.editor.raw.revision < 31:
            self.on_buses[shunt.bus] += complex(shunt.g, shunt.b) * self.base
        elif shunt.g or shunt.b:
            self.at_bus(
                "fixed shunt", shunt, {"GL": shunt.g * self.base, "BL": shunt.b * self.base}
            )

    def switched_shunt(self, shunt: SwitchedShunt) -> None:
        bank, vm = shunt.bank, self._vm(shunt.bus)
        blocks = [(steps, size) for steps, size in bank.blocks if steps and size]
        no_room = self.editor.raw.revision < 35 and self.ids["switched shunt", shunt.bus]
        if no_room or len(blocks) > MAX_BLOCKS:
            self.fixed_shunt(FixedShunt(shunt.bus, b=shunt.b, id=shunt.id))
            return
        values: Fields = {
            "MODSW": 0 if bank.locked else 1 + bank.continuous,
            "ADJM": int(bank.switching == "any"),
            "VSWHI": vm + 0.01,
            "VSWLO": vm - 0.01,
            "RMIDNT": "''",
            "BINIT": shunt.b * self.base,
        }
        for k, (steps, size) in enumerate(blocks, start=1):
            values |= {f"S{k}": 1, f"N{k}": steps, f"B{k}": size * self.base}
        self.at_bus("switched shunt", shunt, values)

    def branch(self, branch: Branch, status: int) -> None:
        start, end = branch.from_bus, branch.to_bus
        circuit = self._free_id(branch.id, "branch", *sorted((start, end)))
        ends: Fields = {
            "I": start,
            "J": end,
            "CKT": circuit,
            "NAME": quoted(branch.name),
            "STAT": status,
        }
        rating = branch.rating * self.base if branch.rating < inf else 0.0
        factor = branch.correction.factor(branch.ratio, branch.shift) if branch.correction else 1.0
        r, x, near, far = branch.r * factor, branch.x * factor, branch.from_shunt, branch.to_shunt
        if not branch.is_transformer:
            shunts = {"GI": near.real, "BI": near.imag, "GJ": far.real, "BJ": far.imag}
            series = {"R": r, "X": x, "B": branch.charging, "RATEA": rating}
            self.editor.add("branch", "branch", {**ends, **series, **shunts})
            return
        # A transformer's record has no charging, and a shunt on one side only.
        near += 0.5j * branch.charging / branch.ratio**2
        if status:
            self.fixed_shunt(FixedShunt(end, far.real, far.imag + branch.charging / 2))
        units = {"K": 0, "CW": 1, "CZ": 1, "CM": 1, "MAG1": near.real, "MAG2": near.imag}
        winding = {"WINDV": branch.ratio, "ANG": degrees(branch.shift), "RATEA": rating, "COD": 0}
        self.editor.add("transformer", "transformer", {**ends, **units})
        self.editor.add("transformer", "impedance", {"R1-2": r, "X1-2": x, "SBASE1-2": self.base})
        self.editor.add("transformer", "winding", winding)
        self.editor.add("transformer", "winding", {"WINDV": 1.0, "NOMV": 0.0})

    def buses(self, new: list[Bus]) -> None:
        """Last, since new generators and shunts change the records of their buses."""
        for bus in new:
            kind = _GENERATOR_BUS if bus.number in self.generating else _LOAD_BUS
            values: Fields = {"I": bus.number, "NAME": quoted(bus.name), "BASKV": bus.base_kv}
            values |= {"IDE": _REFERENCE if bus.reference else kind, "VM": bus.vm}
            values |= {"VA": degrees(bus.va), "NVHI": min(bus.vmax, _UNLIMITED), "NVLO": bus.vmin}
            groups = {"AREA": bus.area, "ZONE": bus.zone, "OWNER": bus.owner}
            values |= {name: number for name, number in groups.items() if number is not None}
            if bus.number in self.bus_rows:
                self.editor.set(self.bus_rows.pop(bus.number), **values)
            else:
                shunt = self.on_buses[bus.number]
                self.editor.add("bus", "bus", {**values, "GL": shunt.real, "BL": shunt.imag})
        rows = [self.bus_rows[number] for number in self.generating & self.bus_rows.keys()]
        promoted = {row.integer("I"): row for row in rows if row.integer("IDE", 1) == _LOAD_BUS}
        for row in promoted.values():
            self.editor.set(row, IDE=_GENERATOR_BUS)
        read = {unit.origin for unit in self.solved.generators}
        for row in self.editor.raw.rows("generator"):
            # The new type would wake a machine that its load bus kept out.
            if row.integer("I") in promoted and row.line not in read:
                self.editor.set(row, STAT=0)
        for row in self.editor.raw.rows("bus") if self.on_buses else ():
            if shunt := self.on_buses[row.integer("I")]:
                self.editor.set(
                    row,
                    GL=self.editor.number(row, "GL") + shunt.real,
                    BL=self.editor.number(row, "BL") + shunt.imag,
                )
