"""An operating point of a `Network`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.network.devices import Device
from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.settings import Floats

# Each array of a state, and the table and field where a network stores it.
_STORED = {
    "vm": ("buses", "vm"),
    "va": ("buses", "va"),
    "pg": ("generators", "p"),
    "qg": ("generators", "q"),
    "tap": ("branches", "ratio"),
    "shift": ("branches", "shift"),
    "shunt": ("switched_shunts", "b"),
    "dc_p": ("dc_lines", "p"),
    "dc_q_from": ("dc_lines", "q_from"),
    "dc_q_to": ("dc_lines", "q_to"),
}


@dataclass(frozen=True, eq=False)
class State:
    """Arrays in the order of the network's tables; `tap` and `shift` cover every branch.

    Voltages do not tell what a tie carries, so `tie_flow` does, for each tie in turn. Where it
    is None, the ties carry whatever balances their buses best.
    """

    vm: Floats
    va: Floats
    pg: Floats
    qg: Floats
    tap: Floats
    shift: Floats
    shunt: Floats
    dc_p: Floats
    dc_q_from: Floats
    dc_q_to: Floats
    tie_flow: NDArray[np.complex128] | None = None

    @staticmethod
    def stored_in(network: Network) -> State:
        arrays: dict[str, Any] = {name: network.column(*at) for name, at in _STORED.items()}
        return State(**arrays)

    @staticmethod
    def tables() -> dict[str, str]:
        """The network's table that each array follows."""
        return {name: table for name, (table, _) in _STORED.items()}

    def setting(self, device: Device) -> float:
        return float(getattr(self, device.kind)[device.index])

    def store_in(self, network: Network) -> Network:
        """A copy of `network` whose elements hold this state."""
        tables = {}
        for table in {table for table, _ in _STORED.values()}:
            columns = {
                field: getattr(self, name).tolist()
                for name, (owner, field) in _STORED.items()
                if owner == table
            }
            tables[table] = [
                replace(element, **{field: values[k] for field, values in columns.items()})
                for k, element in enumerate(getattr(network, table))
            ]
        return network.replace(**tables)
