"""Solves sub-problems for the stages, keeps their record, and holds the best verified point."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.nlp.optimality import is_pressed
from pyomo_imbd.nlp.problem import BOUND_EASING, Attempt, Goal, Point, Solver, Subproblem
from pyomo_imbd.nlp.reduced import is_constant
from pyomo_imbd.steps import Stage, Step
from pyomo_imbd.subproblems import scaling
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.screening import Screen
from pyomo_imbd.subproblems.stopping import Stopper

TOLERANCE = 1e-6
# The barrier at which to restart after a limit was missed.
_RESTART_BARRIER = 1e-4
# A hair more than the easing, or rounding would still cross the bound.
_GUARD = (1 + 1e-6) * BOUND_EASING


class Solved(NamedTuple):
    """Where a sub-problem ended. `cost` is the scaled objective less its constant."""

    point: Point
    converged: bool
    cost: float
    violation: float
    iterations: int
    message: str
    is_optimum: bool = False
    optimality_error: float = np.inf


class Session:
    """`best` is the cheapest point so far that is feasible with every choice on a setting."""

    def __init__(
        self,
        program: Program,
        solver: Solver,
        stopper: Stopper,
        callback: Callable[[Step], object] | None = None,
    ) -> None:
        self.program, self.stopper = program, stopper
        self.screen = Screen(program)
        self.path: list[Step] = []
        self.best: Solved | None = None
        self.max_moves: int | None = None
        self.gap: float | None = None
        self._solver, self._callback = solver, callback
        self._last: Solved | None = None

    @property
    def iterations(self) -> int:
        return sum(step.iterations for step in self.path)

    def final_goal(self, cost: float, max_iterations: int = 500) -> Goal:
        """The barrier adds under 0.01 % to a cost of this size; less where iterations are cheap."""
        size = max(len(self.program.initial) - self.screen.idle.sum(), 1)
        barrier = min(1e-4 * abs(cost) / size, 1e-10 * size, 1e-6)
        return Goal(max(barrier, 1e-9), tight=True, max_iterations=max_iterations)

    def solve(
        self, stage: Stage, problem: Subproblem, start: Point, goal: Goal, nu1: float = 0.0
    ) -> Solved:
        """Solve, and for a tight goal solve again until no lazy row or fence is in the way."""
        self.stopper.check()
        program = self.program
        attempt, rows = self._complete(problem, start, goal)
        iterations = attempt.iterations
        excess = problem.replace(nu2=0.0).excess(rows)[problem.kept]
        violation = float(np.nan_to_num(excess, nan=np.inf).max(initial=0.0))
        cost = float(program.relaxed.objective_weight * (rows[OBJECTIVE] - program.constant))
        solved = Solved(
            attempt.point,
            attempt.converged,
            cost,
            violation,
            iterations,
            attempt.message,
            attempt.converged
            and goal.tight
            and not problem.pull.any()
            and not problem.elastic.any(),
        )
        if nu1 == 0 and problem.nu2 == 0:
            self._offer(solved)
        self._record(stage, nu1, problem.nu2, solved)
        if not solved.converged:
            self.stopper.check()
        return solved

    def end_on(self, stage: Stage, answer: Solved) -> None:
        """Make the answer the path's last step, if trials that were thrown away came after it."""
        if self._last is None or self._last.point is not answer.point:
            self._record(stage, 0.0, 0.0, answer._replace(converged=True, iterations=0))

    def _record(self, stage: Stage, nu1: float, nu2: float, solved: Solved) -> None:
        seconds = time.perf_counter() - self.stopper.began
        objective = self.program.objective(solved.cost)
        outcome = solved.converged, objective, solved.violation, solved.iterations
        self.path.append(Step(stage, nu1, nu2, *outcome, seconds))
        self._last = solved
        if self._callback is not None:
            self._callback(self.path[-1])

    def set_penalties_aside(self, optimum: Point) -> bool:
        """Take dear variables out of the scale, and say whether that has changed it."""
        program = self.program
        found = scaling.find_penalties(program.relaxed, program.slopes, optimum)
        if not (found & ~program.penalties).any():
            return False
        program.penalties = program.penalties | found
        self._rescale(scaling.mean_slope(program.slopes, program.penalties) or 1.0)
        continuous = program.penalties.copy()
        continuous[np.r_[program.choices.columns, program.choices.followers]] = False
        if is_pressed(program.relaxed, optimum)[continuous].all():
            self.screen.hold(program.relaxed, continuous, optimum.x)
        return True

    def fit_scale(self, optimum: Point) -> bool:
        """Take the scale again at an optimum, and say whether it was far enough off to change."""
        program = self.program
        slopes = scaling.slopes_near(program.relaxed, optimum.x)
        scale = scaling.mean_slope(slopes, program.penalties)
        if scale is None or 1 / scaling.MISFIT < scale / program.scale < scaling.MISFIT:
            return False
        program.slopes = slopes
        self._rescale(scale)
        return True

    def _rescale(self, scale: float) -> None:
        self.program.rescale(scale)
        self.screen, self.best = Screen(self.program), None

    def _complete(self, problem: Subproblem, start: Point, goal: Goal) -> tuple[Attempt, Floats]:
        """The last attempt, with the iterations of all, and the rows' values where it ended."""
        screen, iterations, rows = self.screen, 0, self.program.rows(start.x, problem)
        first = start
        while True:
            start = screen.seeded(problem, start, rows)
            watched = replace(goal, watch=screen.watch(problem)) if goal.tight else goal
            attempt = self._attempt(screen.apply(problem), start, watched)
            iterations += attempt.iterations
            start, rows = attempt.point, self.program.rows(attempt.point.x, problem)
            if attempt.incomplete:
                continue
            if not (problem.elastic.any() or self.stopper.due()):
                priced = screen.priced(problem, start) if attempt.converged else None
                is_final = goal.tight if attempt.converged else not goal.fail_fast
                if priced is None and is_final and screen.release():
                    start = first.replace(barrier=None)
                    continue
                attempt = attempt._replace(point=priced or start)
            if attempt.converged and not problem.elastic.any():
                touched = screen.take_down(start.x)
                missed = screen.take_in(problem, rows) > TOLERANCE
                if (goal.tight or goal.feasible) and (touched or missed):
                    start = start.replace(barrier=max(goal.barrier, _RESTART_BARRIER))
                    continue
            return attempt._replace(iterations=iterations), rows

    def _attempt(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        x = np.where(problem.free, start.x, problem.data.lower)
        start = start.replace(x=x)
        constant = is_constant(problem) & (problem.elastic == 0)
        excess = problem.excess(self.program.rows(x, problem)) if constant.any() else 0.0
        if (broken := np.flatnonzero(constant & ~(excess <= TOLERANCE))).size:
            name = problem.model.row_name(broken[0])
            return Attempt(start, False, 0, f"{name} is broken and has no free variable")
        if (problem.data.lower > problem.data.upper).any():
            return Attempt(start, False, 0, "a variable's lower bound is above its upper bound")
        if not problem.free.any():
            return Attempt(start.replace(barrier=goal.barrier), True, 0, "nothing is free")
        goal = replace(goal, stop=self.stopper.due, seconds=self.stopper.seconds_left)
        problem, factor = self._guarded(problem), goal.magnification
        if factor == 1:
            return self._solver.solve(problem, start, goal)
        attempt = self._solver.solve(problem.magnified(factor), start.magnified(factor), goal)
        point = attempt.point.magnified(1 / factor).replace(barrier=attempt.point.barrier)
        return attempt._replace(point=point)

    def _guarded(self, problem: Subproblem) -> Subproblem:
        """Undo the solvers' easing of the bounds past which a row is undefined, or a dear variable
        would earn money.
        """
        program, data = self.program, problem.data
        columns = np.flatnonzero((program.fragile | program.penalties) & problem.free)
        lower, upper = data.lower[columns], data.upper[columns]
        low, high = (_GUARD * abs(side).clip(1, 50) for side in (lower, upper))
        wide = upper - lower > 4 * (low + high)
        return problem.bounded(columns[wide], (lower + low)[wide], (upper - high)[wide])

    def _offer(self, solved: Solved) -> None:
        if not (solved.violation <= TOLERANCE and np.isfinite(solved.cost)):
            return
        if self.best is not None and solved.cost > self.best.cost:
            return
        if self.allows(solved.point.x):
            self.best = solved

    def allows(self, x: Floats) -> bool:
        """Whether `x` is within its bounds, on available settings, and moves few enough."""
        choices, data = self.program.choices, self.program.relaxed.data
        settings, room = x[choices.columns], TOLERANCE * np.maximum(1, abs(x))
        return bool(
            self.program.is_complete
            and ((x >= data.lower - room) & (x <= data.upper + room)).all()
            and (settings == choices.nearest(settings))[choices.discrete].all()
            and self.within_budget(settings)
        )

    def within_budget(self, settings: Floats) -> bool:
        """Whether these settings move few enough variables."""
        return (
            self.max_moves is None or self.program.choices.moves(settings).sum() <= self.max_moves
        )
