"""The paper's rounding: the nearest setting, unless it is predicted to break a limit."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.engine import TOLERANCE
from pyomo_imbd.homotopy.limits import Limits, bounds_of, every_limit, sensitivities_holding
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.rounding.tuning import Targets

# In steps: a value this near a setting has nothing to round.
_SETTLED = 1e-3
# Where both settings are predicted to break a limit, the farther one must do so this many times
# less. A prediction is rough, and a longer move is sure to cost more.
_FARTHER_HANDICAP = 2.5


def sensitivity(evaluator: Evaluator) -> Floats:
    """Checks every bound and every inequality of the model.

    Their room is that of the centred point, whose sensitivities these are. At the optimum
    hundreds have none, and the least move would seem to break one.
    """
    relaxation = evaluator.relaxation
    centred = relaxation.centred.point
    limits = every_limit(relaxation.problem, centred.x)
    return _rounded(relaxation, evaluator, centred, limits, _FARTHER_HANDICAP)


def try_voltage_sensitivity(evaluator: Evaluator, _: Targets) -> None:
    """Checks only the variables that are declared `RoundingChecked`, or all if none is."""
    relaxation = evaluator.relaxation
    x, checked = relaxation.optimum.point.x, evaluator.engine.program.rounding_checked
    checked = checked if len(checked) else np.arange(len(x))
    limits = bounds_of(relaxation.problem, x, checked)
    evaluator.stage2(_rounded(relaxation, evaluator, relaxation.start, limits, 1.0), failures=0)


def _rounded(
    relaxation: Relaxation, evaluator: Evaluator, at: Point, limits: Limits, handicap: float
) -> Floats:
    """Each variable is checked alone, to first order, with the others at their relaxed values.

    The second nearest setting is taken where it would break the limits `handicap` times less.
    """
    engine, choices = evaluator.engine, relaxation.choices
    settings, values = relaxation.nearest(), relaxation.values
    if not relaxation.movable.any():
        return settings
    sensitivities = sensitivities_holding(engine, relaxation.problem, at, relaxation.movable)

    between = abs(settings - values) > _SETTLED * choices.step
    for k in np.flatnonzero(relaxation.movable & between):
        engine.stopper.check()
        available, response = choices.items[k].values, sensitivities.of(choices.columns[k])
        closest = available[np.argsort(abs(available - values[k]), kind="stable")[:2]]
        predicted = limits.now + np.outer(closest - values[k], limits.slopes @ response)
        excess = np.maximum(limits.lower - predicted, predicted - limits.upper)
        nearest, second = np.fmax.reduce(excess / limits.units, axis=1, initial=TOLERANCE)
        settings[k] = closest[int(handicap * second < nearest)]
    return settings
