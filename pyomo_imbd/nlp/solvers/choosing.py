"""Moved; this re-export is temporary."""

from pyomo_imbd.nlp.solvers import make_solver
from pyomo_imbd.nlp.solvers.ipopt import Pounce

__all__ = ["Pounce", "make_solver"]
