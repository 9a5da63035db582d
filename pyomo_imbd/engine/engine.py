"""One model's program, solver, stopper, path and incumbent, and the solves that they allow.

Costs and barriers are in units of the scaled objective.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.engine.outcome import Ending, Outcome, Status, Unsolved
from pyomo_imbd.engine.path import Path
from pyomo_imbd.engine.tightening import measured, tightened
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.corrector.newton import CorrectorWithFallback
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE, is_pressed, optimality_error
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.nlp.solvers import make_solver
from pyomo_imbd.options import Options
from pyomo_imbd.subproblems import scaling
from pyomo_imbd.subproblems.incumbent import Incumbent
from pyomo_imbd.subproblems.program import LastRun, Memory, Program
from pyomo_imbd.subproblems.solver import Solved, SubproblemSolver
from pyomo_imbd.subproblems.stopping import Stopped, Stopper

# So far from the bounds, a step along `nu1` takes few iterations.
PATH_BARRIER = 0.1
# From a point at this barrier, a change of a tenth in the loads takes only a few iterations.
COARSE_BARRIER = 1e-2
# Low enough to compare costs, and high enough that Newton's method can take a new setting.
WORKING_BARRIER = 1e-3
# A proximal weight on the prior, per range squared, in multiples of the final barrier: enough to
# keep a device that gains nothing from drifting with the barrier, and too little to cost anything.
_TIE_BREAK = 200
_STAGES = {"stage1": "Stage I", "stage2": "Stage II", "search": "the search for settings"}
_BEST_SO_FAR = "this is the best verified point so far"

Recorder = Callable[[Stage, float, float, Solved], None]


class Handover(NamedTuple):
    """What an engine in another process needs to go on with this one's points.

    Multipliers mean the same there only with the same scale of the objective and the same rows.
    The `deadline` is by the wall clock, so that the worker's own preparations count too.
    """

    scale: float
    rows: Mask
    deadline: float | None


class Engine:
    """Every sub-problem of a run is solved here, recorded in `path` and offered to `incumbent`.

    It reads the model once. Unless it `falls_back`, a start that fails ends the run: there is no
    walk along `nu1` and no feasibility restoration. `outcome` is the last that was made,
    and `coarse` the last point at `COARSE_BARRIER`. The engines of one study may share a `stopper`.
    `noise` is the share of the cost by which the model itself is uncertain.
    """

    def __init__(
        self,
        model: Any,
        options: Options,
        stopper: Stopper | None = None,
        *,
        falls_back: bool = True,
        noise: float = 0.0,
    ) -> None:
        self.options, self.falls_back, self.noise = options, falls_back, noise
        self.stopper = stopper or Stopper(options.time_limit)
        nlp = make_solver(options.solver, options.solver_options, options.tee)
        nlp = CorrectorWithFallback(nlp, options.tee) if options.corrects else nlp
        self.program = program = Program(model)
        self._solver = SubproblemSolver(program, nlp, self.stopper)
        self.screen = self._solver.screen
        self.path = self.new_path()
        self.incumbent = Incumbent(program, options.max_moves)
        self.iterations = self.solves = 0
        self.relaxed: Solved | None = None
        self.coarse = program.last_run.coarse if program.last_run else None
        self.outcome: Outcome | None = None
        self._last: tuple[Stage, float, float] | None = None
        self._record: Recorder = self._record_own

    @staticmethod
    def check_solver(options: Options) -> None:
        """Raise `InputError` for a solver that is missing, before any work is done."""
        make_solver(options.solver, options.solver_options)

    # Solving

    def solve(
        self, stage: Stage, problem: Subproblem, start: Point, goal: Goal, nu1: float = 0.0
    ) -> Solved:
        """One sub-problem. It raises `Stopped` at the time limit or after Ctrl-C."""
        self.stopper.check()
        solved = self._solver.solve(problem, start, goal)
        self.iterations, self.solves = self.iterations + solved.iterations, self.solves + 1
        self._last = stage, nu1, problem.nu2
        recorded = self._for_the_path(stage, problem, solved)
        self._record(*self._last, recorded)
        if not solved.converged:
            self.stopper.check()
        # A centred point is a better start for the next sub-problem than the optimum is.
        return recorded if goal.tight else solved

    def _for_the_path(self, stage: Stage, problem: Subproblem, solved: Solved) -> Solved:
        if problem.elastic.any() or not solved.converged:
            return solved
        if (tolerance := self.options.path_tolerance) is not None:
            return tightened(self._solver, problem, solved, tolerance)
        # A search has hundreds of trials, and measuring one takes as long as an iteration.
        return measured(problem, solved) if stage in ("stage1", "stage2") else solved

    def centre(
        self,
        stage: Stage,
        problem: Subproblem,
        start: Point,
        barrier: float = WORKING_BARRIER,
        fail_fast: bool = False,
    ) -> Solved:
        """Go down to `barrier` a decade at a time, so that limits are found as they draw near."""
        while True:
            level = max(start.barrier / 10, barrier) if start.barrier else PATH_BARRIER
            level = barrier if level < 2 * barrier else level
            goal = Goal(level, max_iterations=80 if fail_fast else 200, fail_fast=fail_fast)
            solved = self.solve(stage, problem, start, replace(goal, rough=level > barrier))
            if stage == "stage1" and solved.converged and math.isclose(level, COARSE_BARRIER):
                self.coarse = solved.point
            if level == barrier or not solved.converged:
                return solved
            start = solved.point.replace(barrier=level)

    def finish(self, stage: Stage, problem: Subproblem, start: Point, cost: float) -> Solved:
        """From a centred point, of about this cost, to an optimum."""
        return self.solve(stage, problem, start, self.final_goal(cost))

    def final_goal(self, cost: float, max_iterations: int = 500) -> Goal:
        """The barrier adds under 0.01 % to a cost of this size; less where iterations are cheap."""
        size = max(int((~self.screen.idle).sum()), 1)
        barrier = min(1e-4 * abs(cost) / size, 1e-10 * size, 1e-6)
        return Goal(max(barrier, 1e-9), tight=True, max_iterations=max_iterations)

    def tie_break(self, cost: float) -> float:
        """A gain that is too small to move a device for."""
        return _TIE_BREAK * max(self.final_goal(cost).barrier, 1e-7)

    def tie_broken(self, problem: Subproblem, cost: float) -> Subproblem:
        choices = self.program.choices
        return choices.with_proximal_term(problem, self.tie_break(cost), choices.unmoved)

    def solve_again(
        self, stage: Stage, scale: float, *, hold_settings: bool
    ) -> tuple[Subproblem, Solved, Solved]:
        """From the model's values, with the objective in this `scale` and its `Penalty` added.

        Returns the problem, a centred point and the optimum.
        """
        program = self.program
        program.add_penalty(scale)
        problem = self.held_at(program.initial) if hold_settings else program.relaxed
        start = program.cold_at(program.initial.clip(problem.data.lower, problem.data.upper))
        self.screen.take_in(problem, program.rows(start.x))
        optimum = centred = self.centre(stage, problem, start)
        if centred.converged:
            optimum = self.finish(stage, problem, centred.point, centred.cost)
        if not optimum.is_feasible:
            raise Unsolved(Ending.FAILED, optimum.message)
        return problem, centred, optimum

    def held_at(self, x: Floats) -> Subproblem:
        """The problem with the settings nearest to those in `x`."""
        choices = self.program.choices
        settings = choices.nearest(x[choices.columns])
        problem = choices.fixed_at(self.program.relaxed, settings)
        if self.options.max_moves is None:
            return problem
        # A continuous device that left its prior would be one more move.
        unmoved = choices.has_prior & (choices.moves(settings) == 0)
        return problem.fixing(choices.columns[unmoved], settings[unmoved])

    # Correcting the objective's scale by what an optimum shows. Each says whether it did.

    def set_penalties_aside(self, optimum: Point) -> bool:
        """Take dear variables out of the scale, and hold them at their bounds if all are idle."""
        program = self.program
        found = scaling.find_penalties(program.relaxed, program.slopes, optimum)
        if not (found & ~program.penalties).any():
            return False
        program.penalties = program.penalties | found
        self._rescale(scaling.mean_slope(program.slopes, program.penalties) or 1.0)
        continuous = program.penalties.copy()
        continuous[np.r_[program.choices.columns, program.choices.followers]] = False
        if is_pressed(program.relaxed, optimum)[continuous].all():
            self.screen.hold(program.relaxed, continuous, optimum.x)
        return True

    def fit_scale(self, optimum: Point) -> bool:
        """Take the scale again, if it is far off."""
        program = self.program
        slopes = scaling.slopes_near(program.relaxed, optimum.x)
        scale = scaling.mean_slope(slopes, program.penalties)
        if scale is None or 1 / scaling.MISFIT < scale / program.scale < scaling.MISFIT:
            return False
        program.slopes = slopes
        self._rescale(scale)
        return True

    def _rescale(self, scale: float) -> None:
        self.program.rescale(scale)
        self.screen.reset()
        self.incumbent.forget()
        self.coarse = None

    # Solving the same model with other data, here or on a worker

    def new_path(self) -> Path:
        return Path(self.program, self.stopper.began, self.options.callback)

    @contextmanager
    def recording(self, record: Recorder) -> Iterator[None]:
        """Within this block `record` gets the solves, and the path and the incumbent do not."""
        self._record = record
        try:
            yield
        finally:
            self._record = self._record_own

    def handover(self) -> Handover:
        left = self.stopper.seconds_left
        deadline = None if left is None else time.time() + left
        return Handover(self.program.scale, self.screen.kept, deadline)

    def take_over(self, handover: Handover) -> None:
        """On a worker, whose engine was built on a copy of the model."""
        self.program.rescale(handover.scale)
        left = None if handover.deadline is None else handover.deadline - time.time()
        self.stopper = self._solver.stopper = Stopper(left)
        self.take_back(handover)

    def take_back(self, handover: Handover) -> None:
        """Keep the rows that a worker has found to matter."""
        self.screen.kept |= handover.rows

    def _record_own(self, stage: Stage, nu1: float, nu2: float, solved: Solved) -> None:
        if nu1 == nu2 == 0:
            self.incumbent.offer(solved)
        self.path.record(stage, nu1, nu2, solved)

    # Ending

    @contextmanager
    def running(self) -> Iterator[None]:
        """Solve within this block. A stop or a failure leaves it, and becomes the `outcome`."""
        try:
            with self.stopper.running():
                yield
        except Stopped:
            self._end_stopped()
        except Unsolved as unsolved:
            is_rescued = (
                unsolved.ending is not Ending.UNBOUNDED
                and self._may_fall_back_on_initial_values()
                and self._end_on_the_best("the relaxed problem was not solved", Ending.STALLED)
            )
            if not is_rescued:
                self._end_unsolved(unsolved)

    def end_optimal(self, status: Status, message: str, solved: Solved) -> None:
        """For a run that came to its end. The outcome says where the point falls short."""
        ending = Ending.OPTIMAL
        if self.stopper.cut_short:
            message = f"the time limit cut the search short; {_BEST_SO_FAR}"
            ending = Ending.TIME_LIMIT
        elif solved.optimality_error > OPTIMALITY_TOLERANCE:
            advice = self.kink_advice or "the model may have no minimum"
            error = f"its optimality error stays at {solved.optimality_error:.1e}"
            message = f"the point is feasible but may not be optimal, since {error}; {advice}"
            ending = Ending.STALLED
        self.end_on(status, message, solved, ending)

    def end_on(
        self, status: Status, message: str, solved: Solved, ending: Ending = Ending.OPTIMAL
    ) -> None:
        """The model remembers the point, as the start of its next solve."""
        self.path.end_on("stage2" if status == "solved" else "stage1", solved)
        point, program, choices = solved.point, self.program, self.program.choices
        if status == "solved":
            point = choices.moved_to(point, choices.at(point))
        relaxed, error = self.relaxed and self.relaxed.point, solved.optimality_error
        relaxed_waypoint = self.relaxed and self.relaxed.waypoint
        program.remember(LastRun(point, solved.waypoint, relaxed, relaxed_waypoint, self.coarse))
        self.outcome = Outcome(status, message, program, point, relaxed, ending, error)

    def optimality_error(self, point: Point, *, hold_settings: bool) -> float:
        """In the model's own problem, with no penalty."""
        problem = self.held_at(point.x) if hold_settings else self.program.relaxed
        with np.errstate(all="ignore"):
            return optimality_error(problem.replace(penalty_weight=0.0), point)

    @property
    def place(self) -> str:
        """Where the last sub-problem was, for a message."""
        assert self._last is not None
        stage, nu1, nu2 = self._last
        nu = f"nu1 = {nu1:.3g}" if stage == "stage1" else f"nu2 = {nu2:.3g}"
        return f"{_STAGES.get(stage, f'the {stage}')} at {nu}"

    @property
    def kink_advice(self) -> str:
        if not (kinked := self.program.model.nonsmooth_rows()):
            return ""
        return (
            f"{kinked[0]} has a kink (abs, max, min or Expr_if), where Newton's method cannot "
            "settle: write it with a new variable and an inequality for each side"
        )

    def _end_stopped(self) -> None:
        is_interrupt = self.stopper.interrupted
        ending = Ending.INTERRUPT if is_interrupt else Ending.TIME_LIMIT
        message = "interrupted" if is_interrupt else "the time limit was reached"
        message += f" in {self.place}" if self._last else ""
        if not self._end_on_the_best(message, ending):
            self._end_unsolved(Unsolved(ending, message))

    def _end_on_the_best(self, message: str, ending: Ending) -> bool:
        """Says whether there is a solution to end on."""
        if self._may_fall_back_on_initial_values():
            self.incumbent.offer_initial_values()
        if self.options.relaxed or (best := self.incumbent.best) is None:
            return False
        best = best._replace(optimality_error=self.optimality_error(best.point, hold_settings=True))
        self.end_on("solved", f"{message}; {_BEST_SO_FAR}", best, ending)
        return True

    def _may_fall_back_on_initial_values(self) -> bool:
        """Only where Stage I did not end: from then on, the search has tried them."""
        is_default = self.options.rounding == "guided" and not self.options.paper
        return is_default and self.relaxed is None and bool(self.program.decisions.any())

    def _end_unsolved(self, unsolved: Unsolved) -> None:
        last, is_infeasible = unsolved.last, unsolved.ending is Ending.INFEASIBLE
        if last is not None and is_infeasible:
            self.path.end_on("diagnosis", last)
        status: Status = "infeasible" if is_infeasible else "failed"
        points = last and last.point, self.relaxed and self.relaxed.point
        self.outcome = Outcome(status, unsolved.message, self.program, *points, unsolved.ending)

    @staticmethod
    def last_outcome(model: Any, status: Status) -> Outcome | None:
        """The model's last solve, if it still holds that point and the multipliers still fit."""
        if Memory.of(model).last_run is None:
            return None
        engine = Engine(model, Options())
        if (last := engine.program.last_run) is None:
            return None
        pairs = zip(engine.program.model.variables.items, last.solution.x.tolist(), strict=True)
        if not all(math.isclose(v.value, at, abs_tol=1e-9) for v, at in pairs if v.fixed):
            return None
        error = engine.optimality_error(last.solution, hold_settings=status == "solved")
        outcome = Outcome(status, "", engine.program, last.solution, optimality_error=error)
        return outcome if error <= OPTIMALITY_TOLERANCE else None
