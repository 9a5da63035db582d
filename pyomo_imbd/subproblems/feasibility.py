"""The least violating point of a sub-problem that could not be solved."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.descent import centre
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver

# Ten times the tolerance of a solution, so that a slow convergence is not taken for it.
INFEASIBLE_ABOVE = 1e-5


def softened(solver: SubproblemSolver, problem: Subproblem, price: float) -> Subproblem:
    """Let every row that may be elastic be broken, at a price."""
    return problem.replace(elastic=np.where(solver.program.never_elastic, 0.0, price))


def least_violation(
    solver: SubproblemSolver, problem: Subproblem, start: Point, stage: Stage = "diagnosis"
) -> Solved:
    """Minimise the sum of the violations. Its multipliers then say which limits are to blame."""
    for soft in (
        softened(solver, problem, 1.0),
        problem.replace(elastic=np.ones(len(problem.kept))),
    ):
        soft = soft.replace(objective_weight=0.0, proximal_weight=0 * problem.proximal_weight)
        solved = centre(solver, stage, soft, start.cold(), 1e-4)
        if solved.converged:
            goal = Goal(1e-7, tight=True, max_iterations=150)
            tight = solver.solve(stage, soft, solved.point, goal)
            # The barrier keeps a loose point short of zero, so only a large violation is sure.
            return tight if tight.converged or solved.violation < 1e-2 else solved
    return solved
