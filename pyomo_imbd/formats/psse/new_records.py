"""Records for elements that the RAW file did not have."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, count
from math import degrees, inf
from typing import Any

from pyomo_imbd.formats.psse.draft import Draft
from pyomo_imbd.formats.psse.layouts import MAX_BLOCKS
from pyomo_imbd.formats.records.fields import Value, quoted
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


def add(draft: Draft, solved: Network, new: Mapping[str, list[Any]]) -> None:
    if not any(new.values()):
        return
    records = _Records(draft, solved)
    for branch in new["branches"]:
        records.branch(branch)
    for load in chain(new["loads"], *map(_as_loads, new["dc_lines"])):
        records.at_bus("load", load, load_fields(load, records.base))
    for unit in new["generators"]:
        records.generator(unit)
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
    def __init__(self, draft: Draft, solved: Network) -> None:
        self.draft, self.solved, self.base = draft, solved, solved.base_mva
        self.bus_rows = {row.integer("I"): row for row in draft.raw.rows("bus")}
        self.generating: set[int] = set()
        # Before revision 31, a bus's own record holds the sum of its fixed shunts.
        self.on_buses: dict[int, complex] = defaultdict(complex)
        self.ids: dict[tuple[Any, ...], set[str]] = defaultdict(set)
        for section in ("load", "fixed shunt", "generator", "switched shunt"):
            for row in draft.raw.rows(section):
                self.ids[section, row.integer("I")].add(row.text("ID", "1"))
        for section in ("branch", "switching device", "transformer"):
            for row in draft.raw.rows(section):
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
        self.draft.add(section, section, {"I": element.bus, "ID": name, "STAT": 1, **values})

    def _vm(self, bus: int) -> float:
        return self.solved.buses[self.solved.bus_index[bus]].vm

    def generator(self, unit: Generator) -> None:
        powers = {"PG": unit.p, "QG": unit.q, "PT": unit.pmax, "PB": unit.pmin}
        powers |= {"QT": unit.qmax, "QB": unit.qmin}
        values: Fields = {
            name: min(max(power * self.base, -_UNLIMITED), _UNLIMITED)
            for name, power in powers.items()
        }
        self.at_bus("generator", unit, {**values, "VS": self._vm(unit.bus), "MBASE": self.base})
        self.generating.add(unit.bus)

    def fixed_shunt(self, shunt: FixedShunt) -> None:
        if self.draft.raw.revision < 31:
            self.on_buses[shunt.bus] += complex(shunt.g, shunt.b) * self.base
        elif shunt.g or shunt.b:
            self.at_bus(
                "fixed shunt", shunt, {"GL": shunt.g * self.base, "BL": shunt.b * self.base}
            )

    def switched_shunt(self, shunt: SwitchedShunt) -> None:
        bank, vm = shunt.bank, self._vm(shunt.bus)
        blocks = [(steps, size) for steps, size in bank.blocks if steps and size]
        no_room = self.draft.raw.revision < 35 and self.ids["switched shunt", shunt.bus]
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

    def branch(self, branch: Branch) -> None:
        start, end = branch.from_bus, branch.to_bus
        circuit = self._free_id(branch.id, "branch", *sorted((start, end)))
        ends: Fields = {
            "I": start,
            "J": end,
            "CKT": circuit,
            "NAME": quoted(branch.name),
            "STAT": 1,
        }
        rating = branch.rating * self.base if branch.rating < inf else 0.0
        factor = branch.correction.factor(branch.ratio, branch.shift) if branch.correction else 1.0
        r, x, near, far = branch.r * factor, branch.x * factor, branch.from_shunt, branch.to_shunt
        if not branch.is_transformer:
            shunts = {"GI": near.real, "BI": near.imag, "GJ": far.real, "BJ": far.imag}
            series = {"R": r, "X": x, "B": branch.charging, "RATEA": rating}
            self.draft.add("branch", "branch", {**ends, **series, **shunts})
            return
        # A transformer's record has no charging, and a shunt on one side only.
        near += 0.5j * branch.charging / branch.ratio**2
        self.fixed_shunt(FixedShunt(end, far.real, far.imag + branch.charging / 2))
        units = {"K": 0, "CW": 1, "CZ": 1, "CM": 1, "MAG1": near.real, "MAG2": near.imag}
        winding = {"WINDV": branch.ratio, "ANG": degrees(branch.shift), "RATEA": rating, "COD": 0}
        self.draft.add("transformer", "transformer", {**ends, **units})
        self.draft.add("transformer", "impedance", {"R1-2": r, "X1-2": x, "SBASE1-2": self.base})
        self.draft.add("transformer", "winding", winding)
        self.draft.add("transformer", "winding", {"WINDV": 1.0, "NOMV": 0.0})

    def buses(self, new: list[Bus]) -> None:
        """Last, since new generators and shunts change the records of their buses."""
        for bus in new:
            kind = _GENERATOR_BUS if bus.number in self.generating else _LOAD_BUS
            values: Fields = {"I": bus.number, "NAME": quoted(bus.name), "BASKV": bus.base_kv}
            values |= {"IDE": _REFERENCE if bus.reference else kind, "VM": bus.vm}
            values |= {"VA": degrees(bus.va), "NVHI": min(bus.vmax, _UNLIMITED), "NVLO": bus.vmin}
            if bus.number in self.bus_rows:
                self.draft.set(self.bus_rows.pop(bus.number), **values)
            else:
                shunt = self.on_buses[bus.number]
                self.draft.add("bus", "bus", {**values, "GL": shunt.real, "BL": shunt.imag})
        rows = [self.bus_rows[number] for number in self.generating & self.bus_rows.keys()]
        promoted = {row.integer("I"): row for row in rows if row.integer("IDE", 1) == _LOAD_BUS}
        for row in promoted.values():
            self.draft.set(row, IDE=_GENERATOR_BUS)
        read = {unit.origin for unit in self.solved.generators}
        for row in self.draft.raw.rows("generator"):
            # The new type would wake a machine that its load bus kept out.
            if row.integer("I") in promoted and row.line not in read:
                self.draft.set(row, STAT=0)
        for row in self.draft.raw.rows("bus") if self.on_buses else ():
            if shunt := self.on_buses[row.integer("I")]:
                self.draft.set(
                    row,
                    GL=self.draft.number(row, "GL") + shunt.real,
                    BL=self.draft.number(row, "BL") + shunt.imag,
                )
