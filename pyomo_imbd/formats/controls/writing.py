"""A network's devices as a controls table to start from."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator
from math import isfinite
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import workbook
from pyomo_imbd.formats.controls.bands import FLOWS, band_unit
from pyomo_imbd.formats.controls.cells import COLUMNS, FROM_FIXED, same, user_unit
from pyomo_imbd.formats.csv_text import as_text, from_text
from pyomo_imbd.formats.files import PathLike
from pyomo_imbd.network import Bank, Control, Network
from pyomo_imbd.network.editing import DEVICE_FIELDS

_HEADER = *COLUMNS, "note"
_NUMBERS = "low", "high", "setting", "band_low", "band_high"
_TEXTS = "id", "values", "blocks", "gang", "note"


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
