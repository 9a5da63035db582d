"""A problem's limits to first order, and how they respond to each setting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_imbd.engine import Engine
from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.corrector.sensitivities import Sensitivities
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.choices import RELAXED

# So stiff a proximal term holds a choice still, yet lets one factorisation serve all.
_STIFF = 1e8


class Limits(NamedTuple):
    """lower <= now + slopes @ (the variables' change) <= upper,  with breaches in `units`."""

    lower: Floats
    now: Floats
    slopes: sparse.csr_array
    upper: Floats
    units: Floats | float = 1.0


def bounds_of(problem: Subproblem, x: Floats, columns: Indices) -> Limits:
    slopes = sparse.csr_array(sparse.identity(len(x)))[columns]
    return Limits(problem.data.lower[columns], x[columns], slopes, problem.data.upper[columns])


def every_limit(problem: Subproblem, x: Floats) -> Limits:
    """A limit with two sides is measured in its range, so that voltages compare with loadings."""
    data, (lower, upper) = problem.data, problem.row_bounds
    is_bounded = problem.free & (np.isfinite(data.lower) | np.isfinite(data.upper))
    bounds = bounds_of(problem, x, np.flatnonzero(is_bounded))
    rows = problem.kept & (lower < upper)
    functions = problem.functions(rows)
    entries = functions.jacobian(x), functions.jacobian_entries
    jacobian = sparse.csr_array(entries, problem.model.structure.shape)[np.flatnonzero(rows)]
    lower, upper = np.r_[bounds.lower, lower[rows]], np.r_[bounds.upper, upper[rows]]
    now = np.r_[bounds.now, functions.values(x)[rows]]
    slopes = sparse.vstack([bounds.slopes, jacobian], "csr")
    return Limits(lower, now, slopes, upper, np.nan_to_num(upper - lower, posinf=1.0))


def sensitivities_holding(
    engine: Engine, problem: Subproblem, point: Point, held: Mask
) -> Sensitivities:
    """At a point of `problem`, where no `held` choice follows another's change."""
    choices = engine.program.choices
    centres = np.where(held, choices.at(point), RELAXED)
    stiff = choices.with_proximal_term(engine.screen.apply(problem), _STIFF, centres)
    return Sensitivities(stiff, point)


def step_effects(engine: Engine, problem: Subproblem, point: Point, which: Mask) -> Floats:
    """For each of these choices, the most that one step of it alone moves a limited quantity.

    It is a share of that quantity's range, so it has no unit, and only limits with two sides count.
    """
    choices = engine.program.choices
    limits = every_limit(problem.bounded(choices.columns, -np.inf, np.inf), point.x)
    sensitivities = sensitivities_holding(engine, problem, point, choices.discrete)
    effects = np.zeros(len(choices))
    for k in np.flatnonzero(which):
        engine.stopper.check()
        changes = limits.slopes @ sensitivities.of(choices.columns[k])
        effects[k] = np.fmax.reduce(abs(changes) / (limits.upper - limits.lower), initial=0.0)
    return effects * choices.step
