"""Stage II: from the rounded point, held up by its residuals, to a feasible one."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.stepping import walk
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.steps import Stage
from pyomo_imbd.subproblems.holding import fixed_at
from pyomo_imbd.subproblems.solver import Session, Solved


def with_residuals(
    session: Session, problem: Subproblem, relaxed: Point, settings: Floats
) -> tuple[Subproblem, Point]:
    """The rounded point, and the problem whose KKT conditions it meets at `nu2` = 1."""
    program, choices = session.program, session.program.choices
    settings = np.where(choices.discrete, settings, relaxed.x[choices.columns])
    point = relaxed.replace(x=choices.placed(relaxed.x, settings))
    problem = program.at_nu2(fixed_at(session, problem, settings), 1.0)
    data = problem.data
    before = program.rows(relaxed.x).clip(data.row_lower, data.row_upper)
    primal = np.where(problem.kept, program.rows(point.x, problem) - before, 0.0)
    dual = problem.lagrangian_gradient(point) - point.z_lower + point.z_upper
    dual = np.where(problem.free, dual, 0.0)
    residuals = {"primal_residual": np.nan_to_num(primal), "dual_residual": np.nan_to_num(dual)}
    return problem.replace(**residuals), point


def follow_nu2(
    session: Session,
    problem: Subproblem,
    start: Point,
    settings: Floats,
    *,
    failures: int = 4,
    stage: Stage = "stage2",
) -> tuple[Solved, float]:
    """The last sub-problem that was tried, and the `nu2` that was reached.

    The whole step is tried first, since it is usually enough.
    """
    problem, point = with_residuals(session, problem, start, settings)
    goal = Goal(start.barrier or 0.1, max_iterations=40, fail_fast=True)
    tried = []

    def advance(point: Point, nu2: float, target: float) -> Solved:
        tried.append(session.solve(stage, session.program.at_nu2(problem, target), point, goal))
        return tried[-1]

    _, reached = walk(advance, point, 1.0, failures)
    return tried[-1], reached
