"""Typed, immutable grid data in per unit, and the equations that verify a solution."""

from pyomo_imbd.network.costs import Cost, Piecewise, Polynomial
from pyomo_imbd.network.devices import Device
from pyomo_imbd.network.elements import (
    Branch,
    Bus,
    Correction,
    DcLine,
    FixedShunt,
    Generator,
    Load,
    SwitchedShunt,
)
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.settings import Band, Bank, Control
from pyomo_imbd.network.storage import Storage
from pyomo_imbd.network.summary import as_html

# Given here, since the summary needs the equations, and they need the class.
Network._repr_html_ = as_html  # type: ignore[attr-defined]

__all__ = [
    "Band",
    "Bank",
    "Branch",
    "Bus",
    "Control",
    "Correction",
    "Cost",
    "DcLine",
    "Device",
    "FixedShunt",
    "Generator",
    "Load",
    "Network",
    "Piecewise",
    "Polynomial",
    "State",
    "Storage",
    "SwitchedShunt",
]
