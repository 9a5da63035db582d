"""First-order sensitivities of a solution, from one factorisation of its KKT matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.problem import Point, Subproblem

_REGULARISATION = 1e-9


class Sensitivities:
    """How the other variables of a centred `point` answer a change in one of the `held` ones."""

    def __init__(self, problem: Subproblem, point: Point, held: Indices) -> None:
        data, x, shape = problem.data, point.x, problem.model.structure.shape
        functions = problem.functions(free=np.ones(len(x), bool))
        jacobian = sparse.csr_array((functions.jacobian(x), functions.jacobian_entries), shape)
        terms = functions.hessian(x, problem.weights(point.y))
        lower = sparse.csr_array((terms, functions.hessian_entries), (len(x), len(x)))

        # Bounds and inequalities enter as the barrier's curvature.
        rows, equal = functions.values(x), data.row_lower == data.row_upper
        room = np.minimum(rows - data.row_lower, data.row_upper - rows)
        stiffness = np.where(problem.kept & ~equal, _curvature(abs(point.y), room), 0.0)
        diagonal = _curvature(point.z_lower, x - data.lower) + _curvature(
            point.z_upper, data.upper - x
        )
        diagonal += 2 * problem.pull + _REGULARISATION - lower.diagonal()
        hessian = (
            lower + lower.T + _diagonal(diagonal) + jacobian.T @ _diagonal(stiffness) @ jacobian
        )

        equations = jacobian[np.flatnonzero(problem.kept & equal)]
        softness = _diagonal(np.full(equations.shape[0], -_REGULARISATION))
        matrix = sparse.bmat([[hessian, equations.T], [equations, softness]], format="csr")
        unknown = np.r_[problem.free, np.ones(equations.shape[0], bool)]
        unknown[held] = False
        self._size, self._unknown = len(x), np.flatnonzero(unknown)
        self._forces = sparse.csc_array(matrix[self._unknown][:, held])
        self._factors = splu(sparse.csc_matrix(matrix[self._unknown][:, self._unknown]))

    def of(self, place: int) -> Floats:
        """The derivative of every variable with respect to `held[place]`."""
        slope = np.zeros(self._size + len(self._unknown))
        slope[self._unknown] = -self._factors.solve(self._forces[:, [place]].toarray().ravel())
        return slope[: self._size]


def _curvature(multiplier: Floats, room: Floats) -> Floats:
    return multiplier / np.maximum(room, 1e-9)


def _diagonal(values: Floats) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(values, shape=(len(values), len(values))))
