"""The record of a run: one step for each sub-problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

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
