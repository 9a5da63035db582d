"""The two-stage homotopy: Stage I, round, Stage II."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_imbd.common.steps import Stage, Step, path_table
from pyomo_imbd.errors import InputError
from pyomo_imbd.homotopy import paper
from pyomo_imbd.homotopy.endings import Endings
from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.outcome import Outcome
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.homotopy.stage2 import NU2_PACE
from pyomo_imbd.homotopy.starts import relax
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.solvers.choosing import make_solver
from pyomo_imbd.nlp.solvers.corrected import Corrected
from pyomo_imbd.options import Options
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.certifying import certified
from pyomo_imbd.subproblems.descent import final_goal, tie_broken
from pyomo_imbd.subproblems.incumbent import Incumbent
from pyomo_imbd.subproblems.path import Path
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver
from pyomo_imbd.subproblems.stopping import Stopped, Stopper


class Controller(ABC):
    """One run of the method on a Pyomo model. A subclass says how to round."""

    def __init__(self, model: Any, options: Options, began: float | None = None) -> None:
        self._options, self._stopper = options, Stopper(options.time_limit, began)
        nlp = make_solver(options.solver, options.solver_options, options.tee)
        nlp = Corrected(nlp, options.tee) if options.corrects else nlp
        self._program = program = Program(model)
        self._path = Path(program, self._stopper.began, options.callback)
        self._incumbent = Incumbent(program, options.max_moves)
        self._solver = SubproblemSolver(program, nlp, self._stopper, self._heard)
        self._endings = Endings(self._solver, self._path)
        self._rounding: tuple[Relaxation, Evaluator] | None = None
        self._outcome: Outcome | None = None

    def solve(self, load: bool = True) -> Outcome:
        """Run every step, and with `load` leave a verified solution in the model."""
        outcome = self.stage1(load and self._options.relaxed)
        if outcome.status == "relaxed" and not self._options.relaxed:
            settings = self.round()
            if self._outcome is None or self._outcome.status != "infeasible":
                return self.stage2(settings, load)
        return self._reported(load)

    def stage1(self, load: bool = True) -> Outcome:
        """Walk `nu1` to 0. The status is `relaxed` if the relaxed optimum was found."""
        with self._running():
            if self._options.paper:
                relaxation = paper.relax(self._solver, self._options)
            else:
                relaxation = relax(self._solver, self._incumbent, self._options)
            self._round_from(relaxation)
            self._endings.relaxed = relaxation.optimum
            ending = self._endings.optimal if self._options.relaxed else self._endings.found
            self._outcome = ending("relaxed", "the relaxed optimum was found", relaxation.optimum)
        return self._reported(load)

    @abstractmethod
    def round(self) -> Floats:
        """An available setting for each choice."""

    def stage2(
        self, settings: Sequence[float] | Floats, load: bool = True, *, direct: bool = False
    ) -> Outcome:
        """Hold the settings and walk `nu2` to 0, or with `direct` just solve again."""
        relaxation, evaluator = self._relaxed()
        settings = relaxation.checked(settings)
        with self._running():
            self._stopper.check()
            direct = (direct or self._options.no_stage2) and bool(relaxation.movable.any())
            way = paper.discretise if self._options.paper else _discretise
            solved = way(relaxation, evaluator, settings, direct)
            failure.check_bounded(solved)
            if not self._incumbent.admits(solved.point.x):
                cause = "move more than max_moves allows, or break a limit on operations"
                raise failure.Unsolved("failed", f"the settings {cause}")
            message = "a verified local optimum was found"
            self._outcome = self._endings.optimal("solved", message, solved)
        return self._reported(load)

    def subproblem(self, settings: Sequence[float] | Floats) -> Any:
        """Stage II at these settings, as a new Pyomo model with the names of the run's own.

        Its `nu2` scales the mutable `primal_residual` and `dual_residual`. It comes at `nu2` = 1
        and holds the rounded point, which solves it there. At 0 it is the real problem.
        """
        from pyomo_imbd.homotopy.exporting import stage2_model

        relaxation, _ = self._relaxed()
        return stage2_model(self._program, relaxation, relaxation.checked(settings))

    @property
    def steps(self) -> list[Step]:
        return list(self._path.steps)

    @property
    def path(self) -> Any:
        """Every sub-problem so far, as a pandas table."""
        return path_table(self._path.steps)

    def _round_from(self, relaxation: Relaxation) -> None:
        pace = paper.NU2_PACE if self._options.paper else NU2_PACE
        pace = pace._replace(schedule=self._options.nu2_schedule)
        self._rounding = relaxation, Evaluator(relaxation, self._solver, self._incumbent, pace)

    def _relaxed(self) -> tuple[Relaxation, Evaluator]:
        if self._rounding is None:
            raise InputError("there is no relaxed optimum to round: stage1() must succeed first")
        return self._rounding

    def _heard(self, stage: Stage, nu1: float, nu2: float, solved: Solved) -> None:
        if nu1 == nu2 == 0:
            self._incumbent.offer(solved)
        self._path.record(stage, nu1, nu2, solved)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Turn a stop or a failure into an outcome."""
        try:
            # Threads only slow down the small dense blocks of a grid, and vary the last digits.
            with self._stopper.listening(), threadpool_limits(1), np.errstate(all="ignore"):
                yield
        except (Stopped, KeyboardInterrupt) as stop:
            self._stopper.interrupted |= isinstance(stop, KeyboardInterrupt)
            best = None if self._options.relaxed else self._incumbent.best
            self._outcome = self._endings.stopped(best)
        except failure.Unsolved as unsolved:
            self._outcome = self._endings.unsolved(unsolved)

    def _reported(self, load: bool) -> Outcome:
        outcome = self._outcome
        assert outcome is not None
        if load and outcome.point is not None and outcome.succeeded:
            self._program.model.load(outcome.point.x)
        return outcome


def _discretise(
    relaxation: Relaxation, evaluator: Evaluator, settings: Floats, direct: bool
) -> Solved:
    """The optimum at these settings, by another way if Stage II or the direct solve fails."""
    solver, problem, optimum = evaluator.solver, relaxation.fixed_at(settings), relaxation.optimum
    if direct:
        goal = replace(final_goal(solver, optimum.cost, 200), fail_fast=True)
        solved = solver.solve("stage2", problem, optimum.point.cold(), goal)
    else:
        solved = evaluator.stage2(settings)
    if not solved.is_feasible:
        solved = failure.after_rounding(solver, problem, relaxation.start)
    if solved is optimum and not relaxation.movable.size:
        return solved
    return certified(solver, "stage2", tie_broken(solver, problem, solved.cost), solved)
