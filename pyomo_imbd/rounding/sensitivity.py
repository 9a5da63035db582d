"""The paper's rounding: the nearest setting, unless it is predicted to break a limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_imbd.engine import TOLERANCE
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.corrector.sensitivities import Sensitivities
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.rounding.tuning import Targets
from pyomo_imbd.subproblems.choices import RELAXED

# So stiff a proximal term holds the other choices still, yet lets one factorisation serve all.
_STIFF = 1e8
# In steps: a value this near a setting has nothing to round.
_SETTLED = 1e-3
# Where both settings are predicted to break a limit, the farther one must do so this many times
# less. A prediction is rough, and a longer move is sure to cost more.
_FARTHER_HANDICAP = 2.5


class _Limits(NamedTuple):
    """lower <= now + slopes @ (the variables' change) <= upper,  with breaches in `units`."""

    lower: Floats
    now: Floats
    slopes: sparse.csr_array
    upper: Floats
    units: Floats | float = 1.0


def sensitivity(evaluator: Evaluator) -> Floats:
    """Checks every bound and every inequality of the model.

    Their room is that of the centred point, whose sensitivities these are. At the optimum
    hundreds have none, and the least move would seem to break one.
    """
    relaxation = evaluator.relaxation
    centred = relaxation.centred.point
    limits = _every_limit(relaxation.problem, centred.x)
    return _rounded(relaxation, evaluator, centred, limits, _FARTHER_HANDICAP)


def try_voltage_sensitivity(evaluator: Evaluator, _: Targets) -> None:
    """Checks only the variables that are declared `RoundingChecked`, or all if none is."""
    relaxation = evaluator.relaxation
    x, checked = relaxation.optimum.point.x, evaluator.engine.program.rounding_checked
    checked = checked if len(checked) else np.arange(len(x))
    limits = _bounds(relaxation.problem, x, checked)
    evaluator.stage2(_rounded(relaxation, evaluator, relaxation.start, limits, 1.0), failures=0)


def _rounded(
    relaxation: Relaxation, evaluator: Evaluator, at: Point, limits: _Limits, handicap: float
) -> Floats:
    """Each variable is checked alone, to first order, with the others at their relaxed values.

    The second nearest setting is taken where it would break the limits `handicap` times less.
    """
    engine, choices = evaluator.engine, relaxation.choices
    settings, values = relaxation.nearest(), relaxation.values
    if not relaxation.movable.any():
        return settings
    centres = np.where(relaxation.movable, values, RELAXED)
    held = choices.with_proximal_term(engine.screen.apply(relaxation.problem), _STIFF, centres)
    sensitivities = Sensitivities(held, at)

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


def _bounds(problem: Subproblem, x: Floats, columns: Indices) -> _Limits:
    slopes = sparse.csr_array(sparse.identity(len(x)))[columns]
    return _Limits(problem.data.lower[columns], x[columns], slopes, problem.data.upper[columns])


def _every_limit(problem: Subproblem, x: Floats) -> _Limits:
    """A limit with two sides is measured in its range, so that voltages compare with loadings."""
    data, (lower, upper) = problem.data, problem.row_bounds
    is_bounded = problem.free & (np.isfinite(data.lower) | np.isfinite(data.upper))
    bounds = _bounds(problem, x, np.flatnonzero(is_bounded))
    rows = problem.kept & (lower < upper)
    functions = problem.functions(rows)
    entries = functions.jacobian(x), functions.jacobian_entries
    jacobian = sparse.csr_array(entries, problem.model.structure.shape)[np.flatnonzero(rows)]
    lower, upper = np.r_[bounds.lower, lower[rows]], np.r_[bounds.upper, upper[rows]]
    now = np.r_[bounds.now, functions.values(x)[rows]]
    slopes = sparse.vstack([bounds.slopes, jacobian], "csr")
    return _Limits(lower, now, slopes, upper, np.nan_to_num(upper - lower, posinf=1.0))
