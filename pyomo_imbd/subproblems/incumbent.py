"""The best point so far."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solved import TOLERANCE, Solved


class Incumbent:
    """`best` is the cheapest point that was offered and is a solution of the discrete problem."""

    def __init__(self, program: Program, max_moves: int | None) -> None:
        self.best: Solved | None = None
        self._program, self._max_moves = program, max_moves

    def offer(self, solved: Solved) -> None:
        if not (solved.violation <= TOLERANCE and np.isfinite(solved.cost)):
            return
        if (self.best is None or solved.cost <= self.best.cost) and self.admits(solved.point.x):
            self.best = solved

    def forget(self) -> None:
        self.best = None

    def admits(self, x: Floats) -> bool:
        """Whether `x` is within its bounds, on available settings, and moves few enough."""
        program = self._program
        choices, data = program.choices, program.relaxed.data
        settings, room = x[choices.columns], TOLERANCE * np.maximum(1, abs(x))
        return bool(
            program.is_complete
            and ((x >= data.lower - room) & (x <= data.upper + room)).all()
            and (settings == choices.nearest(settings))[choices.discrete].all()
            and self.within_budget(settings)
        )

    def within_budget(self, settings: Floats) -> bool:
        return self._program.choices.within_budget(settings, self._max_moves)
