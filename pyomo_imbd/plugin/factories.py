"""Importing this module registers the solver, and the transformation for other solvers."""

from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core import Transformation, TransformationFactory

from pyomo_imbd.plugin.legacy import LegacyImbd
from pyomo_imbd.plugin.solver import Imbd

SolverFactory.register("imbd", doc="Two-stage homotopy for NLPs with discrete variables")(
    Imbd, LegacyImbd
)


@TransformationFactory.register("imbd.integers", doc="Write imbd's discrete values as integers")
class Integers(Transformation):
    """Other solvers see a declared variable as continuous. After this they see the true problem."""

    def _apply_to(self, model: Any) -> None:
        from pyomo_imbd.declarations.integers import add_integers

        add_integers(model)
