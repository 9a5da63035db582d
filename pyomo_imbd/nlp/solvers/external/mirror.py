"""Moved; this re-export is temporary."""

from pyomo_imbd.nlp.solvers.pyomo_subproblem import PyomoSubproblem as Mirror

__all__ = ["Mirror"]
