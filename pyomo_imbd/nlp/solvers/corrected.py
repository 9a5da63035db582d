"""Newton's corrector in front of a full NLP solver."""

from __future__ import annotations

from dataclasses import replace

from pyomo_imbd.nlp.corrector.newton import correct
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Solver, Subproblem


class Corrected:
    """The corrector takes the steps that are easy. The solver confirms or finishes every
    optimum, and starts afresh where the corrector fails, unless the goal is fail_fast.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        if goal.plain:
            return self.solver.solve(problem, start, goal)
        quick = correct(problem, start, goal)
        if not (quick.converged or quick.incomplete or goal.fail_fast) and start.barrier:
            # The start's multipliers may be what is wrong with it.
            again = correct(problem, start.cold(), goal)
            quick = again._replace(iterations=quick.iterations + again.iterations)
        if (
            goal.stop()
            or quick.incomplete
            or (not goal.tight if quick.converged else goal.fail_fast)
        ):
            return quick
        if quick.converged:
            start, goal = quick.point, replace(goal, confirming=True)
        full = self.solver.solve(problem, start, goal)
        return full._replace(iterations=quick.iterations + full.iterations)
