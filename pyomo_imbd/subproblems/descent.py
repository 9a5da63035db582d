"""Lower the barrier on one sub-problem."""

from __future__ import annotations

from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.steps import Stage
from pyomo_imbd.subproblems.solver import Session, Solved

PATH_BARRIER = 0.1
# Low enough to compare costs, and high enough that Newton's method can take a new setting.
WORKING_BARRIER = 1e-3


def centre(
    session: Session,
    stage: Stage,
    problem: Subproblem,
    start: Point,
    barrier: float,
    fail_fast: bool = False,
) -> Solved:
    """Go down to `barrier` a decade at a time, so that limits are found as they draw near."""
    while True:
        level = PATH_BARRIER if start.barrier is None else max(start.barrier / 10, barrier)
        level = barrier if level < 2 * barrier else level
        solved = session.solve(
            stage,
            problem,
            start,
            Goal(level, max_iterations=80 if fail_fast else 200, fail_fast=fail_fast),
        )
        if level == barrier or not solved.converged:
            return solved
        start = solved.point.replace(barrier=level)


def finish(
    session: Session, stage: Stage, problem: Subproblem, start: Point, cost: float
) -> Solved:
    """From a centred point, of about this cost, to an optimum."""
    return session.solve(stage, problem, start, session.final_goal(cost))
