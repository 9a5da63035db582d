"""What one row of the controls table says about a device's settings and band."""

from __future__ import annotations

import re
from dataclasses import replace
from math import degrees
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.sheet import SheetRow
from pyomo_imbd.network import Band, Bank, Branch, Control, Network, SwitchedShunt
from pyomo_imbd.network.settings import Blocks

# Each column, and its other spellings.
COLUMNS = {
    "kind": "type device",
    "bus": "from from_bus f_bus bus_number",
    "to_bus": "to t_bus",
    "id": "circuit ckt circuit_id",
    "low": "min minimum lowest",
    "high": "max maximum highest",
    "positions": "",
    "values": "",
    "blocks": "",
    "switching": "",
    "setting": "prior",
    "locked": "lock",
    "gang": "group",
    "max_operations": "max_ops",
    "band_low": "",
    "band_high": "",
    "band_on": "band_bus controlled_bus",
}
KINDS = {
    "tap taps tapchanger ltc oltc": "tap",
    "shift shifter phaseshift phaseshifter": "shift",
    "shunt switchedshunt": "shunt",
}
# The id of a switched shunt that takes the place of its bus's fixed susceptance.
FROM_FIXED = "fixed"
# As for `--taps`: a ratio this high is in per cent or in kV.
HIGHEST_RATIO = 10
IN_PER_UNIT = f"a ratio is in per unit, such as 0.9 to 1.1, and below {HIGHEST_RATIO}"

_RANGE = "low", "high", "positions"
_LOCKED = {
    "yes y true 1 10 x locked ja wahr oui vrai": True,
    "no n false 0 00 unlocked nein falsch non faux": False,
}
_SWITCHING = {"any discrete": "any", "ordered": "ordered", "continuous": "continuous"}
_TIMES = re.compile(r" ?[xX*\u00d7] ?")

# How `band_on` names a flow. For a voltage it has the bus's number.
FLOWS = {"real power": "MW", "reactive power": "Mvar"}
_BAND_COLUMNS = "band_low", "band_high", "band_on"
# A voltage above this is in kV or in per cent.
_HIGHEST_VOLTAGE = 2.0


def user_unit(kind: str, base_mva: float) -> float:
    """How many of the table's units (ratio, degrees, Mvar) make one of the network's."""
    return {"tap": 1.0, "shift": degrees(1), "shunt": base_mva}[kind]


def same(given: Any, present: Any) -> bool:
    """Whether numbers differ only by having been printed and passed through a spreadsheet."""
    return np.shape(given) == np.shape(present) and np.allclose(given, present, 1e-9, 1e-9)


def read_settings(row: SheetRow, kind: str, present: Any, unit: float) -> Control | Bank | None:
    """`present`, which may be None, with what the row changes. An empty cell changes nothing."""
    unused = "values" if kind == "shunt" else "blocks"
    if row[unused]:
        raise row.error(unused, f"this does not apply to a {kind}")
    listed = "blocks" if kind == "shunt" else "values"
    ranged = [column for column in _RANGE if row[column]]
    if row[listed] and ranged:
        raise row.error(listed, "give either this, or low, high and positions")
    switching = row["switching"] and row.choice(
        "switching", _SWITCHING, "any, ordered or continuous"
    )
    settings = present
    try:
        if kind == "shunt":
            settings = _bank(row, present, unit, switching)
        elif present or ranged or row["values"]:
            settings = _control(row, kind, present, unit, switching)
    except InputError as error:
        field = listed if row[listed] else "low" if "lowest" in error.cause else "positions"
        raise (error if error.path else row.error(field, error.cause)) from None
    changes: dict[str, Any] = {}
    if row["locked"]:
        changes["locked"] = row.choice("locked", _LOCKED, "yes or no")
    if row["gang"]:
        changes["gang"] = "" if row["gang"].casefold() == "none" else row["gang"]
    if row["max_operations"]:
        changes["max_operations"] = _max_operations(row)
    if settings is not None:
        return replace(settings, **changes) if changes else settings
    if switching or changes.get("gang") or changes.get("locked") is False or row["max_operations"]:
        raise row.error(
            "low", f"this has no settings yet: give low, high and positions, or {listed}"
        )
    return None


def _max_operations(row: SheetRow) -> int | None:
    if row["max_operations"].casefold() == "none":
        return None
    if (most := row.whole("max_operations")) < 0:
        raise row.error("max_operations", f"a count of operations cannot be {most}")
    return most


