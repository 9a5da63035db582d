"""Move set points and control bands to a solution, so that the next power flow stays there."""

from __future__ import annotations

from collections import defaultdict
from math import degrees

from pyomo_imbd.formats.psse.bands import ASYMMETRIC, REACTIVE_FLOW, REAL_FLOW, VOLTAGE
from pyomo_imbd.formats.psse.dc_lines import HOLDS_AC_VOLTAGE
from pyomo_imbd.formats.psse.draft import Draft
from pyomo_imbd.formats.psse.sections import Record
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Generator, Network

_SHUNT_HOLDS_VOLTAGE = (1, 2)


class SetPoints:
    def __init__(self, draft: Draft, as_read: Network, solved: Network) -> None:
        self.draft = draft
        self.before = {bus.number: bus for bus in as_read.buses}
        self.buses = {bus.number: bus for bus in solved.buses}

    def _regulated(self, row: Row, name: str, own: int) -> int:
        remote = abs(int(row.number(name, 0)))
        return remote if remote in self.buses else own

    def _centre(self, row: Row, high: str, low: str, value: float, width: float) -> None:
        """Keep a band's width, which is `width` by default, and put `value` in its middle."""
        half = abs(row.number(high, 1 + width / 2) - row.number(low, 1 - width / 2)) / 2
        self.draft.set(row, **{high: value + half, low: value - half})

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

    def transformer(self, row: Row, inflow: complex) -> None:
        """`inflow` enters the winding at its bus, in MVA."""
        code = row.integer("COD", 0)
        if code == VOLTAGE and (bus := self._regulated(row, "CONT", 0)):
            self._centre(row, "VMA", "VMI", self.buses[bus].vm, 0.2)
        elif code == REACTIVE_FLOW:
            self._centre(row, "VMA", "VMI", inflow.imag, 0.2)
        elif code in (REAL_FLOW, ASYMMETRIC):
            self._centre(row, "VMA", "VMI", inflow.real, 0.2)

    def shunt(self, row: Row, bus: int) -> None:
        mode = row.number("MODSW", 1)
        if mode in _SHUNT_HOLDS_VOLTAGE:
            self._centre(
                row, "VSWHI", "VSWLO", self.buses[self._regulated(row, "SWREM", bus)].vm, 0
            )
        elif mode:
            # Its band is a share of another device's range, all of which the optimum may use.
            self.draft.set(row, VSWHI=1.0, VSWLO=0.0)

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
