"""Newton's method on the perturbed KKT conditions: the corrector of the homotopy.

From a point near the path these are the steps that IPOPT would take (Waechter and Biegler,
2006), but QDLDL factorises a grid's matrix several times faster than MUMPS. There is no
restoration phase: where the steps stall, IPOPT takes over.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector.barrier import Barrier, Iterate, Merit
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Subproblem
from pyomo_imbd.nlp.reduced import Reduced

_COLD_BARRIER = 0.1
_SHORT_STEP, _SHORT_STEPS = 0.02, 6
_HALVINGS = 10
_BLOCKED = 1e-3
# A step of this many times the point's own size comes from a singular matrix.
_SINGULAR = 1e10
# Where the optimum is a flat valley, damped steps creep along it for ever. Once a few of them
# together gain less than this share of the objective, they are damped until they stand still.
_CREEP, _CREEP_STEPS, _SETTLING = 5e-6, 5, 1.0


def correct(problem: Subproblem, start: Point, goal: Goal) -> Attempt:
    with np.errstate(all="ignore"):
        return _Newton(Barrier(Reduced(problem)), start, goal).run()


class _Newton:
    def __init__(self, problem: Barrier, start: Point, goal: Goal) -> None:
        self._problem, self._goal = problem, goal
        cold = _COLD_BARRIER if goal.tight and not goal.near else goal.barrier
        self._barrier = max(start.barrier or cold, goal.barrier)
        self._at = problem.first(start, self._barrier, goal.near)
        self._merit = problem.merit(self._at.v)
        self._filter = _Filter(self._merit)
        self._damping, self._settling = 0.0, False
        self._recent: deque[tuple[float, float]] = deque(maxlen=_CREEP_STEPS)

    def run(self) -> Attempt:
        short, message = 0, "the iteration limit was reached"
        for iteration in range(self._goal.max_iterations + 1):
            gradient = self._problem.gradient(self._at)
            if converged := self._lower_barrier(gradient):
                message = "converged"
                break
            if iteration == self._goal.max_iterations or self._goal.stop():
                break
            before, length = self._at, self._step(gradient)
            short = short + 1 if length < _SHORT_STEP else 0
            if length == 0 or short == _SHORT_STEPS:
                message = "Newton's method stalled"
                break
            watch = self._goal.watch
            if watch is not None and watch(self._problem.point(self._at, self._barrier).x):
                point = self._problem.point(before, self._barrier)
                return Attempt(point, False, iteration + 1, "a limit is missing", incomplete=True)
        return Attempt(self._problem.point(self._at, self._barrier), converged, iteration, message)

    def _lower_barrier(self, gradient: Floats) -> bool:
        """Lower it as far as this point has earned, and say whether the goal is met."""
        at, goal, residual = self._at, self._goal, abs(self._merit.residual)
        size = (abs(at.y).sum() + at.z.sum()) / max(len(at.y) + len(at.z), 1)
        dual = self._problem.dual_error(at, gradient) / max(1.0, size / 100)
        products = self._problem.room(at.v) * at.z
        error = max(dual, (self._problem.row_scales * residual).max(initial=0))

        def centred(within: float) -> bool:
            return bool(abs(products - self._barrier).max(initial=0) <= within * self._barrier)

        while (
            self._barrier > goal.barrier
            and error <= max(10 * self._barrier, goal.acceptable_dual)
            and centred(10)
        ):
            self._barrier = max(goal.barrier, min(self._barrier / 10, self._barrier**1.5))
            self._filter.clear()
            self._recent.clear()
            self._settling = False
        return bool(
            self._barrier == goal.barrier
            and centred(5)
            and dual <= max(goal.dual_tolerance, self._settling * goal.acceptable_dual)
            and residual.max(initial=0) <= goal.primal_tolerance
        )

    def _step(self, gradient: Floats) -> float:
        """Take one step, and return its length as a share of Newton's."""
        problem, at, barrier = self._problem, self._at, self._barrier
        dampings = self._dampings()
        while True:
            damping = problem.factorise(at, dampings) if np.isfinite(gradient).all() else None
            if damping is None:
                return 0.0
            step, slope = problem.direction(at, gradient, self._merit.residual, barrier)
            if damping or abs(step.v).max() < _SINGULAR * max(abs(at.v).max(), 1.0):
                break
        reach = max(0.99, 1 - barrier)
        length = _longest(problem.room(at.v), problem.room_change(step.v), reach)
        # Bounds that are new to a near start block its steps until their multipliers have grown.
        blocked = self._goal.near and length < _BLOCKED
        for _ in range(_HALVINGS):
            merit = problem.merit(at.v + length * step.v)
            if blocked or self._filter.accepts(self._merit, merit, barrier, length, slope):
                break
            length /= 2
        else:
            return 0.0
        z = at.z + _longest(at.z, step.z, reach) * step.z
        self._at, self._merit = Iterate(at.v + length * step.v, at.y + length * step.y, z), merit
        self._note(damping)
        return length

    def _dampings(self) -> Iterator[float]:
        if self._settling:
            damping = _SETTLING
        else:
            yield 0.0
            damping = max(self._damping / 3, 1e-6) if self._damping else 1e-4
        while damping < 1e10:
            yield damping
            damping *= 8 if self._damping else 100

    def _note(self, damping: float) -> None:
        self._damping = damping or self._damping
        self._recent.append((self._merit.value(self._barrier), damping))
        values, dampings = zip(*self._recent, strict=True)
        is_flat = np.ptp(values) < _CREEP * abs(self._merit.objective - self._problem.constant)
        if len(values) == _CREEP_STEPS and (self._settling or (is_flat and any(dampings))):
            self._settling = not self._settling  # if it did not settle, it was not there yet
            self._recent.clear()


class _Filter:
    """Accepts a step that lowers the infeasibility or the barrier objective, but never cycles."""

    def __init__(self, first: Merit) -> None:
        size = max(1.0, first.infeasibility)
        self._small, self._large = 1e-4 * size, 1e4 * size
        self._corners: list[tuple[float, float]] = []

    def clear(self) -> None:
        self._corners.clear()

    def accepts(self, old: Merit, new: Merit, barrier: float, length: float, slope: float) -> bool:
        before, after, broken = old.value(barrier), new.value(barrier), new.infeasibility
        after -= 1e-13 * abs(before)  # rounding
        if not (np.isfinite(after) and broken <= self._large):
            return False
        if any(broken >= worst and after >= dearest for worst, dearest in self._corners):
            return False
        downhill = slope < 0 and length * np.power(-slope, 2.3) > old.infeasibility**1.1
        if downhill and old.infeasibility <= self._small:
            return after <= before + 1e-8 * length * slope
        corner = (1 - 1e-5) * old.infeasibility, before - 1e-8 * old.infeasibility
        if broken > corner[0] and after > corner[1]:
            return False
        self._corners.append(corner)
        return True


def _longest(room: Floats, change: Floats, reach: float) -> float:
    """The longest step, up to 1, that uses at most `reach` of any room."""
    return reach / max(float((-change / room).max(initial=0)), reach)
