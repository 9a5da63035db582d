"""Where a sub-problem ended."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.problem import Point

# How far a row or a bound may be broken, in the model's own units.
TOLERANCE = 1e-6


class Solved(NamedTuple):
    """`cost` is the scaled objective less its constant. `is_optimum` says that the solve was a
    tight one of the real problem. The `optimality_error` is infinite until it has been measured.
    The `waypoint` is that of `Attempt`.
    """

    point: Point
    converged: bool
    cost: float
    violation: float
    iterations: int
    message: str
    is_optimum: bool = False
    optimality_error: float = np.inf
    waypoint: Point | None = None

    @property
    def is_feasible(self) -> bool:
        return self.converged and self.violation <= TOLERANCE
