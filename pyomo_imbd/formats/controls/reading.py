"""Applying a controls table to a network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.controls.bands import with_band
from pyomo_imbd.formats.controls.cells import (
    COLUMNS,
    FROM_FIXED,
    HIGHEST_RATIO,
    IN_PER_UNIT,
    KINDS,
    read_settings,
    same,
    user_unit,
)
from pyomo_imbd.formats.sheet import Row, Rows, Sheet
from pyomo_imbd.network import Bank, Branch, Network, SwitchedShunt
from pyomo_imbd.network.devices import find_gangs
from pyomo_imbd.network.editing import DEVICE_FIELDS, with_notices


def apply_controls(network: Network, controls: Rows) -> Network:
    sheet = Sheet(controls, "controls", COLUMNS, required=("kind", "bus"))
    editor = _Editor(network)
    for row in sheet.rows:
        editor.apply(row)
    return editor.finish(sheet.notices)


class _Editor:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.branches = {branch.key: branch for branch in network.branches}
        self.shunts = {shunt.key: shunt for shunt in network.switched_shunts}
        self.fixed_shunts = {shunt.key: shunt for shunt in network.fixed_shunts}
        self.found: dict[tuple[str, frozenset[Any]], list[Any]] = {}
        for table in "branches", "switched_shunts", "fixed_shunts":
            for element in getattr(network, table):
                self.found.setdefault((table, frozenset(element.key[:-1])), []).append(element)
        self.rows: dict[tuple[str, Any], Row] = {}
        self.notices: list[str] = []
        self.moved = 0

    def apply(self, row: Row) -> None:
        kind = row.choice("kind", KINDS, "tap, shift or shunt")
        if kind == "shunt":
            self._apply_to_shunts(row)
            return
        for branch in self._branches(row):
            present = self.branches[branch.key]
            self.branches[branch.key] = self._edited(row, kind, present)

    def finish(self, notices: list[str]) -> Network:
        if self.moved:
            notices.append(f"Present settings that the controls table changes: {self.moved:,}.")
        network = with_notices(
            self.network,
            notices + self.notices,
            branches=self.branches.values(),
            switched_shunts=self.shunts.values(),
            fixed_shunts=self.fixed_shunts.values(),
        )
        leaders: dict[str, Any] = {}
        for device in network.devices:
            if gang := device.settings.gang:
                leader = leaders.setdefault(gang, device)
                try:
                    find_gangs([leader, device])
                except InputError as error:
                    row = self.rows.get((device.kind, device.key))
                    raise (row.error("gang", error.cause) if row else error) from None
        return network

    def _bus(self, row: Row, column: str) -> int:
        bus = row.whole(column)
        if bus not in self.network.bus_index:
            raise row.error(column, f"there is no bus {bus} in service")
        return bus

    def _at(self, table: str, *buses: int) -> list[Any]:
        return self.found.get((table, frozenset(buses)), [])

    def _branches(self, row: Row) -> list[Branch]:
        start, end = self._bus(row, "bus"), self._bus(row, "to_bus")
        parallel = self._at("branches", start, end)
        if not parallel:
            raise row.error("to_bus", f"no branch is in service between buses {start} and {end}")
        chosen = row.pick(parallel)
        if not chosen:
            ids = ", ".join(branch.id for branch in parallel)
            raise row.error("id", f"the circuits in service between {start} and {end} are {ids}")
        if row["id"]:
            chosen = [branch for branch in chosen if branch.from_bus == start] or chosen
        chosen = [branch for branch in chosen if branch.is_transformer] or chosen
        for branch in chosen:
            if branch.from_bus != start:
                self.notices.append(
                    f"The controls name {branch.label} from its other end; "
                    f"its ratio and shift stay on the side of bus {branch.from_bus}."
                )
        return chosen

    def _apply_to_shunts(self, row: Row) -> None:
        bus = self._bus(row, "bus")
        if row["to_bus"]:
            raise row.error("to_bus", "a shunt has one bus only")
        existing = row.pick(self._at("switched_shunts", bus))
        for shunt in existing:
            self.shunts[shunt.key] = self._edited(row, "shunt", shunt)
        if existing:
            return
        from_fixed = row["id"].casefold() == FROM_FIXED
        if read_settings(row, "shunt", None, self.network.base_mva) is None:
            if from_fixed and not row["setting"]:
                return
            raise row.error("blocks", f"bus {bus} has no such switched shunt; blocks would add one")
        new = SwitchedShunt(bus, Bank(()), id=row["id"] or "1")
        if from_fixed:
            new = replace(new, id=FROM_FIXED, b=self._take_fixed_susceptance(bus))
        self.shunts[new.key] = self._edited(row, "shunt", new)

    def _take_fixed_susceptance(self, bus: int) -> float:
        shunts = self._at("fixed_shunts", bus)
        self.fixed_shunts.update({shunt.key: replace(shunt, b=0.0) for shunt in shunts})
        return sum((shunt.b for shunt in shunts), 0.0)

    def _edited(self, row: Row, kind: str, element: Any) -> Any:
        earlier = self.rows.setdefault((kind, element.key), row)
        if earlier is not row:
            raise row.error("id", f"{element.label} is on line {earlier.line} already")
        settings, prior = DEVICE_FIELDS[kind]
        unit = user_unit(kind, self.network.base_mva)
        control = read_settings(row, kind, getattr(element, settings), unit)
        changes: dict[str, Any] = {settings: with_band(row, control, element, self.network)}
        if row["setting"] and not same(row.number("setting") / unit, getattr(element, prior)):
            changes[prior] = row.number("setting") / unit
            self.moved += 1
            if kind == "tap" and changes[prior] <= 0:
                raise row.error("setting", "a ratio must be above 0")
            if kind == "tap" and changes[prior] >= HIGHEST_RATIO:
                raise row.error("setting", IN_PER_UNIT)
        return replace(element, **changes)
