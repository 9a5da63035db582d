"""The homotopy's corrector: a primal-dual interior-point method, with IPOPT as its fallback.

It is Algorithm A of Waechter and Biegler ("WB"), "On the implementation of an interior-point filter
line-search algorithm for large-scale nonlinear programming", Math. Program. 106 (2006), with their
symbols and equation numbers. Its second-order corrections serve only to end a solve sooner, and it
has no restoration phase: where the steps stall, IPOPT takes over. It exists because QDLDL
factorises a grid's KKT matrix several times faster than MUMPS. Barrier parameters and errors are in
units of the scaled objective.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector.barrier import BarrierProblem, Direction, Iterate, Merit
from pyomo_imbd.nlp.corrector.kkt import pattern_cache
from pyomo_imbd.nlp.problem import ROUGH_ERROR, Attempt, Goal, Point, Solver, Subproblem
from pyomo_imbd.nlp.reduced import ReducedProblem

# The barrier

COLD_BARRIER = 0.1  # WB's mu_0
KAPPA_EPSILON = 10.0  # WB: a barrier problem is solved once its error is this many barriers
BARRIER_DIVISOR = 10.0  # twice WB's 1 / kappa_mu, since most starts are near the path
THETA_MU = 1.5  # WB: the exponent that lowers a small barrier superlinearly
S_MAX = 100.0  # WB: the mean multiplier above which the dual error is scaled down
# In barriers: how far complementarity may be off, to lower the barrier and to end.
CENTRED_TO_GO_ON, CENTRED_TO_END = 10.0, 5.0
WAYPOINT_BARRIER = 1e-5  # the least: below it, a change of 1 % in the loads blocks many steps

# The line search

TAU_MIN = 0.99  # WB: the least share of the way to a bound that a step may go
GAMMA_THETA, GAMMA_PHI = 1e-5, 1e-8  # WB's sufficient decrease, at IPOPT's values
S_THETA, S_PHI = 1.1, 2.3  # WB: the exponents of the switching condition
ETA_PHI = 1e-8  # Armijo's share of the predicted decrease, at IPOPT's value
THETA_MIN, THETA_MAX = 1e-4, 1e4  # WB: in multiples of the first infeasibility
ROUNDING = 1e-13  # the share of the barrier objective that is rounding error
HALVINGS = 10  # a shorter step is better left to IPOPT's restoration phase
SHORT_STEP, SHORT_STEPS = 0.02, 6  # so many steps in a row, of this share of Newton's, are a stall
BLOCKED_STEP = 1e-3  # a share of Newton's step that is too short for the filter to judge
SINGULAR_STEP = 1e10  # in multiples of the point's own size: the matrix must have been singular
CUTOFF_MARGIN = 0.1  # the share of  y @ c  by which the predicted objective may be too high
SECOND_ORDER_CORRECTIONS = 2  # at most, after one step: each costs a seventh of an iteration

# Centrality correctors. On the paper's cases they save a quarter of the iterations.

CORRECTORS = 4  # at most, in one iteration; eight gain no more
LONG_STEP = 0.9  # a share of Newton's step that needs none
TRIAL_STEP_INCREASE = 0.3  # each aims at a step of 1.5 times the length, and this much more
BETA_MAX = 10.0  # in barriers: Gondzio's beta_max, and 1 / beta_min
CORRECTOR_WEIGHTS = 1.0, 0.5  # the shares of a corrector that are tried
LEAST_LENGTHENING = 0.03  # of the reach: a corrector that gains less is the last

# Damping, WB's delta_w, at the values of their Algorithm IC unless noted

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-6, 1e10  # the least is PRIMAL_SHIFT
DAMPING_DECAY, DAMPING_GROWTH, FIRST_DAMPING_GROWTH = 3.0, 8.0, 100.0
# After so many damped steps in a row, nine in ten need damping again. So no undamped factorisation
# is tried then, until the damping has decayed to this.
DAMPED_RUN, FADING_DAMPING = 3, 1e-5
# Where the optimum is a flat valley, damped steps creep along it for ever. Once so many of them
# together gain less than this share of the objective, this damping makes them stand still.
CREEP_STEPS, CREEP_GAIN, SETTLING_DAMPING = 5, 5e-6, 1.0

_HEADING = "iter      objective   inf_pr   inf_du       mu alpha_pr  (Newton corrector)"


class CorrectorWithFallback:
    """Tries the corrector warm, then cold, and then hands the same start to the full `solver`.

    With `fail_fast` there is only the first try. The caller checks an optimum of either.
    """

    def __init__(self, solver: Solver, tee: bool = False) -> None:
        self.solver, self._tee = solver, tee

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        if goal.plain:
            return self.solver.solve(problem, start, goal)
        quick = correct(problem, start, goal, self._tee)
        if not (quick.converged or quick.incomplete or goal.fail_fast) and start.barrier:
            # The start's multipliers may be what is wrong with it.
            again = correct(problem, start.cold(), goal, self._tee)
            quick = again._replace(iterations=quick.iterations + again.iterations)
        if quick.converged or quick.incomplete or goal.fail_fast or goal.stop():
            return quick
        pattern_cache(problem.model).forget()  # the solver needs the memory
        full = self.solver.solve(problem, start, goal)
        return full._replace(iterations=quick.iterations + full.iterations)


def correct(problem: Subproblem, start: Point, goal: Goal, tee: bool = False) -> Attempt:
    """Solve by the corrector alone. `tee` prints each iteration, with IPOPT's column names."""
    if problem.penalty_weight:  # Only the sum can be predicted, and a cutoff is on the cost alone.
        goal = replace(goal, cutoff=np.inf)
    with np.errstate(all="ignore"):
        attempt = _InteriorPoint(BarrierProblem(ReducedProblem(problem)), start, goal).run(tee)
    if tee:
        print(f"EXIT: {attempt.message}\n", flush=True)
    return attempt


