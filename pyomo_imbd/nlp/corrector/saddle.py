"""The linear system of a Newton step, factorised by QDLDL."""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.corrector import tuning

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
        self._lower = self._upper.T  # shares its numbers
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

    def estimate(self, right: Floats) -> Floats:
        """Solve with the factors alone."""
        assert self._factors is not None
        return self._factors.solve(right)

    def solve(self, right: Floats, surplus: Floats) -> Floats:
        """Solve with `surplus` taken off the diagonal, by conjugate residuals on the factors."""
        assert self._factors is not None
        upper, lower = self._upper, self._lower
        doubled = upper.data[self._diagonal] + surplus
        scale = 1 / np.sqrt(np.maximum(abs(doubled), 1.0))
        solution, left = np.zeros(len(right)), scale * right
        enough = max(tuning.REFINED * np.linalg.norm(left), 1e-13)
        earlier: list[tuple[Floats, Floats]] = []
        while len(earlier) < tuning.MOST_REFINEMENTS and np.linalg.norm(left) > enough:
            step = self._factors.solve(left / scale)
            effect = scale * (upper @ step + lower @ step - doubled * step)
            for old_step, old_effect in earlier:
                overlap = effect @ old_effect
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            size = np.linalg.norm(effect)
            if not size > 0:
                break
            earlier.append((step / size, effect / size))
            share = left @ effect / size**2
            solution, left = solution + share * step, left - share * effect
        return solution
