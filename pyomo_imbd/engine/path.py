"""The path of a run: one step for each sub-problem."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.core import value
from pyomo.core.expr import identify_variables, replace_expressions

from pyomo_imbd.common.steps import Stage, Step
from pyomo_imbd.declarations.factors import factors_at
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solver import Solved


class Path:
    """A step for each sub-problem. The user's callback gets it too, with the point."""

    def __init__(
        self, program: Program, began: float, callback: Callable[[Step], object] | None
    ) -> None:
        self.steps: list[Step] = []
        self._program, self._began, self._callback = program, began, callback
        self._last: Solved | None = None

    def record(self, stage: Stage, nu1: float, nu2: float, solved: Solved) -> None:
        objective = self._program.objective(solved.cost)
        figures = solved.converged, objective, solved.violation, solved.iterations
        seconds = time.perf_counter() - self._began
        self.steps.append(Step(stage, nu1, nu2, *figures, seconds, solved.subproblem_error))
        self._last = solved
        if self._callback is not None:
            self._callback(self.last_step())

    def last_step(self) -> Step:
        """With its point."""
        assert self._last is not None
        step, x = self.steps[-1], self._last.point.x
        return step.with_point(partial(value_at, self._program, x, (step.nu1, step.nu2)))

    def end_on(self, stage: Stage, answer: Solved) -> None:
        """Make the answer the last step, if trials that were thrown away came after it."""
        if self._last is None or self._last.point is not answer.point:
            self.record(stage, 0.0, 0.0, answer._replace(converged=True, iterations=0))


def value_at(program: Program, x: Floats, nus: tuple[float, float], wanted: Any) -> Any:
    """`Step.value`, at the point `x`."""
    found = program.pyomo_model.find_component(wanted) if isinstance(wanted, str) else wanted
    is_indexed = hasattr(found, "is_indexed") and found.is_indexed()
    parts = dict(found.items()) if is_indexed else {None: found}
    if not all(
        hasattr(part, "is_numeric_type") and part.is_numeric_type() for part in parts.values()
    ):
        raise InputError(f"{wanted} is not a variable or an expression of the model")
    with factors_at(program.factors, *nus):
        numbers = {index: _evaluated(program, x, part) for index, part in parts.items()}
    return numbers if is_indexed else numbers[None]


def _evaluated(program: Program, x: Floats, expression: Any) -> float | None:
    """A variable that no sub-problem holds has its own value, which may be None."""
    known = {}
    for variable in identify_variables(expression):
        if (column := program.model.variables.find(variable)) is not None:
            known[id(variable)] = float(x[column])
        elif variable.model() is not program.pyomo_model.model():
            raise InputError(f"{variable.name} belongs to another model than the one being solved")
    if id(expression) in known:
        return known[id(expression)]
    number: float | None = value(replace_expressions(expression, known), exception=False)
    return number
