"""Feasibility restoration: solve by other ways what the homotopy could not, or show why not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.engine.engine import WORKING_BARRIER, Engine
from pyomo_imbd.engine.optimality import has_diverged
from pyomo_imbd.engine.outcome import Ending, Unsolved
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.solver import Solved

_LOCAL = "The infeasibility is local: a solution far from this point is not ruled out."
_SEARCH_LONGER = (
    "Some may exist: give feasible initial values, or a gap with a time_limit to search for longer."
)
# IPOPT's own limit. A problem of more free variables than `_SMALL` gets a tenth of it.
_PLAIN_ITERATIONS, _SMALL = 3_000, 10_000
# Ten times the tolerance of a solution, so that a slow convergence is not taken for it.
INFEASIBLE_ABOVE = 1e-5


def after_stage1(engine: Engine, problem: Subproblem, start: Point) -> Solved:
    """The relaxed optimum by another way, or else `Unsolved`."""
    finding = "no feasible point was found, even with every free setting continuous"
    advice = "try another k_adj, start, formulation or solver"
    return _rescued(engine, "stage1", problem, start, finding, advice)


def after_rounding(
    engine: Engine, problem: Subproblem, start: Point, are_all_settings: bool = False
) -> Solved:
    """The optimum at the rounded settings by another way, or else `Unsolved`.

    That is `infeasible` only if these were all the settings, or all others are known to fail.
    """
    advice = "try another rounding, k_adj, formulation or solver"
    if are_all_settings or not engine.incumbent.may_move().any():
        finding = "the relaxed problem is feasible, but not at any of the allowed settings"
        return _rescued(engine, "stage2", problem, start, finding, advice)
    finding = "the relaxed problem is feasible, but the search found no feasible settings"
    return _rescued(engine, "stage2", problem, start, finding, advice, _SEARCH_LONGER)


def after_few_moves(engine: Engine, problem: Subproblem, start: Point, most: int) -> Solved:
    """The relaxed optimum with most choices at their priors, or else `Unsolved`."""
    finding = f"no feasible point was found that moves at most {most} devices"
    remedy = "Other devices may do: allow more moves." if most else ""
    return _rescued(engine, "rounding", problem, start, finding, "allow more moves", remedy)


def check_bounds(engine: Engine) -> None:
    program = engine.program
    data = program.relaxed.data
    for column in np.flatnonzero(data.lower > data.upper):
        name = program.model.column_name(int(column))
        raise Unsolved(Ending.INFEASIBLE, f"no value of {name} is within its bounds")


def check_bounded(solved: Solved) -> None:
    if has_diverged(solved):
        message = "the variables diverge while the objective improves: the model is unbounded"
        raise Unsolved(Ending.UNBOUNDED, message, solved)


def _rescued(
    engine: Engine,
    stage: Stage,
    problem: Subproblem,
    start: Point,
    finding: str,
    advice: str,
    remedy: str = "",
) -> Solved:
    """Infeasible is said only once the least violation is above zero, and the NLP solver has
    failed on the real problem too. With a `remedy` other settings may be feasible, so the same
    `finding` is only a failure.
    """
    place = engine.place
    if not engine.falls_back:
        raise Unsolved(Ending.FAILED, f"the solver failed in {place}")
    engine.screen.release()
    least = least_violation(engine, problem, start)
    is_broken = least.converged and least.violation > INFEASIBLE_ABOVE
    if least.converged and not is_broken:
        solved = engine.centre(stage, problem, least.point.cold(), WORKING_BARRIER)
        solved = engine.finish(
            stage, problem, (solved if solved.converged else least).point, solved.cost
        )
        if solved.is_feasible:
            return solved
        check_bounded(solved)
    solved = _left_to_the_solver(engine, stage, problem, start)
    if solved.is_feasible:
        return solved
    check_bounded(solved)
    if not least.converged and (again := least_violation(engine, problem, solved.point)).converged:
        least, is_broken = again, again.violation > INFEASIBLE_ABOVE
    if is_broken and solved.violation > INFEASIBLE_ABOVE:
        excess = problem.excess(engine.program.rows(least.point.x))
        worst = problem.model.row_name(int(excess.argmax()))
        ending = Ending.FAILED if remedy else Ending.INFEASIBLE
        raise Unsolved(ending, f"{finding} (worst: {worst}). {remedy or _LOCAL}", least)
    reason = solved.message.rstrip(". ")
    advice = engine.kink_advice or advice
    ending = Ending.ITERATION_LIMIT if solved.out_of_iterations else Ending.FAILED
    raise Unsolved(ending, f"the solver failed in {place} ({reason}); {advice}", solved)


def _left_to_the_solver(engine: Engine, stage: Stage, problem: Subproblem, start: Point) -> Solved:
    """The whole problem in the model's own scale, as the NLP solver would get it without us."""
    is_small = problem.free.sum() <= _SMALL
    goal = engine.final_goal(0.0, _PLAIN_ITERATIONS if is_small else _PLAIN_ITERATIONS // 10)
    goal = replace(goal, plain=True, magnification=engine.program.scale if is_small else 1.0)
    engine.screen.take_all()
    return engine.solve(stage, problem, start.cold(), goal)


def softened(engine: Engine, problem: Subproblem, price: float) -> Subproblem:
    """Let every row that may be elastic be broken, at a price."""
    return problem.replace(elastic=np.where(engine.program.never_elastic, 0.0, price))


def least_violation(
    engine: Engine, problem: Subproblem, start: Point, stage: Stage = "diagnosis"
) -> Solved:
    """Minimise the sum of the violations. Its multipliers then say which limits are to blame."""
    for soft in (
        softened(engine, problem, 1.0),
        problem.replace(elastic=np.ones(len(problem.kept))),
    ):
        soft = soft.replace(objective_weight=0.0, proximal_weight=0 * problem.proximal_weight)
        solved = engine.centre(stage, soft, start.cold(), 1e-4)
        if solved.converged:
            goal = Goal(1e-7, tight=True, max_iterations=150)
            tight = engine.solve(stage, soft, solved.point, goal)
            # The barrier keeps a loose point short of zero, so only a large violation is sure.
            return tight if tight.converged or solved.violation < 1e-2 else solved
    return solved
