"""The linear system of a Newton step, factorised by QDLDL."""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from pyomo_imbd.nlp.arrays import Floats, Indices

Entries = tuple[Indices, Indices]


class SaddleSystem:
    """The matrix [[H + diag(a), J.T], [J, -diag(b)]] on a fixed pattern.

    QDLDL does not pivot, which is why it is quick; small positive `a` and `b` keep it stable.
    """

    def __init__(self, hessian: Entries, jacobian: Entries, shape: tuple[int, int]) -> None:
        self._rows, columns = shape
        size = self._rows + columns
        diagonal = np.arange(size)
        first = np.r_[hessian[1], jacobian[1], diagonal]
        second = np.r_[hessian[0], jacobian[0] + columns, diagonal]
        keys, self._places = np.unique(second * size + first, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._upper = sparse.csc_matrix((np.zeros(len(keys)), keys % size, starts), (size, size))
        self._diagonal = self._places[-size:]
        self._factors: qdldl.Solver | None = None

    def factorise(self, hessian: Floats, jacobian: Floats, a: Floats, b: Floats) -> bool:
        """Whether the matrix has the inertia of a minimum."""
        self._upper.data[:] = np.bincount(self._places, np.concatenate([hessian, jacobian, a, -b]))
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        pivots = self._factors.factors()[1]
        return bool((pivots < 0).sum() == self._rows and (pivots > 0).sum() == len(a))

    def solve(self, right: Floats, surplus: Floats) -> Floats:
        """Solve with `surplus` taken off the diagonal, by refining for as long as that helps."""
        assert self._factors is not None
        upper, doubled = self._upper, self._upper.data[self._diagonal] + surplus
        scale = 1 / np.sqrt(np.maximum(abs(doubled), 1.0))

        def residual(solution: Floats) -> tuple[Floats, float]:
            left = right - upper @ solution - upper.T @ solution + doubled * solution
            return left, float(abs(scale * left).max())

        solution = self._factors.solve(right)
        left, error = residual(solution)
        enough = max(1e-7 * abs(scale * right).max(), 1e-12)
        for _ in range(8):
            if not error > enough:
                break
            better = solution + self._factors.solve(left)
            left, new_error = residual(better)
            if new_error < error:
                solution = better
            if not new_error < 0.7 * error:
                break
            error = new_error
        return np.asarray(solution)
