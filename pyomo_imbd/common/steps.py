"""The record of a run: one step for each sub-problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any, Literal

from pyomo_imbd.errors import InputError

Stage = Literal["stage1", "rounding", "stage2", "search", "diagnosis", "security"]


class _HasPoint:
    """In a slot, the point is no field: a step is compared, listed and stored without it."""

    __slots__ = ("_read",)
    _read: Callable[[Any], Any]


@dataclass(frozen=True)
class Step(_HasPoint):
    """One sub-problem, solved or given up.

    `objective` is the model's own, without the homotopy's penalties. `violation` is the worst
    of the constraints as they stand at this `nu1`, with no Stage II residual to help them.
    `seconds` count from the start of the run. `optimality_error` is the point's relative KKT error
    in this very sub-problem, or None where it was not measured.
    """

    stage: Stage
    nu1: float
    nu2: float
    converged: bool
    objective: float
    violation: float
    iterations: int
    seconds: float
    optimality_error: float | None = None

    def value(self, component: Any) -> Any:
        """Of a variable or an expression, or the one of that name, where the sub-problem ended.

        An indexed one gives a dictionary. Only the steps that a callback gets have their points.
        """
        if not hasattr(self, "_read"):
            raise InputError("only the step that a callback is given has its sub-problem's point")
        return self._read(component)

    def with_point(self, read: Callable[[Any], Any]) -> Step:
        """An equal step, whose `value` is `read`."""
        step = replace(self)
        object.__setattr__(step, "_read", read)
        return step

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def path_table(steps: Sequence[Step]) -> Any:
    """The steps as a pandas table."""
    import pandas as pd

    table = pd.DataFrame(map(astuple, steps), columns=[field.name for field in fields(Step)])
    return table.rename_axis("step")
