"""Find out why a run has no solution, and say so."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.certifying import has_diverged
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, final_goal, finish
from pyomo_imbd.subproblems.feasibility import INFEASIBLE_ABOVE, least_violation
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver

_LOCAL = "The infeasibility is local: a solution far from this point is not ruled out."
# IPOPT's own limit. A problem of more free variables than `_SMALL` gets a tenth of it.
_PLAIN_ITERATIONS, _SMALL = 3_000, 10_000
_STAGES = {"stage1": "Stage I", "stage2": "Stage II", "search": "the search for settings"}


class Unsolved(Exception):
    """Ends a run that has no solution. If infeasible, `last` is the least violating point."""

    def __init__(
        self,
        status: Literal["infeasible", "failed"],
        message: str,
        last: Solved | None = None,
        stopped: Literal["time limit", "interrupt"] | None = None,
        unbounded: bool = False,
    ) -> None:
        super().__init__(message)
        self.unbounded = unbounded
        self.status, self.message, self.last, self.stopped = status, message, last, stopped


def after_stage1(solver: SubproblemSolver, problem: Subproblem, start: Point) -> Solved:
    """The relaxed optimum by another way, or else `Unsolved`."""
    infeasible = "no feasible point was found, even with every free setting continuous"
    advice = "try another k_adj, start, formulation or solver"
    return _rescued(solver, "stage1", problem, start, infeasible, advice)


def after_rounding(solver: SubproblemSolver, problem: Subproblem, start: Point) -> Solved:
    """The optimum at the rounded settings by another way, or else `Unsolved`."""
    infeasible = "the relaxed problem is feasible, but not at any of the settings that were tried"
    advice = "try another rounding, k_adj, formulation or solver"
    return _rescued(solver, "stage2", problem, start, infeasible, advice)


def after_few_moves(
    solver: SubproblemSolver, problem: Subproblem, start: Point, most: int
) -> Solved:
    """The relaxed optimum with most choices at their priors, or else `Unsolved`."""
    infeasible = f"no feasible point was found that moves at most {most} devices"
    return _rescued(solver, "rounding", problem, start, infeasible, "allow more moves")


def stopped(solver: SubproblemSolver) -> Unsolved:
    where = f" in {place_of(solver)}" if solver.place else ""
    if solver.stopper.interrupted:
        return Unsolved("failed", f"interrupted{where}", stopped="interrupt")
    return Unsolved("failed", f"the time limit was reached{where}", stopped="time limit")


def check_bounds(solver: SubproblemSolver) -> None:
    program = solver.program
    data = program.relaxed.data
    for column in np.flatnonzero(data.lower > data.upper):
        name = program.model.column_name(int(column))
        raise Unsolved("infeasible", f"no value of {name} is within its bounds")


def check_bounded(solved: Solved) -> None:
    if has_diverged(solved):
        message = "the variables diverge while the objective improves: the model is unbounded"
        raise Unsolved("failed", message, solved, unbounded=True)


def _rescued(
    solver: SubproblemSolver,
    stage: Stage,
    problem: Subproblem,
    start: Point,
    infeasible: str,
    advice: str,
) -> Solved:
    """Infeasible is said only once the least violation is above zero, and the NLP solver has
    failed on the real problem too.
    """
    place = place_of(solver)
    solver.screen.release()
    least = least_violation(solver, problem, start)
    is_broken = least.converged and least.violation > INFEASIBLE_ABOVE
    if least.converged and not is_broken:
        solved = centre(solver, stage, problem, least.point.cold(), WORKING_BARRIER)
        solved = finish(
            solver, stage, problem, (solved if solved.converged else least).point, solved.cost
        )
        if solved.is_feasible:
            return solved
        check_bounded(solved)
    solved = _left_to_the_solver(solver, stage, problem, start)
    if solved.is_feasible:
        return solved
    check_bounded(solved)
    if not least.converged and (again := least_violation(solver, problem, solved.point)).converged:
        least, is_broken = again, again.violation > INFEASIBLE_ABOVE
    if is_broken and solved.violation > INFEASIBLE_ABOVE:
        excess = problem.excess(solver.program.rows(least.point.x))
        worst = problem.model.row_name(int(excess.argmax()))
        raise Unsolved("infeasible", f"{infeasible} (worst: {worst}). {_LOCAL}", least)
    reason = solved.message.rstrip(". ")
    advice = kink_advice(solver) or advice
    raise Unsolved("failed", f"the solver failed in {place} ({reason}); {advice}", solved)


def _left_to_the_solver(
    solver: SubproblemSolver, stage: Stage, problem: Subproblem, start: Point
) -> Solved:
    """The whole problem in the model's own scale, as the NLP solver would get it without us."""
    is_small = problem.free.sum() <= _SMALL
    goal = final_goal(solver, 0.0, _PLAIN_ITERATIONS if is_small else _PLAIN_ITERATIONS // 10)
    goal = replace(goal, plain=True, magnification=solver.program.scale if is_small else 1.0)
    solver.screen.take_all()
    return solver.solve(stage, problem, start.cold(), goal)


def kink_advice(solver: SubproblemSolver) -> str:
    kinked = solver.program.model.kinked_rows()
    if not kinked:
        return ""
    return (
        f"{kinked[0]} has a kink (abs, max, min or Expr_if), where Newton's method cannot settle: "
        "write it with a new variable and an inequality for each side"
    )


def place_of(solver: SubproblemSolver) -> str:
    assert solver.place is not None
    stage, nu1, nu2 = solver.place
    nu = f"nu1 = {nu1:.3g}" if stage == "stage1" else f"nu2 = {nu2:.3g}"
    return f"{_STAGES.get(stage, f'the {stage}')} at {nu}"
