"""The paper's rounding: the nearest setting, unless it is predicted to break a voltage limit."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector.sensitivities import Sensitivities
from pyomo_imbd.subproblems.choices import RELAXED
from pyomo_imbd.subproblems.posing import with_proximal_term

# So stiff a proximal term holds the other choices still, yet lets one factorisation serve all.
_STIFF = 1e8
# In steps: a value this near a setting has nothing to round.
_SETTLED = 1e-3


def sensitivity(relaxation: Relaxation, evaluator: Evaluator) -> Floats:
    """Each variable is checked alone, to first order, with the others at their relaxed values.

    The second nearest setting is taken where it would break the checked bounds by less.
    """
    solver, choices, x = evaluator.solver, relaxation.choices, relaxation.optimum.point.x
    settings, values = relaxation.nearest(), relaxation.values
    if not relaxation.movable.any():
        return settings
    problem = solver.screen.apply(relaxation.problem)
    centres = np.where(relaxation.movable, values, RELAXED)
    held = with_proximal_term(choices, problem, _STIFF, centres)
    sensitivities = Sensitivities(held, relaxation.start)
    checked = solver.program.rounding_checked
    checked = checked if len(checked) else np.arange(len(x))
    lower, upper, now = problem.data.lower[checked], problem.data.upper[checked], x[checked]

    between = abs(settings - values) > _SETTLED * choices.step
    for k in np.flatnonzero(relaxation.movable & between):
        solver.stopper.check()
        available, response = choices.items[k].values, sensitivities.of(choices.columns[k])
        closest = available[np.argsort(abs(available - values[k]), kind="stable")[:2]]
        predicted = now + np.outer(closest - values[k], response[checked])
        excess = np.maximum(lower - predicted, predicted - upper).max(axis=1, initial=0.0)
        settings[k] = closest[np.maximum(excess, 1e-6).argmin()]
    return settings
