"""The perturbed KKT conditions of a sub-problem, and Newton's direction for them.

With each inequality's value as a further variable in v, the paper's F(theta) = 0 is

    grad f + J.T @ y - z = 0        c(v) = 0        room(v) * z = mu

where `room` is the distance to each bound.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector.kkt import KktSystem, numbering_of
from pyomo_imbd.nlp.problem import BOUND_EASING, Point
from pyomo_imbd.nlp.reduced import ReducedProblem

STEEPEST_ROW = 100.0  # as in IPOPT, a row is scaled to at most this slope
# Added to the diagonal, since QDLDL does not pivot, and refined away.
PRIMAL_SHIFT, DUAL_SHIFT = 1e-6, 1e-9
LARGEST_FITTED_MULTIPLIER = 1e3  # Waechter and Biegler's lambda_max: more is discarded
CONCAVE_DAMPING = 300.0  # how many times the common damping a concave variable may take


class Iterate(NamedTuple):
    """`v` holds the variables and then each inequality's value. Each bound has a `z` and `room`."""

    v: Floats
    y: Floats
    z: Floats
    room: Floats


class Direction(NamedTuple):
    """A change of an iterate."""

    v: Floats
    y: Floats
    z: Floats
    room: Floats

    def plus(self, other: Direction, weight: float) -> Direction:
        return Direction(*(own + weight * more for own, more in zip(self, other, strict=True)))


class Merit(NamedTuple):
    """What the filter compares. `theta` is the 1-norm of the scaled residuals."""

    residual: Floats
    theta: float
    objective: float
    log_room: float

    def phi(self, mu: float) -> float:
        """The barrier objective, f - mu sum(log(room))."""
        return self.objective - mu * self.log_room


