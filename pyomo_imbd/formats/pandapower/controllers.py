"""The voltage bands of a net's discrete tap and shunt controllers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.pandapower.records import Net
from pyomo_imbd.network import Band


def bands(net: Net) -> dict[tuple[str, int], Band]:
    """By the table and index of the element that is controlled."""
    found: dict[tuple[str, int], Band] = {}
    for record in net.records("controller"):
        try:
            own = dict(_bands_of(net, record.cells.get("object")))
        except (InputError, KeyError, TypeError, ValueError):
            own = {}
        found |= {key: band for key, band in own.items() if band.bus in net.buses}
        net.counts["Controllers, which are not run"] += 1
        net.counts["Controllers whose voltage band is read"] += bool(own)
    return found


def _bands_of(net: Net, controller: Any) -> Iterator[tuple[tuple[str, int], Band]]:
    def each(*names: str) -> Iterator[tuple[Any, ...]]:
        """One controller may run several elements, with a value for each or one for all."""
        columns = (np.atleast_1d(getattr(controller, name)) for name in names)
        return zip(*(column.tolist() for column in np.broadcast_arrays(*columns)), strict=True)

    if all(hasattr(controller, name) for name in ("vm_lower_pu", "element_index", "side")):
        names = "element", "element_index", "side", "vm_lower_pu", "vm_upper_pu"
        for table, index, side, low, high in each(*names):
            bus = int(net.net[table].loc[index, f"{side}_bus"])
            yield (table, index), Band(low, high, "voltage", bus)
    elif all(hasattr(controller, name) for name in ("shunt_index", "controlled_bus", "vm_set_pu")):
        for index, bus, target, tol in each("shunt_index", "controlled_bus", "vm_set_pu", "tol"):
            yield ("shunt", index), Band(target - tol, target + tol, "voltage", int(bus))
