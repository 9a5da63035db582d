"""The paper's rounding: the nearest setting, unless it is predicted to break a voltage limit."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector.kkt import Sensitivities
from pyomo_imbd.subproblems.holding import pulled

# So stiff a pull holds the other variables still, yet lets one factorisation serve them all.
_STIFF = 1e8
# In steps: a value this near a setting has nothing to round.
_SETTLED = 1e-3


def sensitivity(relaxation: Relaxation) -> Floats:
    """Each variable is checked alone, to first order, with the others at their relaxed values.

    The second nearest setting is taken where it would break the watched bounds by less.
    """
    session, choices, x = relaxation.session, relaxation.choices, relaxation.optimum.point.x
    settings = relaxation.nearest()
    if not relaxation.movable.any():
        return settings
    problem = session.screen.apply(relaxation.problem)
    held = pulled(session, problem, _STIFF, np.where(relaxation.movable, relaxation.values, np.nan))
    sensitivities = Sensitivities(held, relaxation.centred)
    watched = session.program.watched if len(session.program.watched) else np.arange(len(x))
    lower, upper, now = problem.data.lower[watched], problem.data.upper[watched], x[watched]

    between = abs(settings - relaxation.values) > _SETTLED * choices.step
    for k in np.flatnonzero(relaxation.movable & between):
        session.stopper.check()
        value, available = relaxation.values[k], relaxation.available[k]
        closest = available[np.argsort(abs(available - value), kind="stable")[:2]]
        predicted = now + np.outer(closest - value, sensitivities.of(choices.columns[k])[watched])
        excess = np.maximum(lower - predicted, predicted - upper).max(axis=1, initial=0.0)
        settings[k] = closest[np.maximum(excess, 1e-6).argmin()]
    return settings
