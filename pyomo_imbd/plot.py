"""Pictures of results and sweeps. Each function returns a matplotlib `Figure`."""

from pyomo_imbd.results.plots.homotopy import dispatch, path, sweep
from pyomo_imbd.results.plots.limits import before_after, contingencies, settings, voltages
from pyomo_imbd.results.plots.network import network
from pyomo_imbd.results.plots.schedule import schedule
from pyomo_imbd.results.plots.switching import switching

__all__ = [
    "before_after",
    "contingencies",
    "dispatch",
    "network",
    "path",
    "schedule",
    "settings",
    "sweep",
    "switching",
    "voltages",
]
