"""Newton's corrector in front of a full NLP solver."""

from __future__ import annotations

from pyomo_imbd.nlp.corrector.newton import correct
from pyomo_imbd.nlp.corrector.numbering import patterns_of
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Solver, Subproblem


class Corrected:
    """The corrector takes the steps that are easy. The solver starts afresh where the corrector
    fails, unless the goal is to fail fast. An optimum of either is checked by the caller.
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
        patterns_of(problem.model).forget()  # the solver needs the memory
        full = self.solver.solve(problem, start, goal)
        return full._replace(iterations=quick.iterations + full.iterations)
