"""Stage II as a Pyomo model for the user: the one that a solver gets through Pyomo."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import maximize

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.homotopy.stage2 import with_residuals
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.solvers.external.mirror import Mirror
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solved import TOLERANCE


def stage2_model(program: Program, relaxation: Relaxation, settings: Floats) -> Any:
    """At `nu2` = 1 and at the rounded optimum, with the objective in the user's units and sense."""
    optimum, data = relaxation.optimum.point, relaxation.problem.data
    optimum = optimum.replace(x=optimum.x.clip(data.lower, data.upper))
    problem, point = with_residuals(program, relaxation.problem, optimum, settings)
    problem = problem.magnified(program.scale).replace(objective_weight=float(program.sign))
    with PauseGC():
        mirror = Mirror(program.model, program.factors[1])
        mirror.pose(problem, point)
        mirror.add_the_rest(program.pyomo_model)
    # A row of the settings alone is left out, but one that they break must not be lost.
    real = program.at_nu2(problem, 0.0)
    for row in np.flatnonzero(real.kept & (real.excess(program.rows(point.x)) > TOLERANCE)):
        mirror.rows[int(row)].activate()
    if program.sign < 0:
        mirror.objective.expr, mirror.objective.sense = -mirror.objective.expr, maximize
    return mirror.model
