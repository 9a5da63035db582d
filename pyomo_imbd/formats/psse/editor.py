"""Edit a RAW file: replace fields, and add records for elements that it did not have."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, count
from math import degrees, inf
from operator import attrgetter
from typing import Any

import numpy as np

from pyomo_imbd.formats.psse.case import NOT_SET, REAL_FLOW, VOLTAGE
from pyomo_imbd.formats.psse.injections import RESPONSES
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
    """`found` gives the row on each line, with its section and the record that it is part of.

    `keys` has the written key of each added element, by its class and its own key.
    """

    def __init__(self, raw: RawFile) -> None:
        self.raw = raw
        self.found: dict[int, tuple[DataLine, str, Record]] = {
            row.line: (row, section, record)
            for section, records in raw.records.items()
            for record in records
            for row in record
        }
        self.added: dict[str, list[str]] = defaultdict(list)
        self.keys: dict[tuple[type, Any], Any] = {}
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


# What `limit_fields` reads of the elements of each table.
LIMITS_OF = {
    "buses": attrgetter("vmin", "vmax", "emergency_vmin", "emergency_vmax"),
    "branches": attrgetter("rating", "emergency_rating"),
    "generators": attrgetter("pmin", "pmax", "qmin", "qmax", "responds"),
}


def limit_fields(element: Bus | Branch | Generator, base: float, rating: str = "A") -> Fields:
    if isinstance(element, Generator):
        limits = {"PT": element.pmax, "PB": element.pmin, "QT": element.qmax, "QB": element.qmin}
        values: Fields = {name: _finite(limit * base) for name, limit in limits.items()}
        return values | {"BASLOD": RESPONSES.index(element.responds)}
    if isinstance(element, Branch):
        ratings = {"RATEC": element.emergency_rating or inf, f"RATE{rating}": element.rating}
        return {name: limit * base if limit < inf else 0.0 for name, limit in ratings.items()}
    low, high = element.emergency_vmin, element.emergency_vmax
    return {
        "NVHI": _finite(element.vmax),
        "NVLO": _finite(element.vmin),
        "EVHI": _finite(element.vmax if high is None else high),
        "EVLO": _finite(element.vmin if low is None else low),
    }


def _finite(limit: float) -> float:
    return min(max(limit, -_UNLIMITED), _UNLIMITED)


def _control_fields(branch: Branch, base: float) -> Fields:
    """A record has room for one control, with evenly spaced positions."""
    control, is_tap = branch.tap_changer or branch.phase_shifter, branch.tap_changer is not None
    if control is None or (control.continuous and is_tap) or len(control.values) < 2:
        return {"COD": 0}
    values, band = np.array(control.values) if is_tap else np.degrees(control.values), control.band
    if np.ptp(np.diff(values)) > 1e-9:
        return {"COD": 0}
    fields: Fields = {
        "COD": (VOLTAGE if is_tap else REAL_FLOW) * (-1 if control.locked else 1),
        "RMI": float(values[0]),
        "RMA": float(values[-1]),
        "NTP": 0 if control.continuous else len(values),
        "VMI": NOT_SET[0],
        "VMA": NOT_SET[1],
    }
    if band and band.quantity == ("voltage" if is_tap else "real power"):
        scale = 1.0 if is_tap else base
        fields |= {"CONT": band.bus or 0, "VMI": band.low * scale, "VMA": band.high * scale}
    return fields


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

    def _free_id(self, element: Any, *place: Any) -> str:
        """The element's own id, if it fits the format's two characters and is not taken."""
        wanted, taken = element.id, self.ids[place]
        choices = chain([wanted] if 0 < len(wanted) <= 2 else [], map(str, count(1)))
        name = next(choice for choice in choices if choice not in taken)
        taken.add(name)
        self.editor.keys[type(element), element.key] = *element.key[:-1], name
        return quoted(name)

    def at_bus(self, section: str, element: Any, values: Fields) -> None:
        name = self._free_id(element, section, element.bus)
        self.editor.add(section, section, {"I": element.bus, "ID": name, "STAT": 1, **values})

    def _vm(self, bus: int) -> float:
        return self.solved.buses[self.solved.bus_index[bus]].vm

    def generator(self, unit: Generator, status: int) -> None:
        values = limit_fields(unit, self.base) | {
            "PG": unit.p * self.base,
            "QG": unit.q * self.base,
        }
        values |= {
            "VS": unit.voltage_set_point or self._vm(unit.bus),
            "IREG": unit.regulated_bus or 0,
        }
        values |= {"RMPCT": 100 * unit.reactive_share, "MBASE": self.base, "STAT": status}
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
        bank, band = shunt.bank, shunt.bank.band
        blocks = [(steps, size) for steps, size in bank.blocks if steps and size]
        no_room = self.editor.raw.revision < 35 and self.ids["switched shunt", shunt.bus]
        if no_room or len(blocks) > MAX_BLOCKS:
            self.fixed_shunt(FixedShunt(shunt.bus, b=shunt.b, id=shunt.id))
            return
        values: Fields = {
            "MODSW": 0 if bank.locked else 1 + bank.continuous,
            "ADJM": int(bank.switching == "any"),
            "VSWHI": band.high if band else NOT_SET[1],
            "VSWLO": band.low if band else NOT_SET[0],
            "SWREM": band.bus or 0 if band else 0,
            "RMIDNT": "''",
            "BINIT": shunt.b * self.base,
        }
        for k, (steps, size) in enumerate(blocks, start=1):
            values |= {f"S{k}": 1, f"N{k}": steps, f"B{k}": size * self.base}
        self.at_bus("switched shunt", shunt, values)

    def branch(self, branch: Branch, status: int) -> None:
        start, end = branch.from_bus, branch.to_bus
        circuit = self._free_id(branch, "branch", *sorted((start, end)))
        ends: Fields = {
            "I": start,
            "J": end,
            "CKT": circuit,
            "NAME": quoted(branch.name),
            "STAT": status,
        }
        ratings = limit_fields(branch, self.base)
        factor = branch.correction.factor(branch.ratio, branch.shift) if branch.correction else 1.0
        r, x, near, far = branch.r * factor, branch.x * factor, branch.from_shunt, branch.to_shunt
        if not branch.is_transformer:
            shunts = {"GI": near.real, "BI": near.imag, "GJ": far.real, "BJ": far.imag}
            series = {"R": r, "X": x, "B": branch.charging, **ratings}
            self.editor.add("branch", "branch", {**ends, **series, **shunts})
            return
        # A transformer's record has no charging, and a shunt on one side only.
        near += 0.5j * branch.charging / branch.ratio**2
        if status:
            self.fixed_shunt(FixedShunt(end, far.real, far.imag + branch.charging / 2))
        units = {"K": 0, "CW": 1, "CZ": 1, "CM": 1, "MAG1": near.real, "MAG2": near.imag}
        winding = {"WINDV": branch.ratio, "ANG": degrees(branch.shift), **ratings}
        winding |= _control_fields(branch, self.base)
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
            values |= {"VA": degrees(bus.va), **limit_fields(bus, self.base)}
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