class _InteriorPoint:
    """One solve. `run` is the main loop: test, lower the barrier, find a step, search its line."""

    def __init__(self, problem: BarrierProblem, start: Point, goal: Goal) -> None:
        self._problem, self._goal = problem, goal
        if_cold = COLD_BARRIER if goal.tight and not goal.starts_near else goal.barrier
        self._mu = max(start.barrier or if_cold, goal.barrier)
        # A search compares its trials' costs to the fifth digit, which only Newton's steps settle.
        self._is_trial = self._mu == goal.barrier and not goal.tight
        self._at = problem.first_iterate(start, self._mu, goal.starts_near)
        self._merit = problem.merit(self._at.v)
        self._filter, self._inertia = Filter(self._merit), InertiaCorrection()
        self._waypoint: Point | None = None

    def run(self, tee: bool) -> Attempt:
        goal, alpha, short_steps, message = self._goal, 0.0, 0, "the iteration limit was reached"
        before = self._at
        for iteration in range(goal.max_iterations + 1):
            gradient, dual_error = self._gradient_and_error()
            if alpha == 1 and self._lacks_only_feasibility(dual_error):
                self._correct_residuals(before)
                gradient, dual_error = self._gradient_and_error()
            if tee:
                self._show(iteration, dual_error, alpha)
            self._lower_barrier(dual_error)
            if converged := self._meets_goal(dual_error):
                message = "converged"
                break
            if iteration == goal.max_iterations or goal.stop():
                break
            before, alpha = self._at, self._step(gradient)
            short_steps = short_steps + 1 if alpha < SHORT_STEP else 0
            if alpha == 0 or short_steps == SHORT_STEPS:
                message = "Newton's method stalled"
                break
            if iteration == 0 and alpha < goal.least_first_step:
                return Attempt(self._point(self._at), False, 1, "the start is too far off")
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

    def _gradient_and_error(self) -> tuple[Floats, float]:
        """(5)  |grad f + J.T y - z| / s_d,  with  s_d = max(1, mean multiplier / s_max)"""
        at, gradient = self._at, self._problem.lagrangian_gradient(self._at)
        mean = (abs(at.y).sum() + at.z.sum()) / max(len(at.y) + len(at.z), 1)
        return gradient, self._problem.dual_error(at, gradient) / max(1.0, mean / S_MAX)

    def _is_centred(self, within: float) -> bool:
        products = self._at.room * self._at.z
        return bool(abs(products - self._mu).max(initial=0) <= within * self._mu)

    def _lower_barrier(self, dual_error: float) -> None:
        """(7)  mu <- min(kappa_mu mu, mu**theta_mu),  for as long as  error <= kappa_epsilon mu"""
        goal, primal_errors = self._goal, self._problem.row_scales * abs(self._merit.residual)
        error = max(dual_error, primal_errors.max(initial=0))
        while (
            self._mu > goal.barrier
            and error <= max(KAPPA_EPSILON * self._mu, ROUGH_ERROR)
            and self._is_centred(CENTRED_TO_GO_ON)
        ):
            if goal.tight and self._mu >= WAYPOINT_BARRIER:
                self._waypoint = self._point(self._at)
            lowered = min(self._mu / BARRIER_DIVISOR, self._mu**THETA_MU)
            self._mu = max(goal.barrier, lowered)
            self._filter.clear()
            self._inertia.forget_creep()

    def _meets_goal(self, dual_error: float) -> bool:
        goal = self._goal
        tolerance = max(goal.dual_tolerance, self._inertia.is_settling * goal.acceptable_dual)
        return bool(
            self._mu == goal.barrier
            and self._is_centred(CENTRED_TO_END)
            and dual_error <= tolerance
            and self._is_feasible()
        )

    def _is_feasible(self) -> bool:
        return bool(abs(self._merit.residual).max(initial=0) <= self._goal.primal_tolerance)

    def _passes_cutoff(self) -> bool:
        """f + y @ c  predicts the final objective to second order, and mostly from below."""
        if self._goal.cutoff == np.inf:
            return False
        merit = self._merit
        correction = float(self._at.y @ merit.residual)
        predicted = merit.objective - self._problem.constant + correction
        return predicted - CUTOFF_MARGIN * abs(correction) > self._goal.cutoff

    def _direction(self, gradient: Floats) -> tuple[Direction, float] | None:
        """Newton's direction, and the least damping that gives the matrix the right inertia."""
        problem, at, dampings = self._problem, self._at, self._inertia.candidates()
        if not np.isfinite(gradient).all():
            return None
        while (damping := problem.factorise(at, dampings)) is not None:
            step = problem.direction(at, gradient, self._merit.residual, self._mu)
            if damping or abs(step.v).max() < SINGULAR_STEP * max(abs(at.v).max(), 1.0):
                return step, damping
        return None

    def _step(self, gradient: Floats) -> float:
        """Take one step, and return its length alpha, or 0 if there is none."""
        if (found := self._direction(gradient)) is None:
            return 0.0
        (direction, damping), at = found, self._at
        tau = max(TAU_MIN, 1 - self._mu)
        newton_step = BoundedStep.of(direction, at, tau)
        longer = _with_centrality_correctors(self._problem, at, newton_step, self._mu, tau)
        alpha = 0.0 if longer is newton_step else self._line_search(longer, 1)
        if alpha := alpha or self._line_search(newton_step, HALVINGS):
            cost = self._merit.objective - self._problem.constant
            self._inertia.note(damping, self._merit.phi(self._mu), cost)
        return alpha

    def _lacks_only_feasibility(self, dual_error: float) -> bool:
        """Short of an optimum, a further step is also worth what it does for the dual error."""
        goal = self._goal
        is_settled = dual_error <= (goal.dual_tolerance if goal.tight else goal.barrier)
        is_centred = self._mu == goal.barrier and self._is_centred(CENTRED_TO_END)
        return is_settled and is_centred and not (self._is_feasible() or self._is_trial)

    def _correct_residuals(self, factorised: Iterate) -> None:
        """Undo those that the rows' curvature has left, in the place of one more step."""
        for _ in range(SECOND_ORDER_CORRECTIONS):
            direction = self._problem.second_order_correction(factorised, self._merit.residual)
            step = BoundedStep.of(direction, self._at, TAU_MIN)
            if not self._line_search(step, 1) or self._is_feasible():
                return

    def _line_search(self, step: BoundedStep, tries: int) -> float:
        """Move by the first length that the filter accepts, and return it, or 0."""
        (direction, alpha, alpha_z), problem, at, mu = step, self._problem, self._at, self._mu
        slope = problem.slope(at, direction, mu)
        # Bounds that are new to a near start block its steps until their multipliers have grown.
        is_blocked = self._goal.starts_near and alpha < BLOCKED_STEP
        for _ in range(tries):
            v = at.v + alpha * direction.v
            merit = problem.merit(v)
            if is_blocked or self._filter.accepts(self._merit, merit, mu, alpha, slope):
                y, z = at.y + alpha * direction.y, at.z + alpha_z * direction.z
                self._at, self._merit = Iterate(v, y, z, problem.room(v)), merit
                return alpha
            alpha /= 2
        return 0.0


