"""`Homotopy`, the controller of the paper: Stage I, round, Stage II, verify."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

from pyomo_imbd.common.steps import Step, path_table
from pyomo_imbd.engine import Ending, Engine, Outcome, Solved, Unsolved, restoration
from pyomo_imbd.engine.optimality import verified_optimum
from pyomo_imbd.errors import InputError
from pyomo_imbd.homotopy import paper
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.homotopy.stage1 import relax
from pyomo_imbd.homotopy.stage2 import NU2_STEPS, as_model
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import METHOD, Options
from pyomo_imbd.rounding import strategy_of
from pyomo_imbd.rounding.few_moves import limit_moves
from pyomo_imbd.rounding.view import RelaxationView


class Homotopy:
    """One run of the method on a Pyomo model, whole with `solve` or a step at a time.

    The keywords are those of `SolverFactory("imbd")`. Only the variables' values are changed.
    """

    @METHOD.shown_on
    def __init__(self, model: Any, **options: Any) -> None:
        METHOD.refuse_others("Homotopy", options)
        # A study brings its own engine.
        self._engine = model if isinstance(model, Engine) else Engine(model, Options(**options))
        self._options = self._engine.options
        self._evaluator: Evaluator | None = None

    def solve(self, load: bool = True) -> Outcome:
        """Run every step, and with `load` leave a verified solution in the model."""
        engine, options = self._engine, self._options
        with engine.running():
            self._stage1()
            if not options.relaxed:
                evaluator, strategy = self._within_max_moves(), strategy_of(engine, options)
                settings = evaluator.relaxation.checked(strategy.round(evaluator))
                solved = self._stage2(settings, options.no_stage2, strategy.stage2_failures)
                if strategy.search is not None:  # ours, and no part of the paper
                    settings = strategy.search(evaluator)
                    solved = evaluator.stage2(settings)
                self._verify(settings, solved)
        return self._outcome(load)

    def _stage1(self) -> None:
        engine = self._engine
        relaxation = paper.relax(engine) if self._options.paper else relax(engine)
        self._round_from(relaxation)
        engine.relaxed = relaxation.optimum
        end = engine.end_optimal if self._options.relaxed else engine.end_on
        end("relaxed", "the relaxed optimum was found", relaxation.optimum)

    def _stage2(self, settings: Floats, direct: bool, failures: int | None = None) -> Solved:
        evaluator = self._relaxed()
        self._engine.stopper.check()
        if not (direct and evaluator.relaxation.movable.any()):
            return evaluator.stage2(settings, failures=failures)
        if self._options.paper:
            return paper.round_and_resolve(evaluator, settings)
        return evaluator.resolve(settings)

    def _verify(self, settings: Floats, solved: Solved, are_given: bool = False) -> None:
        """End on the optimum at these settings, once its conditions have been checked."""
        engine, relaxation = self._engine, self._relaxed().relaxation
        problem = relaxation.fixed_at(settings)
        if self._options.paper:
            solved = verified_optimum(engine, "stage2", problem, paper.feasible(engine, solved))
        elif solved is not relaxation.optimum or relaxation.movable.size:
            if not solved.is_feasible:
                are_all = are_given or engine.incumbent.are_all_settings_infeasible
                solved = restoration.after_rounding(engine, problem, relaxation.start, are_all)
            problem = engine.tie_broken(problem, solved.cost)
            solved = verified_optimum(engine, "stage2", problem, solved)
        restoration.check_bounded(solved)
        if not engine.incumbent.admits(solved.point.x):
            raise Unsolved(Ending.FAILED, f"the settings {engine.incumbent.RULES}")
        engine.end_optimal("solved", "a verified local optimum was found", solved)

    # A step at a time

    def stage1(self, load: bool = True) -> Outcome:
        """Walk `nu1` to 0. The status is `relaxed` if the relaxed optimum was found."""
        with self._engine.running():
            self._stage1()
        return self._outcome(load)

    def round(self, rounding: str | Callable[[Any], Any] | None = None) -> Floats:
        """A setting for each of `relaxation.names`, by this strategy or by the run's own."""
        options = self._options if rounding is None else replace(self._options, rounding=rounding)
        settings = self._relaxed().relaxation.nearest()
        with self._engine.running():
            settings = strategy_of(self._engine, options).settings(self._within_max_moves())
        return settings

    def stage2(
        self, settings: Sequence[float] | Floats, load: bool = True, *, direct: bool = False
    ) -> Outcome:
        """Hold the settings and walk `nu2` to 0, or with `direct` just solve again."""
        settings = self._relaxed().relaxation.checked(settings)
        with self._engine.running():
            solved = self._stage2(settings, direct or self._options.no_stage2)
            self._verify(settings, solved, are_given=True)
        return self._outcome(load)

    def subproblem(self, settings: Sequence[float] | Floats) -> Any:
        """Stage II at these settings, as a new Pyomo model with the names of the run's own.

        Its `nu2` scales the mutable `primal_residual` and `dual_residual`. It comes at `nu2` = 1
        and holds the rounded point, which solves it there. At 0 it is the real problem.
        """
        relaxation = self._relaxed().relaxation
        optimum, settings = relaxation.optimum.point, relaxation.checked(settings)
        return as_model(self._engine.program, relaxation.problem, optimum, settings)

    @property
    def relaxation(self) -> RelaxationView:
        return RelaxationView(self._relaxed())

    @property
    def steps(self) -> list[Step]:
        return list(self._engine.path.steps)

    @property
    def path(self) -> Any:
        """Every sub-problem so far, as a pandas table."""
        return path_table(self._engine.path.steps)

    def _round_from(self, relaxation: Relaxation) -> None:
        control = paper.NU2_STEPS if self._options.paper else NU2_STEPS
        control = control._replace(schedule=self._options.nu2_schedule)
        self._evaluator = Evaluator(relaxation, self._engine, control)

    def _within_max_moves(self) -> Evaluator:
        """With a budget of moves, the rounding starts from a relaxation that keeps it."""
        evaluator, most = self._relaxed(), self._options.max_moves
        if most is not None and (narrowed := limit_moves(evaluator, most)) is not None:
            self._round_from(narrowed)
        return self._relaxed()

    def _relaxed(self) -> Evaluator:
        if self._evaluator is None:
            raise InputError("there is no relaxed optimum to round: stage1() must succeed first")
        return self._evaluator

    def _outcome(self, load: bool) -> Outcome:
        outcome = self._engine.outcome
        assert outcome is not None
        if load:
            outcome.load()
        return outcome


# What becomes of the discrete settings when a model is solved again.
Settings = Literal["relaxed", "rounded", "held"]


def solve_again(engine: Engine, settings: Settings, scale: float) -> Outcome:
    """`Engine.solve_again` in the place of Stage I. The model is left holding a solution."""
    run, program = Homotopy(engine), engine.program
    with engine.running():
        problem, centred, optimum = engine.solve_again(
            "security", scale, hold_settings=settings == "held"
        )
        engine.end_on("solved" if settings == "held" else "relaxed", "", optimum)
        if settings == "rounded":
            run._round_from(Relaxation.of(engine, problem, optimum, centred))
            if engine.incumbent.admits(program.initial):  # so that no worse settings are chosen
                run._relaxed().stage2(program.initial[program.choices.columns], failures=0)
    if run._evaluator is not None:
        run.stage2(run.round(), load=False)
    outcome = run._outcome(load=True)
    if outcome.point is None or not outcome.succeeded:
        return outcome
    error = engine.optimality_error(outcome.point, hold_settings=settings != "relaxed")
    return replace(outcome, optimality_error=error)
