"""Move set points and control bands to a solution, so that the next power flow stays there."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from math import degrees

from pyomo_imbd.formats.psse.bands import (
    ASYMMETRIC,
    NOT_SET,
    REACTIVE_FLOW,
    REAL_FLOW,
    SHUNT_HOLDS_VOLTAGE,
    VOLTAGE,
)
from pyomo_imbd.formats.psse.dc_lines import HOLDS_AC_VOLTAGE
from pyomo_imbd.formats.psse.draft import Draft
from pyomo_imbd.formats.psse.sections import Record
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Branch, Generator, Network, SwitchedShunt

# A solution that is kept to a band may lie this far outside it, by the solver's tolerance.
_ON_THE_EDGE = 1e-5
_EXAMPLES = 3


class SetPoints:
    def __init__(self, draft: Draft, as_read: Network, solved: Network) -> None:
        self.draft = draft
        self.moved: list[str] = []
        self.before = {bus.number: bus for bus in as_read.buses}
        self.buses = {bus.number: bus for bus in solved.buses}

    def _regulated(self, row: Row, name: str, own: int) -> int:
        remote = abs(int(row.number(name, 0)))
        return remote if remote in self.buses else own

    def _enclose(self, row: Row, high: str, low: str, value: float, width: float) -> bool:
        """Whether a band had to move. It keeps its width, by default `width`, about `value`."""
        ends = row.number(low, 1 - width / 2), row.number(high, 1 + width / 2)
        if ends[0] <= value <= ends[1]:
            return False
        outside = max(ends[0] - value, value - ends[1])
        if outside <= _ON_THE_EDGE * max(1, abs(value)) and ends[0] < ends[1]:
            self.draft.set(row, **{low: min(ends[0], value), high: max(ends[1], value)})
            return False
        half = abs(ends[1] - ends[0]) / 2
        self.draft.set(row, **{high: value + half, low: value - half})
        return True

    def _note(self, row: Row, high: str, low: str, label: str) -> None:
        was, now = (
            f"{number(low):.4g} to {number(high):.4g}"
            for number in (lambda name: row.number(name, 1.0), partial(self.draft.number, row))
        )
        self.moved.append(f"{label}, from {was}, now {now}")

    def generators(self, units: list[tuple[Row, Generator]]) -> None:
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
                self.draft.set(row, **{remote: 0, "NREG": 0})
            self.draft.set(row, VS=self.buses[target].vm, VSET=self.buses[target].vm)

    def transformer(self, row: Row, branch: Branch, inflow: complex) -> None:
        """`branch` is as it was read. `inflow` enters the winding at its bus, in MVA."""
        code = row.integer("COD", 0)
        held = {REACTIVE_FLOW: inflow.imag, REAL_FLOW: inflow.real, ASYMMETRIC: inflow.real}
        if bus := self._regulated(row, "CONT", 0):
            held[VOLTAGE] = self.buses[bus].vm
        was_set = (row.number("VMI", NOT_SET[0]), row.number("VMA", NOT_SET[1])) != NOT_SET
        if code in held and self._enclose(row, "VMA", "VMI", held[code], 0.2) and was_set:
            self._note(row, "VMA", "VMI", branch.label)

    def shunt(self, row: Row, shunt: SwitchedShunt) -> None:
        mode = row.number("MODSW", 1)
        if mode in SHUNT_HOLDS_VOLTAGE:
            vm = self.buses[self._regulated(row, "SWREM", shunt.bus)].vm
            moved = self._enclose(row, "VSWHI", "VSWLO", vm, 0)
        elif moved := bool(mode) and (row.number("VSWLO", 1), row.number("VSWHI", 1)) != (0, 1):
            # Its band is a share of another device's range, all of which the optimum may use.
            self.draft.set(row, VSWHI=1.0, VSWLO=0.0)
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
                    self.draft.set(row, ACSET=self.buses[bus].vm)
            elif (bus := abs(row.integer("IP"))) and self.before[bus].vm > 0:
                # The same valve voltage keeps the firing angle, and so the reactive power.
                rise = self.buses[bus].vm / self.before[bus].vm
                self.draft.set(row, TAP=row.number("TAP", 1.0) * rise)

    def substation_nodes(self) -> None:
        nodes = self.draft.raw.layout("node")
        for record in self.draft.raw.records["substation"]:
            for row in record:
                if row.layout is nodes and row.token("VM") and (at := self._regulated(row, "I", 0)):
                    bus = self.buses[at]
                    self.draft.set(row, VM=bus.vm, VA=degrees(bus.va))
