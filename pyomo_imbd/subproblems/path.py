"""The log of a run."""

from __future__ import annotations

import time
from collections.abc import Callable

from pyomo_imbd.steps import Stage, Step
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solved import Solved


class Path:
    """A step for each sub-problem, which the user's callback gets too."""

    def __init__(
        self, program: Program, began: float, callback: Callable[[Step], object] | None
    ) -> None:
        self.steps: list[Step] = []
        self._program, self._began, self._callback = program, began, callback
        self._last: Solved | None = None

    def record(self, stage: Stage, nu1: float, nu2: float, solved: Solved) -> None:
        objective = self._program.objective(solved.cost)
        figures = solved.converged, objective, solved.violation, solved.iterations
        self.steps.append(Step(stage, nu1, nu2, *figures, time.perf_counter() - self._began))
        self._last = solved
        if self._callback is not None:
            self._callback(self.steps[-1])

    def end_on(self, stage: Stage, answer: Solved) -> None:
        """Make the answer the last step, if trials that were thrown away came after it."""
        if self._last is None or self._last.point is not answer.point:
            self.record(stage, 0.0, 0.0, answer._replace(converged=True, iterations=0))
