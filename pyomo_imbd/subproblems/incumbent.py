"""The best point so far."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.subproblems.choices import Choices
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solved import TOLERANCE, Solved
from pyomo_imbd.subproblems.tracks import Track, find_tracks


class Incumbent:
    """`best` is the cheapest point that was offered and is a solution of the discrete problem."""

    def __init__(self, program: Program, max_moves: int | None) -> None:
        self.best: Solved | None = None
        self._program, self._max_moves = program, max_moves
        self._tracked: Choices | None = None
        self._tracks: list[Track] = []

    def offer(self, solved: Solved) -> None:
        if not (solved.violation <= TOLERANCE and np.isfinite(solved.cost)):
            return
        if (self.best is None or solved.cost <= self.best.cost) and self.admits(solved.point.x):
            self.best = solved

    def forget(self) -> None:
        self.best = None

    def admits(self, x: Floats) -> bool:
        """Whether `x` is within its bounds, on available settings, and within its budgets."""
        program = self._program
        choices, data = program.choices, program.relaxed.data
        settings, room = x[choices.columns], TOLERANCE * np.maximum(1, abs(x))
        return bool(
            program.is_complete
            and ((x >= data.lower - room) & (x <= data.upper + room)).all()
            and (settings == choices.nearest(settings))[choices.discrete].all()
            and self.within_budget(settings)
            and self.keeps_caps(settings)
        )

    def within_budget(self, settings: Floats) -> bool:
        return self._program.choices.within_budget(settings, self._max_moves)

    def keeps_caps(self, settings: Floats) -> bool:
        choices = self._program.choices
        return all(track.allows(track.path_at(choices, settings)) for track in self.tracks)

    @property
    def tracks(self) -> list[Track]:
        """Found anew once the choices have been widened, and none until then."""
        program = self._program
        if program.is_complete and self._tracked is not program.choices:
            self._tracked, self._tracks = program.choices, find_tracks(program)
        return self._tracks
