"""Find out why a run has no solution, and say so."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pyomo_imbd.homotopy.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.homotopy.feasibility import INFEASIBLE_ABOVE, least_violation
from pyomo_imbd.homotopy.path import Stage, Step
from pyomo_imbd.homotopy.relaxation import is_feasible

if TYPE_CHECKING:
    from pyomo_imbd.homotopy.relaxation import Relaxation
    from pyomo_imbd.homotopy.session import Session, Solved
    from pyomo_imbd.nlp.problem import Point, Subproblem

_LOCAL = "The infeasibility is local: a solution far from this point is not ruled out."
_STAGES = {"stage1": "Stage I", "stage2": "Stage II", "search": "the search for settings"}


class Unsolved(Exception):
    """Ends a run that has no solution."""

    def __init__(
        self,
        status: Literal["infeasible", "failed"],
        message: str,
        point: Point | None = None,
        stopped: Literal["time limit", "interrupt"] | None = None,
    ) -> None:
        super().__init__(message)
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


def _rescued(
    session: Session, stage: Stage, problem: Subproblem, start: Point, infeasible: str, advice: str
) -> Solved:
    place = _place(session.path[-1])
    least = least_violation(session, problem, start)
    if least.converged and least.violation > INFEASIBLE_ABOVE:
        excess = problem.excess(session.program.rows(least.point.x))
        worst = problem.model.row_name(int(excess.argmax()))
        raise Unsolved("infeasible", f"{infeasible} (worst: {worst}). {_LOCAL}", least.point)
    solved = least
    if least.converged:
        solved = centre(session, stage, problem, least.point.replace(barrier=None), WORKING_BARRIER)
        solved = finish(
            session, stage, problem, (solved if solved.converged else least).point, solved.cost
        )
        if is_feasible(solved):
            return solved
    reason = solved.message.rstrip(". ")
    raise Unsolved("failed", f"the solver failed in {place} ({reason}); {advice}", solved.point)


def _place(step: Step) -> str:
    nu = f"nu1 = {step.nu1:.3g}" if step.stage == "stage1" else f"nu2 = {step.nu2:.3g}"
    return f"{_STAGES.get(step.stage, f'the {step.stage}')} at {nu}"
