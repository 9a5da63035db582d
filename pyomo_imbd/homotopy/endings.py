"""Say how a run ended."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_imbd.homotopy.outcome import Outcome, Status
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE, optimality_error
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.memory import LastRun
from pyomo_imbd.subproblems.path import Path
from pyomo_imbd.subproblems.posing import fixed_at
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver

_BEST_SO_FAR = "this is the best verified point so far"


class Endings:
    """Makes outcomes, and ends the path on their points. Each carries the `relaxed` optimum."""

    def __init__(self, solver: SubproblemSolver, path: Path) -> None:
        self.relaxed: Solved | None = None
        self._solver, self._program, self._path = solver, solver.program, path

    def optimal(self, status: Status, message: str, solved: Solved) -> Outcome:
        """For a run that came to its end. It says where the point falls short."""
        if self._solver.stopper.cut_short:
            message = f"the time limit cut the search short; {_BEST_SO_FAR}"
            return self.found(status, message, solved, "time limit")
        if solved.optimality_error > OPTIMALITY_TOLERANCE:
            advice = failure.kink_advice(self._solver) or "the model may have no minimum"
            error = f"its optimality error stays at {solved.optimality_error:.1e}"
            message = f"the point is feasible but may not be optimal, since {error}; {advice}"
            return self.found(status, message, solved, "stalled")
        return self.found(status, message, solved)

    def found(self, status: Status, message: str, solved: Solved, stopped: Any = None) -> Outcome:
        self._path.end_on("stage2" if status == "solved" else "stage1", solved)
        point, program, choices = solved.point, self._program, self._program.choices
        if status == "solved":
            point = choices.moved_to(point, choices.at(point))
        program.remember(LastRun(point, solved.waypoint, self.relaxed and self.relaxed.waypoint))
        error = solved.optimality_error
        return Outcome(status, message, program, point, self._relaxed_point, stopped, error)

    def stopped(self, best: Solved | None) -> Outcome:
        """After the time limit or Ctrl-C."""
        stop, program = failure.stopped(self._solver), self._program
        if best is None:
            return self.unsolved(stop)
        held = fixed_at(program.choices, program.relaxed, program.choices.at(best.point))
        with np.errstate(all="ignore"):
            best = best._replace(optimality_error=optimality_error(held, best.point))
        return self.found("solved", f"{stop.message}; {_BEST_SO_FAR}", best, stop.stopped)

    def unsolved(self, ending: failure.Unsolved) -> Outcome:
        if ending.last is not None and ending.status == "infeasible":
            self._path.end_on("diagnosis", ending.last)
        return Outcome(
            ending.status,
            ending.message,
            self._program,
            None if ending.last is None else ending.last.point,
            self._relaxed_point,
            ending.stopped,
            unbounded=ending.unbounded,
        )

    @property
    def _relaxed_point(self) -> Point | None:
        return self.relaxed.point if self.relaxed else None
