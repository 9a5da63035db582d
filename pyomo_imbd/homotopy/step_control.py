"""Walk a homotopy factor from 1 to 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyomo_imbd.engine import Solved
from pyomo_imbd.nlp.problem import Point

# A sub-problem of so few iterations was easy, and the next step is this much longer.
_EASY_ITERATIONS, _GROWTH = 6, 1.5
# More than a halving, since a failure costs many iterations.
_SHRINKING = 2.5


class StepControl(NamedTuple):
    """A walk is given up after more than `failures` failed steps, each of `effort` iterations at
    most. With a `schedule`, it steps from each of those values to the next.
    """

    first_step: float
    failures: int
    effort: int
    schedule: Sequence[float] | None = None


def walk(
    advance: Callable[[Point, float, float], Solved], start: Point, control: StepControl
) -> tuple[Point, float]:
    """The last point that was reached, and its `nu`: 0 unless the walk was given up.

    `advance(point, its nu, the next nu)` solves one sub-problem. The step grows after an easy
    solve; after a failure it is tried again from the same point, shorter.
    """
    point, nu, failures = start, 1.0, control.failures
    for stop in (*map(float, control.schedule or ()), 0.0):
        step = 1.0 if control.schedule else control.first_step
        while nu > stop and failures >= 0:
            target = stop if nu - stop < 1.2 * step else round(nu - step, 12)
            solved = advance(point, nu, target)
            if solved.converged:
                point, nu = solved.point, target
                step *= _GROWTH if solved.iterations <= _EASY_ITERATIONS else 1.0
            else:
                step, failures = (nu - target) / _SHRINKING, failures - 1
    return point, nu
