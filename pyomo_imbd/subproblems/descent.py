"""Lower the barrier on one sub-problem. Barriers are in units of the scaled objective."""

from __future__ import annotations

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.posing import with_proximal_term
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver

# So far from the bounds, a step along `nu1` takes few iterations.
PATH_BARRIER = 0.1
# Low enough to compare costs, and high enough that Newton's method can take a new setting.
WORKING_BARRIER = 1e-3
# A proximal weight on the prior, per range squared, in multiples of the final barrier: enough to
# keep a device that gains nothing from drifting with the barrier, and too little to cost anything.
_TIE_BREAK = 200


def centre(
    solver: SubproblemSolver,
    stage: Stage,
    problem: Subproblem,
    start: Point,
    barrier: float,
    fail_fast: bool = False,
) -> Solved:
    """Go down to `barrier` a decade at a time, so that limits are found as they draw near."""
    while True:
        level = max(start.barrier / 10, barrier) if start.barrier else PATH_BARRIER
        level = barrier if level < 2 * barrier else level
        goal = Goal(level, max_iterations=80 if fail_fast else 200, fail_fast=fail_fast)
        solved = solver.solve(stage, problem, start, goal)
        if level == barrier or not solved.converged:
            return solved
        start = solved.point.replace(barrier=level)


def finish(
    solver: SubproblemSolver, stage: Stage, problem: Subproblem, start: Point, cost: float
) -> Solved:
    """From a centred point, of about this cost, to an optimum."""
    return solver.solve(stage, problem, start, final_goal(solver, cost))


def final_goal(solver: SubproblemSolver, cost: float, max_iterations: int = 500) -> Goal:
    """The barrier adds under 0.01 % to a cost of this size; less where iterations are cheap."""
    size = max(int((~solver.screen.idle).sum()), 1)
    barrier = min(1e-4 * abs(cost) / size, 1e-10 * size, 1e-6)
    return Goal(max(barrier, 1e-9), tight=True, max_iterations=max_iterations)


def tie_break(solver: SubproblemSolver, cost: float) -> float:
    """A gain in the scaled objective that is too small to move a device for."""
    return _TIE_BREAK * max(final_goal(solver, cost).barrier, 1e-7)


def tie_broken(solver: SubproblemSolver, problem: Subproblem, cost: float) -> Subproblem:
    choices = solver.program.choices
    return with_proximal_term(choices, problem, tie_break(solver, cost), choices.home)
