"""How a run ended."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Suffix

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solver import Solved

Status = Literal["solved", "relaxed", "infeasible", "failed"]
# Rounding fine taps costs a twentieth of this, and the coarsest public case's taps less than this.
_WIDE_GAP = 0.01
# In the scaled objective: what the barrier leaves, which beside an objective of 0 is no gap.
_NO_LOSS = 1e-6


class Ending(Enum):
    """Why a run ended. A `STALLED` point is feasible, but misses the optimality conditions."""

    OPTIMAL = "optimal"
    STALLED = "stalled"
    TIME_LIMIT = "time limit"
    INTERRUPT = "interrupt"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration limit"
    FAILED = "failed"


class Unsolved(Exception):
    """Ends a run that has no solution. If infeasible, `last` is the least violating point."""

    def __init__(self, ending: Ending, message: str, last: Solved | None = None) -> None:
        super().__init__(message)
        self.ending, self.message, self.last = ending, message, last


@dataclass(frozen=True)
class Outcome:
    """`point` is verified if the status is `solved` or `relaxed`, the least violating one if it
    is `infeasible`, and otherwise where the run ended, if anywhere.
    """

    status: Status
    message: str
    program: Program
    point: Point | None = None
    relaxed_point: Point | None = None
    ending: Ending = Ending.OPTIMAL
    optimality_error: float | None = None

    @property
    def stopped(self) -> str | None:
        """`time limit`, `interrupt` or `stalled`, where one of those ended the run."""
        is_early = self.ending in (Ending.TIME_LIMIT, Ending.INTERRUPT, Ending.STALLED)
        return self.ending.value if is_early else None

    @property
    def unbounded(self) -> bool:
        return self.ending is Ending.UNBOUNDED

    @property
    def succeeded(self) -> bool:
        return self.status in ("solved", "relaxed")

    @property
    def objective(self) -> float | None:
        if self.point is None or not self.succeeded:
            return None
        return float(self.program.rows(self.point.x)[OBJECTIVE])

    @property
    def relaxed_objective(self) -> float | None:
        """The objective after Stage I, with every discrete variable continuous."""
        point = self.relaxed_point
        return None if point is None else float(self.program.rows(point.x)[OBJECTIVE])

    @property
    def gap(self) -> float | None:
        """How much worse the objective is than the relaxed one, as a share of the latter."""
        objective, relaxed = self.objective, self.relaxed_objective
        if objective is None or relaxed is None:
            return None
        loss = self.program.sign * (objective - relaxed)
        if abs(loss) <= _NO_LOSS * self.program.scale:
            return 0.0
        return loss / abs(relaxed) if relaxed else math.copysign(math.inf, loss)

    @property
    def gap_warning(self) -> str:
        if (self.gap or 0.0) <= _WIDE_GAP:
            return ""
        return (
            f"The gap is wide: the objective is {self.objective:.7g}, and with continuous settings "
            f"{self.relaxed_objective:.7g}. Better settings may exist; a gap with a time_limit "
            "searches for longer."
        )

    def load(self) -> None:
        """Give the model the point's values and multipliers, if it is a solution."""
        if self.point is not None and self.succeeded:
            self.program.model.load(self.point.x)
            self.load_suffixes()

    def load_suffixes(self) -> None:
        """Clear every import suffix, and fill the outermost one of each name that we know."""
        outermost: dict[str, Any] = {}
        for suffix in self.program.pyomo_model.component_objects(Suffix, active=True):
            if suffix.import_enabled():
                suffix.clear()
                outermost.setdefault(suffix.local_name, suffix)
        if outermost:
            known = {"dual": self.dual_suffix(), **self.variable_suffixes()}
            for name, suffix in outermost.items():
                suffix.update(known.get(name, {}))

    def values(self, variables: Iterable[Any] | None = None) -> Any:
        assert self.point is not None
        solved_for = self._solved_for(variables)
        return _by_variable(solved_for, self.point.x[self.program.model.columns_of(solved_for)])

    def dual_suffix(self, constraints: Iterable[Any] | None = None) -> dict[Any, float]:
        """By default of the model's constraints, less any that a study has since taken away."""
        if constraints is None:
            model, owners = self.program.pyomo_model.model(), self.program.model.components[1:]
            constraints = (each for each in owners if each is not None and each.model() is model)
        constraints = list(constraints)
        return dict(zip(constraints, self.duals(constraints).tolist(), strict=True))

    def variable_suffixes(self, variables: Iterable[Any] | None = None) -> dict[str, Any]:
        solved_for = self._solved_for(variables)
        lower, upper = self.bound_duals(solved_for)
        numbers = {"rc": lower + upper, "ipopt_zL_out": lower, "ipopt_zU_out": upper}
        return {name: _by_variable(solved_for, each) for name, each in numbers.items()}

    def _solved_for(self, wanted: Iterable[Any] | None) -> list[Any]:
        """The compiler's own variables belong to no block."""
        known = self.program.model.variables
        variables = known.items if wanted is None else wanted
        return [
            v
            for v in variables
            if not v.fixed and v.parent_block() is not None and known.find(v) is not None
        ]

    def duals(self, constraints: Any) -> Floats:
        """The objective's slope in each constraint's right-hand side, which is Pyomo's sign.

        Where the status is `infeasible` it is the slope of the sum of the violations.
        """
        assert self.point is not None
        rows = self.program.model.rows_of(constraints)
        scales = self.program.model.row_scales[rows]
        return -self.point.y[rows] * scales * (rows >= 0) * self._unit

    def bound_duals(self, variables: Any) -> tuple[Floats, Floats]:
        """The same for the variables' lower bounds, and for their upper bounds."""
        columns, (lower, upper) = self.program.model.columns_of(variables), self._bound_slopes
        unit = (columns >= 0) * self._unit
        return lower[columns] * unit, upper[columns] * unit

    @cached_property
    def _bound_slopes(self) -> tuple[Floats, Floats]:
        assert self.point is not None
        problem, choices = self.program.relaxed, self.program.choices
        if self.status == "infeasible":
            problem = problem.replace(objective_weight=0.0)
        # The NLP solver never saw a variable that was held, so it has given no multiplier.
        held, slope = ~problem.free, problem.lagrangian_gradient(self.point)
        held[choices.columns[choices.discrete]] |= self.status == "solved"
        lower = np.where(held, slope.clip(min=0), self.point.z_lower)
        upper = np.where(held, slope.clip(max=0), -self.point.z_upper)
        return lower, upper

    @property
    def _unit(self) -> float:
        return 1.0 if self.status == "infeasible" else self.program.sign * self.program.scale


def _by_variable(variables: list[Any], numbers: Floats) -> Any:
    return ComponentMap(zip(variables, numbers.tolist(), strict=True))
