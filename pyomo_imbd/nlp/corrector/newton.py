"""Newton's method on the perturbed KKT conditions: the corrector of the homotopy.

It is Algorithm A of Waechter and Biegler (2006), whose equation numbers stand here, without the
second-order correction and the restoration phase: where the steps stall, IPOPT takes over. It
exists because QDLDL factorises a grid's matrix several times faster than MUMPS.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector import tuning
from pyomo_imbd.nlp.corrector.barrier import BarrierProblem, Direction, Iterate
from pyomo_imbd.nlp.corrector.centrality import Step, lengthened
from pyomo_imbd.nlp.corrector.damping import Damping
from pyomo_imbd.nlp.corrector.filter import Filter
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Subproblem
from pyomo_imbd.nlp.reduced import Reduced

_HEADING = "iter      objective   inf_pr   inf_du       mu alpha_pr  (Newton corrector)"


def correct(problem: Subproblem, start: Point, goal: Goal, tee: bool = False) -> Attempt:
    """`tee` prints a line for each iteration, in IPOPT's words."""
    if problem.penalty_weight:  # Only the sum can be foretold, and a cutoff is on the cost alone.
        goal = replace(goal, cutoff=np.inf)
    with np.errstate(all="ignore"):
        attempt = _Newton(BarrierProblem(Reduced(problem)), start, goal).run(tee)
    if tee:
        print(f"EXIT: {attempt.message}\n", flush=True)
    return attempt


