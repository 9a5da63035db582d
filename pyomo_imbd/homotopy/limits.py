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
# A choice is coarse if one step moves some quantity by this share of the range between its limits.
# On the paper's grids a tap of 33 positions moves one by 7 % at most, and one of 5 by about half.
COARSE_EFFECT = 0.1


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
    """For each of these choices, the most that one step of it alone moves a limited quantity."""
    choices, shares = engine.program.choices, _shares_of_ranges(engine, problem, point)
    sensitivities = sensitivities_holding(engine, problem, point, choices.discrete)
    effects = np.zeros(len(choices))
    for k in np.flatnonzero(which):
        engine.stopper.check()
        effects[k] = np.fmax.reduce(abs(shares @ sensitivities.of(choices.columns[k])), initial=0.0)
    return effects * choices.step


def joint_effects(engine: Engine, problem: Subproblem, point: Point, changes: Floats) -> Floats:
    """How far each limited quantity moves, where the discrete choices all change by so much."""
    choices = engine.program.choices
    sensitivities = sensitivities_holding(engine, problem, point, choices.discrete)
    forces = 2 * _STIFF * choices.discrete * changes / choices.span**2
    moved = sensitivities.under(choices.columns, forces)
    return abs(_shares_of_ranges(engine, problem, point) @ moved)


def _shares_of_ranges(engine: Engine, problem: Subproblem, point: Point) -> sparse.csr_array:
    """The slopes of each quantity between two limits, over its range, so that no unit counts.

    The choices' own bounds are left out.
    """
    limits = every_limit(problem.bounded(engine.program.choices.columns, -np.inf, np.inf), point.x)
    ranges = limits.upper - limits.lower
    rows = np.flatnonzero(np.isfinite(ranges))
    return sparse.csr_array(limits.slopes[rows].multiply(1 / ranges[rows, None]))
