"""Move a written case's set points and bands to its solution."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import partial
from math import degrees

import numpy as np

from pyomo_imbd.formats.psse.case import (
    ASYMMETRIC,
    NOT_SET,
    REACTIVE_FLOW,
    REAL_FLOW,
    SHUNT_HOLDS_VOLTAGE,
    VOLTAGE,
)
from pyomo_imbd.formats.psse.converters import HOLDS_AC_VOLTAGE
from pyomo_imbd.formats.psse.editor import RawEditor
from pyomo_imbd.formats.psse.records import DataLine
from pyomo_imbd.formats.psse.sections import Record
from pyomo_imbd.network import Branch, Generator, Network, SwitchedShunt
from pyomo_imbd.network.elements import replaced
from pyomo_imbd.network.grid import Kept, connected_components

# A solution that is kept to a band may lie this far outside it, by the solver's tolerance.
_ON_THE_EDGE = 1e-5
_EXAMPLES = 3
# In per unit: a smaller reactive output has no sign. An RMPCT of 0 would be read as 100.
_NEXT_TO_NOTHING = 1e-7


def _shared_groups(network: Network) -> list[list[int]]:
    """The places of the units in each group of plants that hold one voltage together."""
    tie, at = network.column("branches", "is_tie", bool), network.bus_index
    ends = [network.places("branches", end)[tie].tolist() for end in ("from_bus", "to_bus")]
    units = [(k, unit) for k, unit in enumerate(network.generators) if unit.voltage_set_point]
    for _, unit in units:
        ends[0].append(at[unit.bus])
        ends[1].append(at.get(unit.regulated_bus or unit.bus, at[unit.bus]))
    group, members = connected_components(len(at), *ends), defaultdict(list)
    for k, unit in units:
        members[group[at[unit.bus]]].append(k)
    return [ks for ks in members.values() if len({network.generators[k].bus for k in ks}) > 1]


def _holding_present(unit: Generator, solved: Network) -> Generator:
    held = solved.bus_index.get(unit.regulated_bus or unit.bus, solved.bus_index[unit.bus])
    return replaced(unit, voltage_set_point=solved.buses[held].vm)


def with_set_points_moved(solved: Network) -> Network:
    """Its power flow is the state that it stores, and after an outage its plants act as in the
    analysis of that state.
    """
    units = [
        _holding_present(unit, solved) if unit.voltage_set_point else unit
        for unit in solved.generators
    ]
    for k in (k for group in _shared_groups(solved) for k in group):
        units[k] = replace(units[k], reactive_offset=units[k].q)
    return solved.replace(generators=units)


def without_offsets(solved: Network) -> Network:
    """The same state by what a RAW file can say: shares in proportion to the plants' outputs.

    No shares give outputs of opposite signs, so such plants each hold their own bus.
    """
    units = list(solved.generators)
    if not any(unit.reactive_offset for unit in units):
        return solved
    for group in _shared_groups(solved):
        if not any(units[k].reactive_offset for k in group):
            continue
        plants: dict[int, float] = defaultdict(float)
        for k in group:
            plants[units[k].bus] += units[k].q
        outputs = np.array(list(plants.values()))
        is_opposed = outputs.min() < -_NEXT_TO_NOTHING and outputs.max() > _NEXT_TO_NOTHING
        total = abs(outputs).clip(_NEXT_TO_NOTHING).sum()
        for k in group:
            if is_opposed:
                units[k] = _holding_present(replace(units[k], regulated_bus=None), solved)
            else:
                share = max(abs(plants[units[k].bus]), _NEXT_TO_NOTHING) / total
                units[k] = replace(units[k], reactive_share=float(share))
    return solved.replace(generators=units)


class SetPoints:
    """Moves set points and bands to a solution, so that the next power flow stays there."""

    def __init__(self, editor: RawEditor, as_read: Network, solved: Network, kept: Kept) -> None:
        self.editor, self.kept = editor, kept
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

    def generator(self, row: DataLine, old: Generator, unit: Generator) -> None:
        if unit.reactive_share != old.reactive_share:
            self.editor.set(row, RMPCT=100 * unit.reactive_share)
        held = unit.regulated_bus if unit.regulated_bus in self.buses else unit.bus
        is_same = (unit.voltage_set_point, unit.regulated_bus) == (
            old.voltage_set_point,
            old.regulated_bus,
        )
        if self.kept.set_points and is_same:
            return
        remote = "IREG" if "IREG" in row.layout.places else "REMOT"
        if self._regulated(row, remote, unit.bus) != held:
            self.editor.set(row, **{remote: 0 if held == unit.bus else held or 0, "NREG": 0})
        set_point = unit.voltage_set_point or self.buses[held or unit.bus].vm
        self.editor.set(row, VS=set_point, VSET=set_point)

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
            "--bands keeps to those that can be kept, and --keep-bands writes them unchanged."
        )

    def converters(self, record: Record) -> None:
        for row in record[1:]:
            if "IBUS" in row.layout.places:
                if row.integer("MODE", 1) == HOLDS_AC_VOLTAGE and not self.kept.set_points:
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
