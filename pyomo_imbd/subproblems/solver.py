"""Solve a sub-problem whole, through an NLP solver that sees only part of it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.nlp.problem import BOUND_EASING, Attempt, Goal, Point, Solver, Subproblem
from pyomo_imbd.nlp.reduced import is_constant
from pyomo_imbd.subproblems.linear import Presolved
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.screening import Screen
from pyomo_imbd.subproblems.stopping import Stopper

# How far a row or a bound may be broken, in the model's own units.
TOLERANCE = 1e-6
# The barrier at which to restart after a limit was missed: high enough to make room for it.
_RESTART_BARRIER = 1e-4
# A hair more than the easing, or rounding would still cross the bound.
_GUARD = (1 + 1e-6) * BOUND_EASING


class Solved(NamedTuple):
    """`cost` is the scaled objective less its constant. `is_optimum` says that the solve was a
    tight one of the real problem. The `optimality_error` is infinite until it has been measured.
    `subproblem_error` is the same measure with the penalties and residuals, for the path.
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
    out_of_iterations: bool = False
    subproblem_error: float | None = None

    @property
    def is_feasible(self) -> bool:
        return self.converged and self.violation <= TOLERANCE


class SubproblemSolver:
    """Constraint generation around the NLP solver: the `screen` says which rows it gets."""

    def __init__(self, program: Program, nlp: Solver, stopper: Stopper) -> None:
        self.program, self.stopper, self.screen = program, stopper, Screen(program)
        self._nlp = nlp

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Solved:
        attempt, rows = self._until_nothing_is_omitted(problem, start, goal)
        excess = problem.replace(nu2=0.0).excess(rows)[problem.kept]
        is_real = not (problem.proximal_weight.any() or problem.elastic.any())
        return Solved(
            attempt.point,
            attempt.converged,
            cost=self.program.cost(rows[OBJECTIVE]),
            violation=float(np.nan_to_num(excess, nan=np.inf).max(initial=0.0)),
            iterations=attempt.iterations,
            message=attempt.message,
            is_optimum=attempt.converged and goal.tight and is_real,
            waypoint=attempt.waypoint,
            out_of_iterations=attempt.out_of_iterations,
        )

    def _until_nothing_is_omitted(
        self, problem: Subproblem, start: Point, goal: Goal
    ) -> tuple[Attempt, Floats]:
        """The last attempt, with the iterations of all, and the rows' values where it ended."""
        screen, iterations, rows = self.screen, 0, self.program.rows(start.x, problem)
        first, is_elastic = start, problem.elastic.any()
        while True:
            start = screen.seeded(problem, start, rows)
            if goal.tight:
                goal = replace(goal, breaks_omitted_row=screen.breach_test(problem))
            attempt = self._presolved_attempt(screen.apply(problem), start, goal)
            iterations += attempt.iterations
            start, rows = attempt.point, self.program.rows(attempt.point.x, problem)
            if attempt.incomplete:
                continue
            if not (is_elastic or self.stopper.due()):
                priced = screen.priced(problem, start) if attempt.converged else None
                is_final = goal.tight if attempt.converged else not goal.fail_fast
                if priced is None and is_final and screen.release():
                    start = first.cold()
                    continue
                attempt = attempt._replace(point=priced or start)
            if attempt.converged and not is_elastic:
                touched = screen.drop_touched_proxies(start.x)
                missed = screen.take_in(problem, rows) > TOLERANCE
                if (goal.tight or goal.feasible) and (touched or missed):
                    start = start.replace(barrier=max(goal.barrier, _RESTART_BARRIER))
                    continue
            return attempt._replace(iterations=iterations), rows

    def _presolved_attempt(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        program = self.program
        if goal.plain or problem.elastic.any() or not program.needs_presolve:
            return self._attempt(problem, start, goal)
        if not program.linear.holds_for(problem):
            return self._attempt(problem, start, goal)
        presolved = Presolved(program.linear, problem)
        if presolved.broken is not None:
            start = start.replace(x=np.where(problem.free, start.x, problem.data.lower))
            name = problem.model.row_name(presolved.broken)
            return Attempt(start, False, 0, f"{name} cannot be met within the variables' bounds")
        attempt = self._attempt(presolved.problem, presolved.start(start), goal)
        return attempt._replace(point=presolved.postsolved(attempt.point))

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
            point = Point.cold_at(x, len(start.y)).replace(barrier=goal.barrier)
            return Attempt(point, True, 0, "nothing is free")
        goal = replace(goal, stop=self.stopper.due, seconds=self.stopper.seconds_left)
        problem, factor = self._guarded(problem), goal.magnification
        if factor == 1:
            return self._nlp.solve(problem, start, goal)
        attempt = self._nlp.solve(problem.magnified(factor), start.magnified(factor), goal)
        return attempt._replace(point=attempt.point.rescaled(1 / factor), waypoint=None)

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