class Filter:
    """WB's filter. It accepts a step that lowers the infeasibility theta or the barrier objective
    phi, and never returns to a pair that an earlier point dominates.
    """

    def __init__(self, first: Merit) -> None:
        size = max(1.0, first.theta)
        self._theta_min, self._theta_max = THETA_MIN * size, THETA_MAX * size
        self._entries: list[tuple[float, float]] = []

    def clear(self) -> None:
        self._entries.clear()

    def accepts(self, old: Merit, new: Merit, mu: float, alpha: float, slope: float) -> bool:
        """For a step of length `alpha`, along which phi has this slope:

        (18)  theta+ < (1 - gamma_theta) theta  or  phi+ <= phi - gamma_phi theta
        (19)  slope < 0  and  alpha (-slope)**s_phi > theta**s_theta          switching
        (20)  phi+ <= phi + eta_phi alpha slope                               Armijo
        """
        old_phi = old.phi(mu)
        phi = new.phi(mu) - ROUNDING * abs(old_phi)
        if not (np.isfinite(phi) and new.theta <= self._theta_max):
            return False
        if any(new.theta >= entry[0] and phi >= entry[1] for entry in self._entries):
            return False
        is_switching = slope < 0 and alpha * np.power(-slope, S_PHI) > old.theta**S_THETA
        if is_switching and old.theta <= self._theta_min:
            is_armijo = phi <= old_phi + ETA_PHI * alpha * slope
            return is_armijo
        margin = (1 - GAMMA_THETA) * old.theta, old_phi - GAMMA_PHI * old.theta
        if new.theta >= margin[0] and phi > margin[1]:
            return False
        self._entries.append(margin)
        return True


