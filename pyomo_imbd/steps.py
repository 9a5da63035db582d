"""The record of a run: one step for each sub-problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import Any, Literal

Stage = Literal["stage1", "rounding", "stage2", "search", "diagnosis"]


@dataclass(frozen=True)
class Step:
    """One sub-problem, solved or given up.

    `objective` is the model's own, without the homotopy's penalties. `violation` is the worst
    of the constraints as they stand at this `nu1`, with no Stage II residual to help them.
    `seconds` count from the start of the run.
    """

    stage: Stage
    nu1: float
    nu2: float
    converged: bool
    objective: float
    violation: float
    iterations: int
    seconds: float


def path_table(steps: Sequence[Step]) -> Any:
    """The steps as a pandas table."""
    import pandas as pd

    table = pd.DataFrame(map(astuple, steps), columns=[field.name for field in fields(Step)])
    return table.rename_axis("step")
