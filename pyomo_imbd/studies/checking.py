"""`result_of`: the tables of the values that a model holds, verified and with no solve."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Suffix, value
from pyomo.core.base.block import BlockData

from pyomo_imbd.declarations.roles import Setting, declared, is_rescaled
from pyomo_imbd.engine import TOLERANCE, Engine, Outcome, Status, broken_operation_limits
from pyomo_imbd.errors import InputError
from pyomo_imbd.network.faults import MOST_FINDINGS, Finding
from pyomo_imbd.nlp.compile.rows import scaling_factors
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.opf.blocks import network_of, opf_blocks, rows_of, undeformed, variables_in
from pyomo_imbd.opf.switching import switching_notices
from pyomo_imbd.opf.transfer import state_in
from pyomo_imbd.options import Options
from pyomo_imbd.recipe.conclusion import as_posed_in, is_same_cost, network_error, solution_on
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import OTHER_EQUATIONS, Solution

# Another solver stops by its own rule, which may be looser than ours.
_IMPORTED_TOLERANCE = 1e-3
_FEASIBLE_ONLY = (
    "The model's values are feasible. There are no multipliers to show that they are optimal, "
    "and so no prices."
)


def result_of(model: Any) -> Any:
    """The `Result` of the values in a model or block; for a model of blocks, one for each.

    Nothing is solved or changed. The status is `solved` only if the values meet every active
    constraint and bound of what is given, with each free setting an available one.
    """
    began = time.perf_counter()
    blocks = _checked_blocks(model)
    with undeformed(model):
        rows = rows_of(model)
        status, message, broken = _verdict(model, rows)
        outcome = None if status == "failed" else _with_multipliers(model, status)
        objective = None if status == "failed" else _objective(rows)
        solutions = [
            solution_on(block, outcome) if outcome else _as_it_is(block, status, message, broken)
            for block in blocks
        ]
    seconds = time.perf_counter() - began
    results = [_result(solution, objective, seconds) for solution in solutions]
    if blocks[0] is model:
        return results[0]
    return BlockResults({b.name: r for b, r in zip(blocks, results, strict=True)}, objective)


def _checked_blocks(model: Any) -> list[Any]:
    if not isinstance(model, BlockData) or not (blocks := opf_blocks(model)):
        raise InputError(
            "result_of takes a model or one block that build_model built on, or a model of those"
        )
    if is_rescaled(model):
        raise InputError(
            "a model after core.scale_model is not in its network's units: call "
            "propagate_solution, and give result_of the original"
        )
    return blocks


def _verdict(model: Any, rows: list[Any]) -> tuple[Status, str, list[Finding]]:
    """By Pyomo's own evaluation. The findings are what is broken, worst first."""
    variables = list({id(variable): variable for _, variable in variables_in(rows)}.values())
    for variable in variables:
        if variable.value is None:
            return "failed", f"the model holds no solution: {variable.name} has no value", []
    settings = {id(v): role for v, role in declared(model, Setting, anywhere=True)}
    constraints = [row for row in rows if row.ctype is Constraint]
    amounts = [
        (scale * _excess(*row.to_bounded_expression(False)), "constraint broken", row)
        for row, scale in zip(constraints, scaling_factors(model, constraints), strict=True)
    ]
    amounts += [
        (_excess(v.lb, v.value, v.ub) / max(abs(v.value), 1), "bound broken", v)
        for v in variables
        # A grid's device may be fixed anywhere.
        if not (v.fixed and id(v) in settings and not settings[id(v)].bounded)
    ]
    broken = [Finding(kind, c.name, size, "p.u.") for size, kind, c in amounts if size > TOLERANCE]
    if broken := sorted(broken, key=lambda finding: -finding.amount)[:MOST_FINDINGS]:
        worst = f"{broken[0].element} is broken by {broken[0].amount:.2g}"
        return "failed", f"the model's values are no solution: {worst}", broken
    for variable in variables:
        if not variable.fixed and _is_between_settings(variable, settings.get(id(variable))):
            return "relaxed", f"{variable.name} is between two settings", []
    for name in broken_operation_limits(model):
        fault = f"{name} breaks its limit on operations"
        return "failed", f"the model's values are no solution: {fault}", []
    return "solved", "", []


def _excess(low: Any, body: Any, high: Any) -> float:
    """Infinite where the body is undefined."""
    with suppress(ArithmeticError, TypeError, ValueError):
        if math.isfinite(at := value(body, exception=False)):
            below = 0.0 if low is None else value(low) - at
            return float(max(below, 0.0 if high is None else at - value(high)))
    return math.inf


def _is_between_settings(variable: Any, setting: Setting | None) -> bool:
    if setting is not None and not setting.continuous:
        return bool(min(abs(variable.value - each) for each in setting.values) > TOLERANCE)
    return bool(variable.is_integer() and abs(variable.value - round(variable.value)) > TOLERANCE)


def _objective(rows: list[Any]) -> float | None:
    objectives = [row for row in rows if row.ctype is Objective]
    return value(objectives[0], exception=False) if len(objectives) == 1 else None


def _with_multipliers(block: Any, status: Status) -> Outcome | None:
    """The model's point with our last solve's multipliers, or a solver's `dual`, if they fit."""
    while block is not None:
        with suppress(InputError):  # It has since become a model that cannot be solved.
            if outcome := Engine.last_outcome(block, status) or _imported(block, status):
                return outcome
        block = block.parent_block() if block.active else None
    return None


def _imported(model: Any, status: Status) -> Outcome | None:
    """Duals may be left over from another problem, so they must meet the optimality conditions."""
    duals = model.model().component("dual")
    if getattr(duals, "ctype", None) is not Suffix or not len(duals):
        return None
    engine = Engine(model, Options())
    program, compiled = engine.program, engine.program.model
    constraints = list(model.component_data_objects(Constraint, active=True))
    rows = compiled.rows_of(constraints)
    slopes = np.array([duals.get(constraint) or 0.0 for constraint in constraints])[rows >= 0]
    point, rows = Point.cold_at(compiled.values(), len(compiled.row_scales)), rows[rows >= 0]
    point.y[rows] = -slopes / (compiled.row_scales[rows] * program.sign * program.scale)
    error = engine.optimality_error(point, hold_settings=status == "solved")
    outcome = Outcome(status, "", program, point, optimality_error=error)
    return outcome if error <= _IMPORTED_TOLERANCE else None


def _as_it_is(block: Any, status: Status, message: str, broken: list[Finding]) -> Solution:
    network = network_of(block)
    notices = switching_notices(block, network)
    state = state_in(block, network) if broken or status != "failed" else None
    solution = as_posed_in(block, Solution(status, message, network, state, diagnosis=broken))
    if difference := network_error(solution, fixed=False):
        notices.append(OTHER_EQUATIONS + difference)
    if status != "failed":
        notices.append(_FEASIBLE_ONLY)
    return replace(solution, difference=difference, notices=notices)


def _result(solution: Solution, objective: float | None, seconds: float) -> Result:
    result = Result(solution := replace(solution, seconds=seconds))
    if objective is None or result.objective is None:
        return result
    if is_same_cost(objective, result.objective):
        return result
    return Result(replace(solution, model_objective=objective))