class InertiaCorrection:
    """WB's Algorithm IC: the damping delta_w that is added to the Hessian's diagonal.

    Where damped steps creep along a flat valley, it `is_settling`: it damps heavily to end them.
    """

    def __init__(self) -> None:
        self.is_settling, self._last, self._damped_steps = False, 0.0, 0
        self._recent: deque[tuple[float, float]] = deque(maxlen=CREEP_STEPS)

    def candidates(self) -> Iterator[float]:
        if self.is_settling:
            damping = SETTLING_DAMPING
        else:
            if self._damped_steps < DAMPED_RUN or self._last <= FADING_DAMPING:
                yield 0.0
            lowered = max(self._last / DAMPING_DECAY, LEAST_DAMPING)
            damping = lowered if self._last else FIRST_DAMPING
        while damping < MOST_DAMPING:
            yield damping
            damping *= DAMPING_GROWTH if self._last else FIRST_DAMPING_GROWTH

    def note(self, damping: float, phi: float, cost: float) -> None:
        """A step with this damping has reached the barrier objective `phi`."""
        needed = 0.0 if self.is_settling else damping
        self._last = needed or self._last
        self._damped_steps = self._damped_steps + 1 if needed else 0
        self._recent.append((phi, damping))
        phis, dampings = zip(*self._recent, strict=True)
        is_creeping = np.ptp(phis) < CREEP_GAIN * abs(cost) and any(dampings[-2:])
        if len(phis) == CREEP_STEPS and (self.is_settling or is_creeping):
            self.is_settling = not self.is_settling  # if it did not settle, it was not there yet
            self._recent.clear()

    def forget_creep(self) -> None:
        self._recent.clear()
        self.is_settling = False


class BoundedStep(NamedTuple):
    """A direction, and how far the bounds let its primal part and their multipliers go."""

    direction: Direction
    alpha: float
    alpha_z: float

    @staticmethod
    def of(direction: Direction, at: Iterate, tau: float) -> BoundedStep:
        primal = _fraction_to_boundary(at.room, direction.room, tau)
        return BoundedStep(direction, primal, _fraction_to_boundary(at.z, direction.z, tau))

    @property
    def reach(self) -> float:
        return 2 * self.alpha + self.alpha_z


def _with_centrality_correctors(
    problem: BarrierProblem, at: Iterate, step: BoundedStep, mu: float, tau: float
) -> BoundedStep:
    """Lengthen a step that a few bounds cut short, with further solves on the same factors.

    See Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming"
    (1996). Mehrotra's second-order term gained nothing beside these.
    """
    for _ in range(CORRECTORS):
        if min(step.alpha, step.alpha_z) >= LONG_STEP:
            break
        correction = problem.centrality_correction(at, _toward_centre(at, step, mu))
        tried = (step.direction.plus(correction, weight) for weight in CORRECTOR_WEIGHTS)
        best = max((BoundedStep.of(each, at, tau) for each in tried), key=lambda each: each.reach)
        if not best.reach > step.reach + LEAST_LENGTHENING:
            break
        step = best
    return step


def _toward_centre(at: Iterate, step: BoundedStep, mu: float) -> Floats:
    """The change that would bring a longer step's complementarity products back near `mu`."""
    alpha, alpha_z = (min(1.0, 1.5 * a + TRIAL_STEP_INCREASE) for a in (step.alpha, step.alpha_z))
    products = (at.room + alpha * step.direction.room) * (at.z + alpha_z * step.direction.z)
    low, high = mu / BETA_MAX, mu * BETA_MAX
    return np.maximum(products.clip(low, high) - products, -high)


def _fraction_to_boundary(room: Floats, change: Floats, tau: float) -> float:
    """The largest alpha <= 1 with  room + alpha change >= (1 - tau) room."""
    return tau / max(-float((change / room).min(initial=0)), tau)
