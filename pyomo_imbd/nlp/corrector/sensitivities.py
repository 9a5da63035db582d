"""First-order sensitivities of a solution, from one factorisation of its KKT matrix."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.corrector.barrier import BarrierProblem
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.nlp.reduced import ReducedProblem

_DAMPINGS = (0.0, *np.logspace(-4, 8, 7))
# Negative curvature of the scaled objective that is more than a flat valley's rounding error.
_CONCAVE = 1e-3


def is_saddle(problem: Subproblem, point: Point) -> bool:
    """Whether the objective curves downward in a direction that the constraints allow."""
    barrier = BarrierProblem(ReducedProblem(problem))
    at = barrier.first_iterate(point, point.barrier or 1e-9, is_near=True)
    return barrier.factorise(at, [_CONCAVE], spare_convex=False) is None


class Sensitivities:
    """How the free variables of a point on the central path change with the objective."""

    def __init__(self, problem: Subproblem, point: Point) -> None:
        reduced = ReducedProblem(problem)
        self._size, self._columns = len(point.x), reduced.columns
        self._barrier = BarrierProblem(reduced)
        at = self._barrier.first_iterate(point, point.barrier or 1e-3, is_near=True)
        self._usable = self._barrier.factorise(at, _DAMPINGS) is not None

    def under(self, columns: Indices, forces: Floats) -> Floats:
        """Every variable's change where the objective gains  -forces @ x[columns]."""
        change, force = np.zeros((2, self._size))
        force[columns] = forces
        if self._usable:
            change[self._columns] = self._barrier.sensitivity(force[self._columns])
        return change

    def of(self, column: int) -> Floats:
        """Every variable's change for a unit change of this one."""
        change = self.under(np.array([column]), np.ones(1))
        if not change[column] > 0:
            return 1.0 * (np.arange(self._size) == column)
        return change / change[column]
