"""Keep IPOPT's relatives within the rows' bounds."""

from __future__ import annotations

from copy import copy
from typing import Any

from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Subproblem


class Strict:
    """They widen each bound by a share of its size, which helps where a problem has no interior
    but breaks a large bound by more than we accept. An optimum that does is solved again without.
    """

    def __init__(self, solver: Any) -> None:
        self.solver = solver

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        first: Attempt = self.solver.solve(problem, start, goal)
        if not (first.converged and goal.tight):
            return first
        rows = problem.functions().values(first.point.x)
        excess = problem.excess(rows)[problem.kept & (problem.elastic == 0)]
        if excess.max(initial=0.0) <= 2 * goal.primal_tolerance:
            return first
        exact = copy(self.solver)
        exact.options = {"bound_relax_factor": 0.0} | exact.options
        second: Attempt = exact.solve(problem, first.point, goal)
        return second._replace(iterations=first.iterations + second.iterations)
