"""Solve many times, over `k_adj`, scenarios or random starts, and compare the local optima."""

from pyomo_imbd.results.sweep import Run, Sweep
from pyomo_imbd.studies.sweeps.runner import sweep

__all__ = ["Run", "Sweep", "sweep"]
