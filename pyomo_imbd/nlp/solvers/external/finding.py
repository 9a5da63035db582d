"""Moved; this re-export is temporary."""

from pyomo_imbd.nlp.solvers.pyomo_solver import find_solver

__all__ = ["find_solver"]
