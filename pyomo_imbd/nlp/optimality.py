"""How far a point is from the first-order optimality conditions, whatever the objective's scale."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.compile.model import OBJECTIVE, PENALTY
from pyomo_imbd.nlp.problem import Point, Subproblem

OPTIMALITY_TOLERANCE = 1e-4
# At a minimum without constraints every term of the gradient vanishes. This share of the slope a
# little way off then stands in for them, which locates the minimum to about 1e-8.
_NEARBY_SHARE = 1e-3
# The share of the typical force that is forgiven where no bound would ever stop a descent.
_UNBOUNDED_SHARE = 1e-3
# A variable is pressed onto a bound where the rows offset less than this share of its slope.
_PRESSED = 0.1


def optimality_error(problem: Subproblem, point: Point) -> float:
    """The largest relative KKT error: each residual as a share of the terms that it sums.

    With r = grad f + J.T @ y, and `room` the way to the bound that r pushes toward:

        error[j] = |r[j]| / (force[j] + typical / length[j]) * min(1, room[j] / length[j])
        force    = |grad f| + |J.T| @ |y|

    The last factor is complementarity, and an inequality's slack is treated in the same way. A
    broken row counts by the share of their lengths that its variables would have to move.
    `typical` is the median of force times length over the objective's variables that are at work.
    """
    x, data, free = point.x, problem.data, problem.free
    weights = problem.weights(point.y)
    values, (lower, upper) = problem.functions().values(x), problem.row_bounds
    # A row that holds and has no multiplier has no error, and most limits are such.
    matters = (weights != 0) | (problem.kept & ~(problem.excess(values) < 0))
    functions = problem.functions(matters)
    rows, columns = functions.jacobian_entries
    jacobian, of_rows = functions.jacobian(x), weights.take(rows)
    forces, extra = np.where(of_rows == 0, 0.0, of_rows * jacobian), problem.extra_gradient(x)
    residual = np.bincount(columns, forces, len(x)) + extra * free
    slope = np.bincount(columns, np.where(rows <= PENALTY, forces, 0.0), len(x)) + extra * free
    room = np.where(residual > 0, x - data.lower, data.upper - x).clip(0)
    lengths = _lengths(problem, x)

    nearby = _slope_nearby(problem, x)
    at_work = np.bincount(columns, abs(forces), len(x)) + abs(extra)
    at_work = at_work + _NEARBY_SHARE * nearby
    # A variable with a price of 0 does not count: the only forces on it may be the barrier's.
    has_slope = np.bincount(columns, (rows == OBJECTIVE) & (forces != 0), len(x)) > 0
    in_objective = has_slope | ((nearby > 0) & free)
    typical = _typical(at_work * lengths, in_objective, _is_pressed(problem, x, slope, residual))
    typical = typical or np.inf  # with no objective, every feasible point is optimal
    at_work += typical / lengths * np.where(in_objective & np.isinf(room), _UNBOUNDED_SHARE, 1.0)
    errors = np.where(room > 0, abs(residual) / at_work * np.minimum(1, room / lengths), 0.0)

    shares = np.zeros(len(weights))
    np.maximum.at(shares, rows, abs(forces) / at_work[columns])
    slack = np.where(point.y > 0, upper - values, values - lower).clip(0)
    reach = np.bincount(rows, abs(jacobian) * lengths[columns], len(weights))
    live = problem.kept & (reach > 0)
    unmet = np.maximum(shares * np.minimum(reach, slack), problem.excess(values))
    row_errors = unmet[live] / reach[live]
    return float(np.nan_to_num(np.r_[errors[free], row_errors], nan=1.0).max(initial=0.0))


def is_pressed(problem: Subproblem, point: Point) -> Mask:
    """The variables at a bound whose multiplier, and not the rows', offsets their gradient."""
    slope = problem.lagrangian_gradient(point.replace(y=0 * point.y))
    return _is_pressed(problem, point.x, slope, problem.lagrangian_gradient(point))


def _is_pressed(problem: Subproblem, x: Floats, slope: Floats, residual: Floats) -> Mask:
    data, offset = problem.data, residual - slope
    room = np.where(slope > 0, x - data.lower, data.upper - x)
    return (-offset * np.sign(slope) < _PRESSED * abs(slope)) & (
        room <= _PRESSED * _lengths(problem, x)
    )


def slopes_around(problem: Subproblem, x: Floats) -> Floats:
    """The unweighted objective's gradient a little way to one side of `x`, at it, and to the other.

    The way differs from variable to variable, or a function of their differences would not change.
    """
    data, objective = problem.data, np.arange(len(problem.kept)) == OBJECTIVE
    functions = problem.functions(objective)
    golden = np.arange(len(x)) * (5**0.5 - 1) / 2
    golden -= np.floor(golden)
    reach = np.minimum(data.upper - data.lower, 10.0) / 10 * (1 - golden / 2)
    slopes = np.zeros((3, len(x)))
    for slope, side in zip(slopes, (-1, 0, 1), strict=True):
        moved = (x + side * reach).clip(data.lower, data.upper) if side else x
        slope[:] = functions.gradient(moved, 1.0 * objective)
    return slopes


def row_factors(problem: Subproblem, x: Floats) -> Floats:
    """Factors that scale very small rows up to 1, since solvers' tolerances are absolute."""
    functions = problem.functions()
    rows, columns = functions.jacobian_entries
    reach = np.bincount(
        rows, abs(functions.jacobian(x)) * _lengths(problem, x)[columns], len(problem.kept)
    )
    bounds = np.nan_to_num(abs(np.array(problem.row_bounds)), posinf=0.0).max(axis=0)
    size = reach + bounds + abs(functions.values(x))
    return np.where(problem.kept & (size > 0) & (size < 0.1), 1 / size.clip(1e-12), 1.0)


def _lengths(problem: Subproblem, x: Floats) -> Floats:
    """Each variable's own size: at least 1, unless its range is less."""
    ranges = np.where(problem.free, problem.data.upper - problem.data.lower, 1.0)
    return np.minimum(np.maximum(abs(x), 1.0), ranges)


def _slope_nearby(problem: Subproblem, x: Floats) -> Floats:
    """The gradient's change on its gentler side, since the other may be near a pole."""
    below, here, above = slopes_around(problem, x)
    changes = np.nan_to_num(abs(np.array([below, above]) - here), nan=np.inf, posinf=np.inf)
    # At a bound there is only one side.
    cramped = np.array([x - problem.data.lower, problem.data.upper - x])
    changes[cramped < 0.01 * np.minimum(cramped.sum(axis=0), 10.0)] = np.inf
    gentler = changes.min(axis=0)
    return abs(problem.objective_weight) * np.where(np.isfinite(gentler), gentler, 0.0)


def _typical(forces: Floats, in_objective: Mask, pressed: Mask) -> float:
    for among in (in_objective & ~pressed, in_objective):
        sizes = forces[among & (forces > 0) & np.isfinite(forces)]
        if len(sizes):
            return float(np.quantile(sizes, 0.5, method="lower"))
    return 0.0
