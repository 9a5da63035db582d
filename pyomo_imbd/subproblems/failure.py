"""Find out why a run has no solution, and say so."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from pyomo_imbd.homotopy.relaxation import is_feasible
from pyomo_imbd.steps import Stage, Step
from pyomo_imbd.subproblems.certifying import has_diverged
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.subproblems.feasibility import INFEASIBLE_ABOVE, least_violation

if TYPE_CHECKING:
    from pyomo_imbd.homotopy.relaxation import Relaxation
    from pyomo_imbd.nlp.problem import Point, Subproblem
    from pyomo_imbd.subproblems.solver import Session, Solved

_LOCAL = "The infeasibility is local: a solution far from this point is not ruled out."
# IPOPT's own limit. A problem of more free variables than `_SMALL` gets a tenth of it.
_PLAIN_ITERATIONS, _SMALL = 3_000, 10_000
_STAGES = {"stage1": "Stage I", "stage2": "Stage II", "search": "the search for settings"}


class Unsolved(Exception):
    """Ends a run that has no solution."""

    def __init__(
        self,
        status: Literal["infeasible", "failed"],
        message: str,
        point: Point | None = None,
        stopped: Literal["time limit", "interrupt"] | None = None,
        unbounded: bool = False,
    ) -> None:
        super().__init__(message)
        self.unbounded = unbounded
        self.status, self.message, self.point, self.stopped = status, message, point, stopped


def after_stage1(session: Session, problem: Subproblem, start: Point) -> Solved:
    """The relaxed optimum by another way, or else `Unsolved`."""
    infeasible = "no feasible point was found, even with every free setting continuous"
    advice = "try another k_adj, start, formulation or solver"
    return _rescued(session, "stage1", problem, start, infeasible, advice)


def after_rounding(session: Session, problem: Subproblem, relaxation: Relaxation) -> Solved:
    """The optimum at the rounded settings by another way, or else `Unsolved`."""
    infeasible = "the relaxed problem is feasible, but not at any of the settings that were tried"
    advice = "try another rounding, k_adj, formulation or solver"
    return _rescued(session, "stage2", problem, relaxation.centred, infeasible, advice)


def after_few_moves(session: Session, problem: Subproblem, start: Point, most: int) -> Solved:
    """The relaxed optimum with most choices at their priors, or else `Unsolved`."""
    infeasible = f"no feasible point was found that moves at most {most} devices"
    return _rescued(session, "rounding", problem, start, infeasible, "allow more moves")


def stopped(session: Session) -> Unsolved:
    where = f" in {_place(session.path[-1])}" if session.path else ""
    if session.stopper.interrupted:
        return Unsolved("failed", f"interrupted{where}", stopped="interrupt")
    return Unsolved("failed", f"the time limit was reached{where}", stopped="time limit")


def check_bounds(session: Session) -> None:
    program = session.program
    data = program.relaxed.data
    for column in np.flatnonzero(data.lower > data.upper):
        name = program.model.column_name(int(column))
        raise Unsolved("infeasible", f"no value of {name} is within its bounds")


def check_bounded(solved: Solved) -> None:
    if has_diverged(solved):
        message = "the variables diverge while the objective improves: the model is unbounded"
        raise Unsolved("failed", message, solved.point, unbounded=True)


def _rescued(
    session: Session, stage: Stage, problem: Subproblem, start: Point, infeasible: str, advice: str
) -> Solved:
    """Infeasible is said only once the least violation is above zero, and the NLP solver has
    failed on the real problem too.
    """
    place = _place(session.path[-1])
    session.screen.release()
    least = least_violation(session, problem, start)
    is_broken = least.converged and least.violation > INFEASIBLE_ABOVE
    if least.converged and not is_broken:
        solved = centre(session, stage, problem, least.point.replace(barrier=None), WORKING_BARRIER)
        solved = finish(
            session, stage, problem, (solved if solved.converged else least).point, solved.cost
        )
        if is_feasible(solved):
            return solved
        check_bounded(solved)
    solved = _left_to_the_solver(session, stage, problem, start)
    if is_feasible(solved):
        return solved
    check_bounded(solved)
    if not least.converged and (again := least_violation(session, problem, solved.point)).converged:
        least, is_broken = again, again.violation > INFEASIBLE_ABOVE
    if is_broken and solved.violation > INFEASIBLE_ABOVE:
        session.end_on("diagnosis", least)
        excess = problem.excess(session.program.rows(least.point.x))
        worst = problem.model.row_name(int(excess.argmax()))
        raise Unsolved("infeasible", f"{infeasible} (worst: {worst}). {_LOCAL}", least.point)
    reason = solved.message.rstrip(". ")
    advice = kink_advice(session) or advice
    raise Unsolved("failed", f"the solver failed in {place} ({reason}); {advice}", solved.point)


def _left_to_the_solver(
    session: Session, stage: Stage, problem: Subproblem, start: Point
) -> Solved:
    """The whole problem in the model's own scale, as the NLP solver would get it without us."""
    is_small = problem.free.sum() <= _SMALL
    goal = session.final_goal(0.0, _PLAIN_ITERATIONS if is_small else _PLAIN_ITERATIONS // 10)
    goal = replace(goal, plain=True, magnification=session.program.scale if is_small else 1.0)
    session.screen.take_all()
    return session.solve(stage, problem, start.replace(barrier=None), goal)


def kink_advice(session: Session) -> str:
    kinked = session.program.model.kinked_rows()
    if not kinked:
        return ""
    return (
        f"{kinked[0]} has a kink (abs, max, min or Expr_if), where Newton's method cannot settle: "
        "write it with a new variable and an inequality for each side"
    )


def _place(step: Step) -> str:
    nu = f"nu1 = {step.nu1:.3g}" if step.stage == "stage1" else f"nu2 = {step.nu2:.3g}"
    return f"{_STAGES.get(step.stage, f'the {step.stage}')} at {nu}"
