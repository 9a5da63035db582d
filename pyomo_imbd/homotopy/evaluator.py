"""What settings cost: Stage II for any of them, each once."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.homotopy.stage2 import follow_nu2
from pyomo_imbd.homotopy.step_control import Pace
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.subproblems.incumbent import Incumbent
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver


class Evaluator:
    """A strategy's only way to solve. The incumbent hears of every point that it finds."""

    def __init__(
        self, relaxation: Relaxation, solver: SubproblemSolver, incumbent: Incumbent, pace: Pace
    ) -> None:
        self.solver, self._pace = solver, pace
        self._relaxation, self._incumbent = relaxation, incumbent
        self._finished: dict[bytes, Solved] = {}
        if not relaxation.movable.any():
            self.remember(relaxation.optimum)
        if relaxation.known is not None:
            self.remember(relaxation.known)

    @property
    def best(self) -> Solved | None:
        return self._incumbent.best

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    def within_budget(self, settings: Floats) -> bool:
        return self._incumbent.within_budget(settings)

    def is_late(self) -> bool:
        """Whether a search must end, for the time limit."""
        return self.solver.stopper.ends_search()

    def gap(self, bound: float | None = None) -> float:
        """How far the best point is above a cost, by default the relaxed one, as a share."""
        bound = self._relaxation.optimum.cost if bound is None else bound
        return np.inf if self.best is None else (self.best.cost - bound) / self._relaxation.size

    def stage2(
        self, settings: Floats, start: Point | None = None, failures: int | None = None
    ) -> Solved:
        """To the optimum at these settings, from a point that is centred for others."""
        if finished := self.finished(settings):
            return finished
        problem, start = self._relaxation.problem, start or self._relaxation.start
        pace = self._pace if failures is None else self._pace._replace(failures=failures)
        solved, reached = follow_nu2(self.solver, problem, start, settings, pace)
        return solved._replace(converged=False) if reached > 0 else self.polished(solved)

    def afresh(self, problem: Subproblem, settings: Floats) -> Solved:
        """A centred point for settings too far from the relaxed ones for a warm start."""
        start = self._relaxation.choices.moved_to(self._relaxation.start, settings).cold()
        return centre(self.solver, "rounding", problem, start, WORKING_BARRIER, fail_fast=True)

    def polished(self, solved: Solved) -> Solved:
        """The optimum at the settings of a point that is centred or better."""
        if not solved.is_optimum:
            problem = self._relaxation.fixed_at(self._relaxation.choices.at(solved.point))
            solved = finish(self.solver, "stage2", problem, solved.point, solved.cost)
        if solved.is_feasible:
            self.remember(solved)
        return solved

    def finished(self, settings: Floats) -> Solved | None:
        return self._finished.get(self._key(settings))

    def remember(self, solved: Solved) -> None:
        """Note an optimum, so that its settings are not solved again."""
        self._finished[self._key(self._relaxation.choices.at(solved.point))] = solved

    def _key(self, settings: Floats) -> bytes:
        return settings[self._relaxation.choices.discrete].tobytes()
