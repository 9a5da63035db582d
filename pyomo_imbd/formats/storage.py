"""The storage table, which adds batteries to a case."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.sheet import Rows, Sheet, SheetRow
from pyomo_imbd.network import Generator, Network, Polynomial
from pyomo_imbd.network.editing import with_notices
from pyomo_imbd.network.storage import Storage

# Each column, and its other spellings.
_COLUMNS = {
    "bus": "bus_number storage_bus",
    "id": "unit",
    "power_mw": "power mw p_mw discharge_mw discharge_rating max_p_mw",
    "charge_mw": "charge_rating",
    "capacity_mwh": "capacity mwh energy_mwh energy_rating max_e_mwh max_mwh",
    "min_mwh": "min_e_mwh min_energy_mwh",
    "initial_mwh": "initial start_mwh initial_energy initial_energy_mwh",
    "soc": "soc_percent state_of_charge initial_soc",
    "efficiency": "efficiency_percent",
    "charge_efficiency": "charging_efficiency",
    "discharge_efficiency": "discharging_efficiency",
    "round_trip_efficiency": "round_trip",
    "mvar": "q_mvar max_q_mvar",
}
_SHARES = "soc", "efficiency", "charge_efficiency", "discharge_efficiency", "round_trip_efficiency"
_OTHER_UNIT = re.compile(
    r"(?<![a-z])([kg](wh?|var?)|wh?|ah|p\.?u|h|hours)(?![a-z])|%|cent|‰", re.IGNORECASE
)


class _StorageSheet(Sheet):
    def check_unit(self, column: str, heading: str) -> None:
        if column not in _SHARES and _OTHER_UNIT.search(heading):
            raise InputError("the units are MW, MWh and Mvar")


class StorageTable:
    """Read once, and then added to the network of each period."""

    def __init__(self, table: Rows) -> None:
        required = "bus", "power_mw", "capacity_mwh"
        self._sheet = _StorageSheet(table, "storage", _COLUMNS, required)
        if not self._sheet.rows:
            raise InputError("the table has no storage units", self._sheet.path)

    def added_to(self, network: Network) -> Network:
        """A row with the bus and id of a storage unit in the case replaces that unit."""
        units, listed = {unit.key: unit for unit in network.generators}, set[tuple[int, str]]()
        for row in self._sheet.rows:
            if (bus := row.whole("bus")) not in network.bus_index:
                raise row.error("bus", f"there is no bus {bus} in service")
            numbered = (f"storage {k}" for k in range(1, len(units) + 2))
            key = bus, row["id"] or next(name for name in numbered if (bus, name) not in units)
            if key in listed or (key in units and units[key].storage is None):
                raise row.error("id", f"bus {bus} has another unit with the id {key[1]}")
            listed.add(key)
            unit = _unit(row, key, network)
            units[key] = replace(unit, origin=units[key].origin) if key in units else unit
        return with_notices(network, self._sheet.notices, generators=list(units.values()))


def _unit(row: SheetRow, key: tuple[int, str], network: Network) -> Generator:
    base = network.base_mva

    def size(column: str, default: float | None = None) -> float:
        if (number := row.number(column, default)) < 0:
            raise row.error(column, f"this must be 0 or more, not {row[column]}")
        return number

    power, capacity, least = size("power_mw"), size("capacity_mwh"), size("min_mwh", 0.0)
    columns = {
        "emin": "min_mwh",
        "energy": _one_of(row, ["initial_mwh", "soc"]),
        **{
            name: _one_of(row, [name, "efficiency", "round_trip_efficiency"])
            for name in ("charge_efficiency", "discharge_efficiency")
        },
    }

    def efficiency(name: str) -> float:
        share = row.share(columns[name], 1.0)
        return share**0.5 if columns[name] == "round_trip_efficiency" and 0 < share <= 1 else share

    held = capacity * row.share("soc") if row["soc"] else row.number("initial_mwh", least)
    efficiencies = map(efficiency, ("charge_efficiency", "discharge_efficiency"))
    storage = Storage(capacity / base, held / base, least / base, *efficiencies)
    for name, cause in storage.faults(base):
        raise row.error(columns.get(name), cause)
    # Where all power costs the same for want of prices, so does this, and the losses are least.
    cost = Polynomial((0.0, base) if network.has_stand_in_costs else ())
    limits = -size("charge_mw", power), power, -size("mvar", 0.0), size("mvar", 0.0)
    pmin, pmax, qmin, qmax = (limit / base for limit in limits)
    return Generator(
        key[0], pmin, pmax, qmin, qmax, cost, key[1], responds="neither", storage=storage
    )


def _one_of(row: SheetRow, columns: Sequence[str]) -> str:
    """The one that is filled in, or else the first."""
    given = [column for column in columns if row[column]]
    if len(given) > 1:
        raise row.error(given[1], f"give only one of {given[0]} and {given[1]}")
    return (given or columns)[0]
