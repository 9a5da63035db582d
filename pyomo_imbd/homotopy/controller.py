"""The two-stage homotopy: Stage I, round, Stage II."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_imbd.errors import InputError
from pyomo_imbd.homotopy.outcome import Outcome, Status
from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.homotopy.relaxing import relax
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE, optimality_error
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.nlp.solvers.choosing import make_solver
from pyomo_imbd.nlp.solvers.corrected import Corrected
from pyomo_imbd.options import Options
from pyomo_imbd.rounding import STRATEGIES
from pyomo_imbd.rounding.few_moves import limit_moves
from pyomo_imbd.steps import Step, path_table
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.certifying import certified
from pyomo_imbd.subproblems.holding import fixed_at, tie_broken
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solver import Session, Solved
from pyomo_imbd.subproblems.stopping import Stopped, Stopper


class Homotopy:
    """One run of the method on a Pyomo model, whole with `solve` or a step at a time.

    The keywords are those of `SolverFactory("imbd")`. Only the variables' values are changed.
    """

    def __init__(self, model: Any, *, _began: float | None = None, **options: Any) -> None:
        self._options = chosen = Options(**options)
        self._stopper = Stopper(chosen.time_limit, _began)
        solver = make_solver(chosen.solver, chosen.solver_options, chosen.tee)
        solver = Corrected(solver) if chosen.corrects else solver
        self._program = Program(model)
        self._session = Session(self._program, solver, self._stopper, chosen.callback)
        self._session.max_moves, self._session.gap = chosen.max_moves, chosen.gap
        self._relaxation: Relaxation | None = None
        self._relaxed_point: Point | None = None
        self._outcome: Outcome | None = None

    def solve(self, load: bool = True) -> Outcome:
        """Run every step, and with `load` leave a verified solution in the model."""
        outcome = self.stage1(load and self._options.relaxed)
        if outcome.status == "relaxed" and not self._options.relaxed:
            outcome = self.stage2(self.round(), load)
        elif outcome.status == "solved" and load:
            self._load(outcome)
        return outcome

    def stage1(self, load: bool = True) -> Outcome:
        """Walk `nu1` to 0. The status is `relaxed` if the relaxed optimum was found."""
        self._outcome = None
        with self._running():
            self._relaxation = relax(self._session, self._options)
            self._relaxed_point = self._relaxation.optimum.point
            optimum = self._relaxation.optimum
            if self._options.relaxed:
                self._outcome = self._optimal("relaxed", "the relaxed optimum was found", optimum)
            else:
                self._outcome = self._found("relaxed", "the relaxed optimum was found", optimum)
        return self._reported(load)

    def round(self) -> Floats:
        """The strategy's setting for each of `relaxation.names`."""
        settings, rounding = self.relaxation.nearest(), self._options.rounding
        with self._running():
            if self._options.max_moves is not None:
                self._relaxation = limit_moves(self.relaxation, self._options.max_moves)
            settings = self.relaxation.checked(STRATEGIES.get(rounding, rounding)(self.relaxation))
        return settings

    def stage2(self, settings: Sequence[float] | Floats, load: bool = True) -> Outcome:
        """Hold the settings and walk `nu2` to 0."""
        relaxation, session = self.relaxation, self._session
        settings = relaxation.checked(settings)
        with self._running():
            self._stopper.check()
            problem = fixed_at(session, relaxation.problem, settings)
            if self._options.no_stage2 and relaxation.movable.any():
                start = relaxation.optimum.point.replace(barrier=None)
                goal = session.final_goal(relaxation.optimum.cost, max_iterations=200)
                solved = session.solve("stage2", problem, start, replace(goal, fail_fast=True))
            else:
                solved = relaxation.stage2(settings)
            if not is_feasible(solved):
                solved = failure.after_rounding(session, problem, relaxation)
            if solved is not relaxation.optimum or relaxation.movable.size:
                problem = tie_broken(session, problem, solved.cost)
                solved = certified(session, "stage2", problem, solved)
            failure.check_bounded(solved)
            if not session.allows(solved.point.x):
                raise failure.Unsolved("failed", "the settings move more than max_moves allows")
            self._outcome = self._optimal("solved", "a verified local optimum was found", solved)
        return self._reported(load)

    @property
    def relaxation(self) -> Relaxation:
        if self._relaxation is None:
            raise InputError("there is no relaxed optimum to round: stage1() must succeed first")
        return self._relaxation

    @property
    def steps(self) -> list[Step]:
        return list(self._session.path)

    @property
    def path(self) -> Any:
        """Every sub-problem so far, as a pandas table."""
        return path_table(self._session.path)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Turn a stop or a failure into an outcome."""
        best = None
        try:
            # Threads only slow down the small dense blocks of a grid, and vary the last digits.
            with self._stopper.listening(), threadpool_limits(1), np.errstate(all="ignore"):
                yield
            return
        except (Stopped, KeyboardInterrupt) as stop:
            self._stopper.interrupted |= isinstance(stop, KeyboardInterrupt)
            ending = failure.stopped(self._session)
            best = None if self._options.relaxed else self._session.best
        except failure.Unsolved as unsolved:
            ending = unsolved
        if best is None:
            self._outcome = Outcome(
                ending.status,
                ending.message,
                self._program,
                ending.point,
                self._relaxed_point,
                ending.stopped,
                unbounded=ending.unbounded,
            )
            return
        held = fixed_at(
            self._session, self._program.relaxed, best.point.x[self._program.choices.columns]
        )
        with np.errstate(all="ignore"):
            best = best._replace(optimality_error=optimality_error(held, best.point))
        message = f"{ending.message}; this is the best verified point so far"
        self._outcome = self._found("solved", message, best, ending.stopped)

    def _optimal(self, status: Status, message: str, solved: Solved) -> Outcome:
        """The ending of a run that came to its end, which says where the point falls short."""
        if self._stopper.cut_short:
            message = "the time limit cut the search short; this is the best verified point so far"
            return self._found(status, message, solved, "time limit")
        if solved.optimality_error > OPTIMALITY_TOLERANCE:
            advice = failure.kink_advice(self._session) or "the model may have no minimum"
            error = f"its optimality error stays at {solved.optimality_error:.1e}"
            message = f"the point is feasible but may not be optimal, since {error}; {advice}"
            return self._found(status, message, solved, "stalled")
        return self._found(status, message, solved)

    def _found(self, status: Status, message: str, solved: Solved, stopped: Any = None) -> Outcome:
        self._session.end_on("stage2" if status == "solved" else "stage1", solved)
        point, program = solved.point, self._program
        if status == "solved":
            point = point.replace(
                x=program.choices.placed(point.x, point.x[program.choices.columns])
            )
        program.remember(point)
        error = solved.optimality_error
        return Outcome(status, message, program, point, self._relaxed_point, stopped, error)

    def _reported(self, load: bool) -> Outcome:
        assert self._outcome is not None
        if load:
            self._load(self._outcome)
        return self._outcome

    def _load(self, outcome: Outcome) -> None:
        if outcome.point is not None and outcome.succeeded:
            self._program.model.load(outcome.point.x)