def _control(
    row: SheetRow, kind: str, present: Control | None, unit: float, switching: str
) -> Control:
    continuous = switching == "continuous" if switching else bool(present and present.continuous)
    if row["values"]:
        values = tuple(sorted(row.parse("values", word) / unit for word in _words(row["values"])))
    elif present and not any(row[column] for column in _RANGE):
        values = present.values
    else:
        low = row.number("low", present.values[0] * unit if present else None) / unit
        high = row.number("high", present.values[-1] * unit if present else None) / unit
        count = len(present.values) if present else 2 if continuous else 0
        positions = row.whole("positions") if row["positions"] or not count else count
        values = Control.evenly(low, high, positions).values
    if kind == "tap" and values and values[0] <= 0:
        raise row.error("values" if row["values"] else "low", "a ratio must be above 0")
    if (
        kind == "tap"
        and values
        and values[-1] >= HIGHEST_RATIO
        and not (present and same(values, present.values))
    ):
        raise row.error("values" if row["values"] else "high", IN_PER_UNIT)
    if present is None:
        return Control(values, continuous=continuous)
    values = present.values if same(values, present.values) else values
    return replace(present, values=values, continuous=continuous)


def _bank(row: SheetRow, present: Bank | None, unit: float, switching: Any) -> Bank | None:
    if row["blocks"]:
        blocks = tuple(_block(row, word, unit) for word in _words(row["blocks"]))
    elif any(row[column] for column in _RANGE):
        blocks = _even_blocks(row, unit, switching == "continuous")
    elif present:
        blocks = present.blocks
    else:
        return None
    if present is None:
        return Bank(blocks, switching or "any")
    blocks = present.blocks if same(blocks, present.blocks) else blocks
    return replace(present, blocks=blocks, switching=switching or present.switching)


def _words(cell: str) -> list[str]:
    words = _TIMES.sub("x", " ".join(cell.replace(";", " ").split())).split()
    return [word.rstrip(",") for word in words if word != "+"]


def _block(row: SheetRow, word: str, unit: float) -> tuple[int, float]:
    steps, times, size = word.partition("x")
    if not re.fullmatch("[0-9]{1,9}", steps) or not times:
        raise row.error("blocks", f"write each block as steps x Mvar, such as 4x5, not {word!r}")
    return int(steps), row.parse("blocks", size) / unit


def _even_blocks(row: SheetRow, unit: float, continuous: bool) -> Blocks:
    low, high = row.number("low") / unit, row.number("high") / unit
    if not low <= 0 <= high or low == high:
        raise row.error("low", "a shunt can be off, so its range must include 0")
    if continuous:
        return tuple((1, end) for end in (low, high) if end)
    steps = row.whole("positions") - 1
    reactors = steps * -low / (high - low)
    if steps < 1 or abs(reactors - round(reactors)) > 1e-6:
        raise row.error("positions", "a shunt needs two or more positions, and one of them at 0")
    size = (high - low) / steps
    blocks = (round(reactors), -size), (steps - round(reactors), size)
    return tuple(block for block in blocks if block[0])


def band_unit(quantity: str, base_mva: float) -> float:
    return base_mva if quantity in FLOWS else 1.0


def with_band(
    row: SheetRow,
    settings: Control | Bank | None,
    element: Branch | SwitchedShunt,
    network: Network,
) -> Control | Bank | None:
    """An empty cell changes nothing, and `none` in any of the three takes the band away."""
    given = [column for column in _BAND_COLUMNS if row[column]]
    if not given:
        return settings
    if settings is None:
        raise row.error(given[0], "this has no settings yet, so it cannot hold a band")
    if any(row[column].casefold() == "none" for column in given):
        return replace(settings, band=None)

    present = settings.band
    quantity, bus = _subject(row, present, element, network)
    unit = band_unit(quantity, network.base_mva)
    kept = (present.low, present.high) if present and present.quantity == quantity else None
    low, high = (
        kept[k] if kept and not row[column] else row.number(column) / unit
        for k, column in enumerate(_BAND_COLUMNS[:2])
    )
    if kept and same((low, high), kept):
        low, high = kept
    elif low > high:
        raise row.error("band_low", "this is above band_high")
    elif quantity == "voltage" and not (high > 0 and low < _HIGHEST_VOLTAGE):
        raise row.error("band_low", "a voltage band is in per unit, such as 0.98 to 1.02")
    return replace(settings, band=Band(low, high, quantity, bus))


def _subject(
    row: SheetRow, present: Band | None, element: Branch | SwitchedShunt, network: Network
) -> tuple[Any, int | None]:
    """The quantity, and for a voltage its bus."""
    if not row["band_on"]:
        if present:
            return present.quantity, present.bus
        if isinstance(element, SwitchedShunt):
            return "voltage", element.bus
        raise row.error("band_on", "give the bus whose voltage the band is for, or MW or Mvar")
    for quantity, unit in FLOWS.items():
        if row["band_on"].casefold() == unit.casefold() and isinstance(element, Branch):
            return quantity, None
    if (bus := row.whole("band_on")) not in network.bus_index:
        raise row.error("band_on", f"there is no bus {bus} in service")
    return "voltage", bus
