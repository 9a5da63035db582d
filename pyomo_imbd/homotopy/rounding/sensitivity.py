"""The paper's rounding: the nearest setting, unless it is predicted to break a voltage limit."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.kkt import Sensitivities


def sensitivity(relaxation: Relaxation) -> Floats:
    """Each variable is checked alone, to first order, with the others at their relaxed values.

    The second nearest setting is taken where it would break the watched bounds by less.
    """
    session, choices, x = relaxation.session, relaxation.choices, relaxation.optimum.point.x
    problem = session.screen.apply(relaxation.problem)
    movable = np.flatnonzero(relaxation.movable)
    slopes = Sensitivities(problem, relaxation.centred, choices.columns[movable])
    watched = session.program.watched if len(session.program.watched) else np.arange(len(x))
    lower, upper, now = problem.data.lower[watched], problem.data.upper[watched], x[watched]

    settings = relaxation.nearest()
    for place, k in enumerate(movable):
        value, slope = relaxation.values[k], slopes.of(place)[watched]
        closest = choices.items[k].values[
            np.argsort(abs(choices.items[k].values - value), kind="stable")[:2]
        ]
        predicted = now + np.outer(closest - value, slope)
        excess = np.maximum(lower - predicted, predicted - upper).max(axis=1, initial=0.0)
        settings[k] = closest[np.maximum(excess, 1e-6).argmin()]
    return settings
