"""Importing this module registers the solver."""

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_imbd.plugin.legacy import LegacyImbd
from pyomo_imbd.plugin.solver import Imbd

SolverFactory.register("imbd", doc="Two-stage homotopy for NLPs with discrete variables")(
    Imbd, LegacyImbd
)