class _Newton:
    def __init__(self, problem: BarrierProblem, start: Point, goal: Goal) -> None:
        self._problem, self._goal = problem, goal
        if_cold = tuning.COLD_BARRIER if goal.tight and not goal.starts_near else goal.barrier
        self._mu = max(start.barrier or if_cold, goal.barrier)
        self._at = problem.first_iterate(start, self._mu, goal.starts_near)
        self._merit = problem.merit(self._at.v)
        self._filter, self._damping = Filter(self._merit), Damping()
        self._waypoint: Point | None = None

    def run(self, tee: bool) -> Attempt:
        goal, alpha, short_steps, message = self._goal, 0.0, 0, "the iteration limit was reached"
        for iteration in range(goal.max_iterations + 1):
            gradient = self._problem.lagrangian_gradient(self._at)
            dual_error = self._dual_error(gradient)
            if tee:
                self._show(iteration, dual_error, alpha)
            self._lower_barrier(dual_error)
            if converged := self._meets_goal(dual_error):
                message = "converged"
                break
            if iteration == goal.max_iterations or goal.stop():
                break
            before, alpha = self._at, self._step(gradient)
            short_steps = short_steps + 1 if alpha < tuning.SHORT_STEP else 0
            if alpha == 0 or short_steps == tuning.SHORT_STEPS:
                message = "Newton's method stalled"
                break
            if self._passes_cutoff():
                point = self._point(self._at)
                return Attempt(point, False, iteration + 1, "the objective is above the cutoff")
            if goal.breaks_omitted_row and goal.breaks_omitted_row(self._point(self._at).x):
                point = self._point(before)
                return Attempt(point, False, iteration + 1, "a limit is missing", incomplete=True)
        waypoint = self._waypoint if converged else None
        return Attempt(self._point(self._at), converged, iteration, message, waypoint=waypoint)

    def _show(self, iteration: int, dual_error: float, alpha: float) -> None:
        if iteration == 0:
            print(_HEADING)
        figures = abs(self._merit.residual).max(initial=0), dual_error, self._mu, alpha
        cells = (f"{figure:8.2e}" for figure in figures)
        print(f"{iteration:4d} {self._merit.objective:14.7e}", *cells, flush=True)

    def _point(self, at: Iterate) -> Point:
        return self._problem.point(at, self._mu)

    def _dual_error(self, gradient: Floats) -> float:
        """(5)  |grad f + J.T y - z| / s_d,  with  s_d = max(1, mean multiplier / s_max)"""
        at = self._at
        mean = (abs(at.y).sum() + at.z.sum()) / max(len(at.y) + len(at.z), 1)
        return self._problem.dual_error(at, gradient) / max(1.0, mean / tuning.S_MAX)

    def _is_centred(self, within: float) -> bool:
        products = self._at.room * self._at.z
        return bool(abs(products - self._mu).max(initial=0) <= within * self._mu)

    def _lower_barrier(self, dual_error: float) -> None:
        """(7)  mu <- min(kappa_mu mu, mu**theta_mu),  for as long as  error <= kappa_epsilon mu"""
        goal, primal_errors = self._goal, self._problem.row_scales * abs(self._merit.residual)
        error = max(dual_error, primal_errors.max(initial=0))
        while (
            self._mu > goal.barrier
            and error <= max(tuning.KAPPA_EPSILON * self._mu, tuning.SMALL_ERROR)
            and self._is_centred(tuning.CENTRED_TO_GO_ON)
        ):
            if goal.tight and self._mu >= tuning.WAYPOINT_BARRIER:
                self._waypoint = self._point(self._at)
            lowered = min(self._mu / tuning.BARRIER_DIVISOR, self._mu**tuning.THETA_MU)
            self._mu = max(goal.barrier, lowered)
            self._filter.clear()
            self._damping.forget_creep()

    def _meets_goal(self, dual_error: float) -> bool:
        goal = self._goal
        tolerance = max(goal.dual_tolerance, self._damping.is_settling * goal.acceptable_dual)
        return bool(
            self._mu == goal.barrier
            and self._is_centred(tuning.CENTRED_TO_END)
            and dual_error <= tolerance
            and abs(self._merit.residual).max(initial=0) <= goal.primal_tolerance
        )

    def _passes_cutoff(self) -> bool:
        """f + y @ c  foretells the final objective to second order, and mostly from below."""
        if self._goal.cutoff == np.inf:
            return False
        merit = self._merit
        owed = float(self._at.y @ merit.residual)
        foretold = merit.objective - self._problem.constant + owed
        return foretold - tuning.CUTOFF_DOUBT * abs(owed) > self._goal.cutoff

    def _direction(self, gradient: Floats) -> tuple[Direction, float] | None:
        """With the least damping that gives one, and that damping."""
        problem, at, dampings = self._problem, self._at, self._damping.candidates()
        if not np.isfinite(gradient).all():
            return None
        while (damping := problem.factorise(at, dampings)) is not None:
            step = problem.direction(at, gradient, self._merit.residual, self._mu)
            if damping or abs(step.v).max() < tuning.SINGULAR_STEP * max(abs(at.v).max(), 1.0):
                return step, damping
        return None

    def _step(self, gradient: Floats) -> float:
        """Take one step, and return its length alpha, or 0 if there is none."""
        if (found := self._direction(gradient)) is None:
            return 0.0
        (direction, damping), at = found, self._at
        tau = max(tuning.TAU_MIN, 1 - self._mu)
        newtons = Step.of(direction, at, tau)
        longer = lengthened(self._problem, at, newtons, self._mu, tau)
        alpha = 0.0 if longer is newtons else self._line_search(longer, 1)
        if alpha := alpha or self._line_search(newtons, tuning.HALVINGS):
            cost = self._merit.objective - self._problem.constant
            self._damping.note(damping, self._merit.phi(self._mu), cost)
        return alpha

    def _line_search(self, step: Step, tries: int) -> float:
        """Move by the first length that the filter accepts, and return it, or 0."""
        (direction, alpha, alpha_z), problem, at, mu = step, self._problem, self._at, self._mu
        slope = problem.slope(at, direction, mu)
        # Bounds that are new to a near start block its steps until their multipliers have grown.
        is_blocked = self._goal.starts_near and alpha < tuning.BLOCKED_STEP
        for _ in range(tries):
            v = at.v + alpha * direction.v
            merit = problem.merit(v)
            if is_blocked or self._filter.accepts(self._merit, merit, mu, alpha, slope):
                y, z = at.y + alpha * direction.y, at.z + alpha_z * direction.z
                self._at, self._merit = Iterate(v, y, z, problem.room(v)), merit
                return alpha
            alpha /= 2
        return 0.0
