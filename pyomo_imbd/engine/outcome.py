"""How a run ended."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solver import Solved

Status = Literal["solved", "relaxed", "infeasible", "failed"]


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

    def load(self) -> None:
        """Give the model's variables the point's values, if it is a solution."""
        if self.point is not None and self.succeeded:
            self.program.model.load(self.point.x)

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
