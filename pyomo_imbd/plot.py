"""Pictures of results and sweeps. Each function returns a matplotlib `Figure`."""

from pyomo_imbd.results.plots.homotopy import path
from pyomo_imbd.results.plots.network import network
from pyomo_imbd.results.plots.optima import dispatch, sweep
from pyomo_imbd.results.plots.outages import contingencies
from pyomo_imbd.results.plots.profiles import before_after, settings, voltages
from pyomo_imbd.results.plots.schedule import schedule

__all__ = [
    "before_after",
    "contingencies",
    "dispatch",
    "network",
    "path",
    "schedule",
    "settings",
    "sweep",
    "voltages",
]
