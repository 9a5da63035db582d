"""Stage II: from the rounded point, held up by its residuals, to a feasible one."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import maximize

from pyomo_imbd.engine import TOLERANCE, Engine, Solved
from pyomo_imbd.engine.engine import PATH_BARRIER
from pyomo_imbd.homotopy.step_control import StepControl, walk
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.program import Program

# The whole step is usually enough. After these failures the step is down to 3 % of the way, and
# one that needs more iterations is better shortened.
NU2_STEPS = StepControl(first_step=1.0, failures=4, effort=40)


def with_residuals(
    program: Program, problem: Subproblem, relaxed: Point, settings: Floats
) -> tuple[Subproblem, Point]:
    """The rounded point, and the problem whose KKT conditions it meets at `nu2` = 1.

    F(theta) - nu2 R = 0,  where  R = F(theta with the rounded settings)
    """
    choices = program.choices
    settings = np.where(choices.discrete, settings, choices.at(relaxed))
    problem = program.at_nu2(choices.fixed_at(problem, settings), 1.0)
    point = _with_sums_redone(program, problem, choices.moved_to(relaxed, settings))
    data = problem.data
    before = program.rows(relaxed.x).clip(data.row_lower, data.row_upper)
    primal = np.where(problem.kept, program.rows(point.x, problem) - before, 0.0)
    dual = problem.lagrangian_gradient(point) - point.z_lower + point.z_upper
    dual = np.where(problem.free, dual, 0.0)
    residuals = {"primal_residual": np.nan_to_num(primal), "dual_residual": np.nan_to_num(dual)}
    return problem.replace(**residuals), point


def _from_optimum(
    program: Program, relaxed: Subproblem, optimum: Point, settings: Floats
) -> tuple[Subproblem, Point]:
    """A solver leaves an optimum up to a hair outside its bounds."""
    inside = optimum.replace(x=optimum.x.clip(relaxed.data.lower, relaxed.data.upper))
    return with_residuals(program, relaxed, inside, settings)


def _with_sums_redone(program: Program, problem: Subproblem, point: Point) -> Point:
    """A long sum's stand-in follows the settings, so that the residual is in the user's row."""
    columns, x = program.model.sum_columns, point.x.copy()
    for _ in columns:  # each pass settles one level of sums within sums
        errors = program.rows(x, problem)[-len(columns) :]
        if not (abs(errors) > 1e-12 * abs(x[columns])).any():
            break
        x[columns] += errors
    return point.replace(x=x)


def follow_nu2(
    engine: Engine,
    relaxed: Subproblem,
    start: Point,
    settings: Floats,
    control: StepControl,
    optimum: Point | None = None,
) -> tuple[Solved, float]:
    """The last sub-problem that was tried, and the `nu2` that was reached.

    The residuals are those of the centred `start`, or those of the `optimum` if it is given.
    """
    program = engine.program
    problem, point = with_residuals(program, relaxed, start, settings)
    if optimum is not None:
        problem, _ = _from_optimum(program, relaxed, optimum, settings)
    goal = Goal(start.barrier or PATH_BARRIER, max_iterations=control.effort, fail_fast=True)
    tried = []

    def advance(point: Point, nu2: float, target: float) -> Solved:
        tried.append(engine.solve("stage2", program.at_nu2(problem, target), point, goal))
        return tried[-1]

    if optimum is not None or callable(control.schedule):  # each needs the path's first point
        first = advance(point, 1.0, 1.0)
        point = first.point if first.converged else point
    _, reached = walk(advance, point, control, engine.path)
    return tried[-1], reached


def as_model(program: Program, relaxed: Subproblem, optimum: Point, settings: Floats) -> Any:
    """Stage II as a Pyomo model, at `nu2` = 1 and with the objective in the user's units."""
    from pyomo_imbd.nlp.solvers.pyomo_subproblem import PyomoSubproblem

    problem, point = _from_optimum(program, relaxed, optimum, settings)
    problem = problem.magnified(program.scale).replace(objective_weight=float(program.sign))
    with PauseGC():
        exported = PyomoSubproblem(program.model, program.factors[1])
        exported.pose(problem, point)
        exported.add_unused_components(program.pyomo_model)
    # A row of the settings alone is left out, but one that they break must not be lost.
    real = program.at_nu2(problem, 0.0)
    for row in np.flatnonzero(real.kept & (real.excess(program.rows(point.x)) > TOLERANCE)):
        exported.rows[int(row)].activate()
    if program.sign < 0:
        exported.objective.expr, exported.objective.sense = -exported.objective.expr, maximize
    return exported.model
