"""What one row of the controls table says about a device's band."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_imbd.formats.controls.cells import same
from pyomo_imbd.formats.sheet import Row
from pyomo_imbd.network import Band, Bank, Branch, Control, Network, SwitchedShunt

# How `band_on` names a flow. For a voltage it has the bus's number.
FLOWS = {"real power": "MW", "reactive power": "Mvar"}
_COLUMNS = "band_low", "band_high", "band_on"
# A voltage above this is in kV or in per cent.
_HIGHEST_VOLTAGE = 2.0


def band_unit(quantity: str, base_mva: float) -> float:
    return base_mva if quantity in FLOWS else 1.0


def with_band(
    row: Row, settings: Control | Bank | None, element: Branch | SwitchedShunt, network: Network
) -> Control | Bank | None:
    """An empty cell changes nothing, and `none` in any of the three takes the band away."""
    given = [column for column in _COLUMNS if row[column]]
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
        for k, column in enumerate(_COLUMNS[:2])
    )
    if kept and same((low, high), kept):
        low, high = kept
    elif low > high:
        raise row.error("band_low", "this is above band_high")
    elif quantity == "voltage" and not (high > 0 and low < _HIGHEST_VOLTAGE):
        raise row.error("band_low", "a voltage band is in per unit, such as 0.98 to 1.02")
    return replace(settings, band=Band(low, high, quantity, bus))


def _subject(
    row: Row, present: Band | None, element: Branch | SwitchedShunt, network: Network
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
