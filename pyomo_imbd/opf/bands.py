"""The bands in which devices keep a voltage or a flow."""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint, Param, Set

from pyomo_imbd.network import Network
from pyomo_imbd.network.bands import Controlled, controlled
from pyomo_imbd.opf.deformation import Deformation

# For each quantity that can have a band, its component in the model.
_QUANTITIES = {"voltage": "vm", "real power": "p_from", "reactive power": "q_from"}


def index_of(band: Controlled) -> tuple[Any, ...]:
    key = band.element.key
    return _QUANTITIES[band.quantity], *(key if isinstance(key, tuple) else [key])


def constraint_band(m: Any, network: Network, nu: Deformation, soft: bool) -> None:
    """band_low <= vm, p_from or q_from <= band_high, indexed by that name and the element's key.

    Soft bands that do not meet are broken least anywhere between them.
    """
    ends = {
        index_of(band): sorted([band.low, band.high]) if soft else [band.low, band.high]
        for band in controlled(network)
    }
    m.banded = Set(initialize=list(ends), dimen=None)
    m.band_low = Param(m.banded, initialize={k: low for k, (low, _) in ends.items()}, mutable=True)
    m.band_high = Param(m.banded, initialize={k: hi for k, (_, hi) in ends.items()}, mutable=True)
    rows = {}
    for index in ends:
        name, *key = index
        opened = nu.voltage_limits if name == "vm" else nu.limits
        low, high = opened(m.band_low[index], m.band_high[index])
        rows[index] = low, m.component(name)[tuple(key)], high
    m.band = Constraint(m.banded, rule=rows)
