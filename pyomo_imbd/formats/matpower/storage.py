"""PowerModels' `storage` table. Its PS and QS are what a unit draws."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from math import cos, hypot, pi, sin

from pyomo_imbd.formats.matpower.case import Matrix
from pyomo_imbd.network import Cost, Generator
from pyomo_imbd.network.storage import Storage

_FIELDS = {
    "emax": "ENERGY_RATING",
    "energy": "ENERGY",
    "charge_efficiency": "CHARGE_EFFICIENCY",
    "discharge_efficiency": "DISCHARGE_EFFICIENCY",
}
_LOSSES = "R", "X", "P_LOSS", "Q_LOSS"
# A thermal rating's circle becomes a polygon inside it, which gives up at most 0.5 % of it.
_SIDES = 32


def storage_units(
    table: Matrix, base: float, buses: Container[int], dead: Container[int], cost: Cost
) -> tuple[list[Generator], list[str]]:
    """The units in service, and notices."""
    columns = {
        name: table.numbers(name, or_infinite=1 if name == "THERMAL_RATING" else 0).tolist()
        for name in table.columns
    }
    units, counts, lossy = [], Counter[int](), 0
    for row, bus in enumerate(table.bus_numbers("STORAGE_BUS").tolist()):
        cells = {name: column[row] for name, column in columns.items()}
        counts[bus] += 1
        if bus not in buses:
            raise table.error(f"there is no bus {bus}", row, "STORAGE_BUS")
        if cells["STATUS"] <= 0 or bus in dead:
            continue
        storage = Storage(
            **{f: cells[c] / (1 if "EFFICIENCY" in c else base) for f, c in _FIELDS.items()}
        )
        for name, cause in storage.faults(base):
            raise table.error(cause, row, _FIELDS[name])
        for name in ("CHARGE_RATING", "DISCHARGE_RATING", "THERMAL_RATING"):
            if cells[name] < 0:
                raise table.error(f"a rating is 0 or more, not {cells[name]:g}", row, name)
        rating = cells["THERMAL_RATING"] / base
        pmin, pmax = (
            -min(cells["CHARGE_RATING"] / base, rating),
            min(cells["DISCHARGE_RATING"] / base, rating),
        )
        qmin, qmax = -cells["QMAX"] / base, -cells["QMIN"] / base
        binds = qmin < qmax and hypot(max(-pmin, pmax), max(-qmin, qmax)) > rating
        angles = [2 * pi * (k + 0.5) / _SIDES for k in range(_SIDES * binds)]
        units.append(
            Generator(
                bus,
                pmin,
                pmax,
                qmin,
                qmax,
                cost,
                id=f"storage {counts[bus]}",
                p=-cells["PS"] / base,
                q=-cells["QS"] / base,
                capability=tuple((cos(a), sin(a), rating * cos(pi / _SIDES)) for a in angles),
                origin=("storage", row),
                responds="neither",
                storage=storage,
            )
        )
        lossy += any(cells[name] for name in _LOSSES)
    notice = f"Storage units whose r, x, p_loss and q_loss are left out: {lossy:,}."
    return units, [notice] if lossy else []
