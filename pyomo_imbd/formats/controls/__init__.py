"""The controls table, which adds, changes, locks, unlocks and gangs devices.

Users keep these files, so a column or spelling that is accepted once is accepted for good.
"""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import workbook
from pyomo_imbd.formats.controls.cells import (
    COLUMNS,
    FLOWS,
    FROM_FIXED,
    HIGHEST_RATIO,
    IN_PER_UNIT,
    KINDS,
    band_unit,
    read_settings,
    same,
    user_unit,
    with_band,
)
from pyomo_imbd.formats.csv_text import as_text, from_text
from pyomo_imbd.formats.files import PathLike
from pyomo_imbd.formats.sheet import Rows, Sheet, SheetRow
from pyomo_imbd.network import Bank, Branch, Control, Network, SwitchedShunt
from pyomo_imbd.network.devices import find_gangs
from pyomo_imbd.network.editing import DEVICE_FIELDS, with_notices

__all__ = ["apply_controls", "controls_csv", "controls_table"]

_HEADER = *COLUMNS, "note"
_NUMBERS = "low", "high", "setting", "band_low", "band_high"
_TEXTS = "id", "values", "blocks", "gang", "note"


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
        self.rows: dict[tuple[str, Any], SheetRow] = {}
        self.notices: list[str] = []
        self.moved = 0

    def apply(self, row: SheetRow) -> None:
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

    def _bus(self, row: SheetRow, column: str) -> int:
        bus = row.whole(column)
        if bus not in self.network.bus_index:
            raise row.error(column, f"there is no bus {bus} in service")
        return bus

    def _at(self, table: str, *buses: int) -> list[Any]:
        return self.found.get((table, frozenset(buses)), [])

    def _branches(self, row: SheetRow) -> list[Branch]:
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

    def _apply_to_shunts(self, row: SheetRow) -> None:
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

    def _edited(self, row: SheetRow, kind: str, element: Any) -> Any:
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


def controls_csv(network: Network) -> bytes:
    """A row for every device, and for each transformer or fixed shunt that could become one.

    Applied to `network` as it is, the table changes nothing.
    """
    text = io.StringIO()
    writer = csv.DictWriter(text, _HEADER)
    writer.writeheader()
    writer.writerows(_rows(network))
    return text.getvalue().encode("utf-8-sig")  # Without the mark, Excel misreads non-ASCII text.


def controls_table(network: Network, path: PathLike) -> bytes:
    """The same table for a file named `path`: a workbook if that ends in `.xlsx`."""
    if not workbook.is_workbook(path):
        return controls_csv(network)
    if not os.fspath(path).lower().endswith(".xlsx"):  # Excel would not open it.
        raise InputError("a workbook is written as .xlsx only", path)

    def cell(column: str, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return float(value) if column in _NUMBERS else from_text(value)

    rows = ([cell(column, row.get(column)) for column in _HEADER] for row in _rows(network))
    return workbook.written("controls", [_HEADER, *rows], list(map(_HEADER.index, _TEXTS)))


def _rows(network: Network) -> Iterator[dict[str, Any]]:
    def name(bus: int) -> str:
        return network.buses[network.bus_index[bus]].name

    for branch in network.branches:
        ends = name(branch.from_bus), name(branch.to_bus)
        note = as_text(branch.name or (" to ".join(ends) if all(ends) else ""))
        place = {"bus": branch.from_bus, "to_bus": branch.to_bus, "note": note}
        if branch.is_transformer:
            yield place | _device(network, "tap", branch)
        if branch.phase_shifter or branch.shift:
            yield place | _device(network, "shift", branch)
    for shunt in network.switched_shunts:
        yield {"bus": shunt.bus, "note": as_text(name(shunt.bus))} | _device(
            network, "shunt", shunt
        )
    fixed: dict[int, float] = {}
    for other in network.fixed_shunts:
        fixed[other.bus] = fixed.get(other.bus, 0.0) + other.b * network.base_mva
    switched = {shunt.key for shunt in network.switched_shunts}
    for bus, mvar in fixed.items():
        if mvar and (bus, FROM_FIXED) not in switched:
            note = f"Fixed at {mvar:g} Mvar unless blocks are given"
            yield {"kind": "shunt", "bus": bus, "id": FROM_FIXED, "note": note}


def _device(network: Network, kind: str, element: Any) -> dict[str, Any]:
    settings, prior = (getattr(element, field) for field in DEVICE_FIELDS[kind])
    unit = user_unit(kind, network.base_mva)
    cells = {"kind": kind, "id": as_text(element.id), "setting": _number(prior * unit)}
    if settings is not None:
        cells |= _bank(settings, unit) if kind == "shunt" else _control(settings, unit)
        cells |= {"locked": "yes" if settings.locked else "no", "gang": as_text(settings.gang)}
        cells |= {"max_operations": settings.max_operations}
        if band := settings.band:
            scale = band_unit(band.quantity, network.base_mva)
            ends = {"band_low": band.low, "band_high": band.high}
            cells |= {name: _number(end * scale) for name, end in ends.items() if isfinite(end)}
            cells["band_on"] = FLOWS.get(band.quantity, band.bus)
    return cells


def _control(control: Control, unit: float) -> dict[str, Any]:
    values = np.array(control.values) * unit
    cells = {"switching": "continuous"} if control.continuous else {}
    if not same(np.linspace(values[0], values[-1], len(values)), values):
        return cells | {"values": as_text(" ".join(map(_number, values)))}
    return cells | {
        "low": _number(values[0]),
        "high": _number(values[-1]),
        "positions": len(values),
    }


def _bank(bank: Bank, unit: float) -> dict[str, Any]:
    blocks = " ".join(f"{steps}x{_number(size * unit)}" for steps, size in bank.blocks)
    return {"blocks": blocks, "switching": bank.switching}


def _number(value: float) -> str:
    return f"{value + 0.0:.12g}"