class BarrierProblem:
    """A reduced problem with equations and bounds alone."""

    def __init__(self, problem: ReducedProblem) -> None:
        self._problem, self._count = problem, len(problem.lower)
        self.constant = problem.problem.objective_weight * problem.problem.constant
        self._inequalities = slacks = np.flatnonzero(problem.row_lower < problem.row_upper)
        lower = np.r_[problem.lower, problem.row_lower[slacks]]
        upper = np.r_[problem.upper, problem.row_upper[slacks]]
        self._lower = lower - BOUND_EASING * abs(lower).clip(1, 50)
        self._upper = upper + BOUND_EASING * abs(upper).clip(1, 50)
        below, above = (np.flatnonzero(np.isfinite(side)) for side in (self._lower, self._upper))
        self._bounded = np.r_[below, above]
        self._bounds = np.r_[self._lower[below], self._upper[above]]
        self._sides = np.r_[np.ones(len(below)), -np.ones(len(above))]
        self._entries = problem.jacobianstructure()
        entries, shape = self._entries[::-1], (self._count, len(problem.rows))
        self._transposed = sparse.coo_matrix((np.zeros(len(entries[0])), entries), shape)
        is_inequality = problem.row_lower < problem.row_upper
        self._system = KktSystem(
            problem.hessianstructure(), self._entries, is_inequality, numbering_of(problem)
        )

    def first_iterate(self, start: Point, barrier: float, is_near: bool) -> Iterate:
        """`start`, strictly inside its bounds, with multipliers where it has none."""
        x, y, z_lower, z_upper = self._problem.shrink(start)
        count, slacks, cold = self._count, self._inequalities, start.is_cold
        z_lower, z_upper = np.r_[z_lower, (-y[slacks]).clip(0)], np.r_[z_upper, y[slacks].clip(0)]
        inset = barrier / np.maximum(np.maximum(z_lower, z_upper), 10 * barrier) / 10
        inset = np.minimum(inset, barrier) if cold and is_near else inset
        inset = np.minimum(inset, 1e-2 * (self._upper - self._lower))
        lower, upper = self._lower + inset, self._upper - inset
        x = x.clip(lower[:count], upper[:count])
        v = np.r_[x, self._problem.constraints(x)[slacks]].clip(lower, upper)

        z = np.where(self._sides > 0, z_lower[self._bounded], z_upper[self._bounded])
        room = self.room(v)
        z = np.where(z > 0, z, 1.0 if cold and not is_near else barrier / room)
        slopes = np.ones(len(y))
        np.maximum.at(slopes, self._entries[0], abs(self._problem.jacobian(x)))
        self.row_scales = np.minimum(1.0, STEEPEST_ROW / slopes)
        self._dual_shift = DUAL_SHIFT * slopes
        self._shifts = np.r_[np.full(count, PRIMAL_SHIFT), -self._dual_shift]
        return (
            self._with_least_squares_multipliers(Iterate(v, 0 * y, z, room), is_near)
            if cold
            else Iterate(v, y, z, room)
        )

    def _with_least_squares_multipliers(self, at: Iterate, is_near: bool) -> Iterate:
        """The iterate with least-squares multipliers.

        Near a solution, the multipliers of the active bounds are fitted too.
        """
        hessian = np.zeros(len(self._problem.hessianstructure()[0]))
        stiffness = is_near * 100 * at.z / at.room
        if not self._factorise(at, hessian, 1 + self._spread(stiffness)):
            return at
        force = self.lagrangian_gradient(at) - self._spread(self._sides * at.z)
        step, y = self._solve(force, 0 * at.y)
        z = np.maximum(at.z - stiffness * self.room_change(step), at.z / 100)
        return (
            Iterate(at.v, y, z, at.room)
            if abs(y).max(initial=0) < LARGEST_FITTED_MULTIPLIER
            else at
        )

    def point(self, at: Iterate, barrier: float) -> Point:
        z_lower, z_upper = (self._spread(at.z * (self._sides == side)) for side in (1, -1))
        return self._problem.expand(at.v[: self._count], at.y, z_lower, z_upper, barrier)

    def room(self, v: Floats) -> Floats:
        return self._sides * (v.take(self._bounded) - self._bounds)

    def room_change(self, step: Floats) -> Floats:
        return self._sides * step.take(self._bounded)

    def merit(self, v: Floats) -> Merit:
        x, target = v[: self._count], self._problem.row_lower.copy()
        target[self._inequalities] = v[self._count :]
        residual = self._problem.constraints(x) - target
        theta = float(self.row_scales @ abs(residual))
        return Merit(residual, theta, self._problem.objective(x), np.log(self.room(v)).sum())

    def lagrangian_gradient(self, at: Iterate) -> Floats:
        """grad f + J.T @ y"""
        x = at.v[: self._count]
        self._transposed.data = self._problem.jacobian(x)
        of_rows = self._transposed @ at.y
        return np.concatenate([self._problem.gradient(x) + of_rows, -at.y[self._inequalities]])

    def dual_error(self, at: Iterate, gradient: Floats) -> float:
        return float(abs(gradient - self._spread(self._sides * at.z)).max())

    def direction(
        self, at: Iterate, gradient: Floats, residual: Floats, barrier: float
    ) -> Direction:
        """Waechter and Biegler's (11) and (12), from the last factorisation:

        [H + z / room   J.T] [dv]     [grad f + J.T @ y - mu / room]
        [J               0 ] [dy] = - [c                           ]

        dz = (mu - z * d room) / room - z
        """
        push = self._spread(self._sides * barrier / at.room)
        step, y_step = self._solve(gradient - push, residual)
        room = self.room_change(step)
        return Direction(step, y_step, (barrier - at.z * room) / at.room - at.z, room)

    def centrality_correction(self, at: Iterate, change: Floats) -> Direction:
        """How the direction changes with the target of each  room * z,  without refinement."""
        push = self._spread(self._sides * change / at.room)
        step, y_step = self._solve(-push, np.zeros(len(at.y)), refine=False)
        room = self.room_change(step)
        return Direction(step, y_step, (change - at.z * room) / at.room, room)

    def second_order_correction(self, at: Iterate, residual: Floats) -> Direction:
        """Undoes the `residual` that a step from `at` has left, with that step's factors."""
        step, y_step = self._solve(np.zeros(len(at.v)), residual, refine=False)
        room = self.room_change(step)
        return Direction(step, y_step, -at.z * room / at.room, room)

    def slope(self, at: Iterate, step: Direction, barrier: float) -> float:
        """The barrier objective's, along a direction."""
        own = self._problem.gradient(at.v[: self._count]) @ step.v[: self._count]
        return float(own - barrier * (step.room / at.room).sum())

    def sensitivity(self, force: Floats) -> Floats:
        """The variables' change if `force` is taken off the gradient, from the last factors."""
        right = np.zeros(self._count + len(self._problem.rows))
        right[: len(force)] = force
        return self._system.estimate(right)[: len(force)]

    def factorise(
        self, at: Iterate, dampings: Iterable[float], spare_convex: bool = True
    ) -> float | None:
        """Factorise with each damping in turn, and return the first with the right inertia."""
        hessian = self._problem.hessian(at.v[: self._count], at.y, 1.0)
        curvature = self._spread(at.z / at.room)
        # Where damping is needed, concave variables take theirs first, which spares the others.
        for damping in dampings:
            damped = curvature + damping
            if damping and spare_convex:
                concave = -self._system.diagonal_of(hessian)[: self._count]
                damped[: self._count] += concave.clip(0, CONCAVE_DAMPING * damping)
            if self._factorise(at, hessian, damped):
                return damping
        return None

    def _factorise(self, at: Iterate, hessian: Floats, curvature: Floats) -> bool:
        # An inequality's own variable is eliminated, which leaves its row a diagonal entry.
        self._inverse_curvature = 1 / curvature[self._count :]
        dual_diagonal = self._dual_shift.copy()
        dual_diagonal[self._inequalities] += self._inverse_curvature
        jacobian = self._problem.jacobian(at.v[: self._count])
        return self._system.factorise(
            hessian, jacobian, curvature[: self._count] + PRIMAL_SHIFT, dual_diagonal
        )

    def _solve(self, force: Floats, residual: Floats, refine: bool = True) -> tuple[Floats, Floats]:
        count, slacks = self._count, self._inequalities
        right = -np.concatenate([force[:count], residual])
        right[count + slacks] -= self._inverse_curvature * force[count:]
        whole = self._system.solve(right, self._shifts) if refine else self._system.estimate(right)
        step, y_step = whole[:count], whole[count:]
        return np.concatenate(
            [step, self._inverse_curvature * (y_step[slacks] - force[count:])]
        ), y_step

    def _spread(self, by_bound: Floats) -> Floats:
        return np.bincount(self._bounded, by_bound, len(self._lower)).astype(float, copy=False)
