"""Walk a homotopy factor from 1 to 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple

from pyomo_imbd.common.steps import Step
from pyomo_imbd.engine import Path, Solved
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.problem import Point

# A sub-problem of so few iterations was easy, and the next step is this much longer.
_EASY_ITERATIONS, _GROWTH = 6, 1.5
# More than a halving, since a failure costs many iterations.
_SHRINKING = 2.5
# A user's step control may fail this often: enough to halve a step down to a millionth.
_USERS_FAILURES = 20
# Below this a factor counts as 0, which repeated halving or subtraction would never give.
_NEGLIGIBLE = 1e-6

Advance = Callable[[Point, float, float], Solved]


class StepControl(NamedTuple):
    """A walk is given up after more than `failures` failed steps, each of `effort` iterations at
    most. With a `schedule`, it steps from each of those values to the next, or to where that
    function says.
    """

    first_step: float
    failures: int
    effort: int
    schedule: Sequence[float] | Callable[[Step], float] | None = None


def walk(advance: Advance, start: Point, control: StepControl, path: Path) -> tuple[Point, float]:
    """The last point that was reached, and its `nu`: 0 unless the walk was given up.

    `advance(point, its nu, the next nu)` solves one sub-problem. The step grows after an easy
    solve; after a failure it is tried again from the same point, shorter.
    """
    if callable(control.schedule):
        return _walk_as_told(advance, start, control.schedule, path)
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


def _walk_as_told(
    advance: Advance, start: Point, next_nu: Callable[[Step], float], path: Path
) -> tuple[Point, float]:
    """The `path` must end on the step at 1. After a failure, the next is from the same point."""
    point, nu, failures = start, 1.0, _USERS_FAILURES
    while nu > 0 and failures >= 0:
        step = path.last_step()
        target = _checked(next_nu(step), nu, "nu1" if step.stage == "stage1" else "nu2")
        solved = advance(point, nu, target)
        if solved.converged:
            point, nu = solved.point, target
        else:
            failures -= 1
    return point, nu


def _checked(target: object, reached: float, name: str) -> float:
    if not (isinstance(target, Real) and float(target) < reached):
        raise InputError(
            f"{name}_schedule must return a number below {reached:g}, the last {name} that was "
            f"solved, not {target!r}"
        )
    return float(target) if float(target) >= _NEGLIGIBLE else 0.0
