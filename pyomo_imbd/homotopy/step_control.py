"""Walk a homotopy factor from 1 to 0."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.subproblems.solved import Solved

# A sub-problem of so few iterations was easy, and the next step is this much longer.
_EASY_ITERATIONS, _GROWTH = 6, 1.5
# More than a halving, since a failure costs many iterations.
_SHRINKING = 2.5


def walk(
    advance: Callable[[Point, float, float], Solved], start: Point, step: float, failures: int
) -> tuple[Point, float]:
    """The last point that was reached, and its `nu`: 0 unless more than `failures` steps failed.

    `advance(point, its nu, the next nu)` solves one sub-problem. The step grows after an easy
    solve; after a failure it is tried again from the same point, shorter.
    """
    point, nu = start, 1.0
    while nu > 0 and failures >= 0:
        target = 0.0 if nu < 1.2 * step else round(nu - step, 12)
        solved = advance(point, nu, target)
        if solved.converged:
            point, nu = solved.point, target
            step *= _GROWTH if solved.iterations <= _EASY_ITERATIONS else 1.0
        else:
            step, failures = (nu - target) / _SHRINKING, failures - 1
    return point, nu
