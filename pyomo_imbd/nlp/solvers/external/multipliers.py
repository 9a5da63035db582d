"""Multipliers from the KKT conditions, for a solver that does not report them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point, Subproblem

_BINDING = 1e-5
_REGULARISATION = 1e-12


def row_multipliers(problem: Subproblem, point: Point) -> Floats:
    """Those of the binding rows that best cancel the gradient in the variables off their bounds."""
    data, x, functions = problem.data, point.x, problem.functions()
    values, (lower, upper) = functions.values(x), problem.row_bounds
    rows = np.flatnonzero(problem.kept & (np.minimum(values - lower, upper - values) < _BINDING))
    inside = np.flatnonzero(np.minimum(x - data.lower, data.upper - x) >= _BINDING)
    y = np.zeros(len(values))
    if len(rows) and len(inside):
        entries = functions.jacobian(x), functions.jacobian_entries
        jacobian = sparse.csr_array(entries, problem.model.structure.shape)[rows][:, inside]
        softness = -_REGULARISATION * sparse.eye(len(rows))
        matrix = sparse.bmat([[sparse.eye(len(inside)), jacobian.T], [jacobian, softness]], "csc")
        gradient = problem.lagrangian_gradient(point.replace(y=y))[inside]
        y[rows] = spsolve(matrix, np.r_[-gradient, np.zeros(len(rows))])[len(inside) :]
    return y


def with_stand_ins_priced(problem: Subproblem, point: Point) -> Point:
    """A Pyomo solver sees a long sum in place of its stand-in, whose row then has no multiplier."""
    columns = problem.model.stand_ins
    for _ in columns:  # each pass settles one level of sums within sums
        unbalanced = problem.lagrangian_gradient(point)[columns]
        y = point.y + np.r_[np.zeros(len(point.y) - len(columns)), unbalanced]
        if np.allclose(y, point.y, rtol=1e-12, atol=0, equal_nan=True):
            break
        point = point.replace(y=y)
    return point


def bound_multipliers(problem: Subproblem, point: Point) -> tuple[Floats, Floats]:
    """What the rows' multipliers leave of the gradient: lower bounds' part, then upper bounds'."""
    slope = np.where(problem.free, problem.lagrangian_gradient(point), 0.0)
    return (
        np.where(np.isfinite(problem.data.lower), slope.clip(min=0), 0.0),
        np.where(np.isfinite(problem.data.upper), -slope.clip(max=0), 0.0),
    )
