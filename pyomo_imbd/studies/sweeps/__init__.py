"""Solve many times, over `k_adj` or over scenarios, and compare the local optima."""

from pyomo_imbd.results.comparison import Run, Sweep
from pyomo_imbd.studies.sweeps.runner import sweep

__all__ = ["Run", "Sweep", "sweep"]
