"""Solve many times, over `k_adj` or over scenarios, and compare the local optima."""

from pyomo_imbd.sweeps.comparison import Run, Sweep
from pyomo_imbd.sweeps.runner import sweep

__all__ = ["Run", "Sweep", "sweep"]
