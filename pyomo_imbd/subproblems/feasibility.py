"""The least violating point of a sub-problem that could not be solved."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.steps import Stage
from pyomo_imbd.subproblems.descent import centre
from pyomo_imbd.subproblems.solver import Session, Solved

INFEASIBLE_ABOVE = 1e-5


def softened(session: Session, problem: Subproblem, price: float) -> Subproblem:
    """Let every row that is not rigid be broken, at a price."""
    return problem.replace(elastic=np.where(session.program.rigid, 0.0, price))


def least_violation(
    session: Session, problem: Subproblem, start: Point, stage: Stage = "diagnosis"
) -> Solved:
    """Minimise the sum of the violations. Its multipliers then say which limits are to blame."""
    for soft in (
        softened(session, problem, 1.0),
        problem.replace(elastic=np.ones(len(problem.kept))),
    ):
        soft = soft.replace(objective_weight=0.0, pull=0 * problem.pull)
        solved = centre(session, stage, soft, start.replace(barrier=None), 1e-4)
        if solved.converged:
            goal = Goal(1e-7, tight=True, max_iterations=150)
            tight = session.solve(stage, soft, solved.point, goal)
            # The barrier keeps a loose point short of zero, so only a large violation is sure.
            return tight if tight.converged or solved.violation < 1e-2 else solved
    return solved
