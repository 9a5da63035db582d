"""The homotopy as a solver of `pyomo.contrib.solver`."""

from __future__ import annotations

import logging
import math
import re
import time
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_imbd.common import interrupts
from pyomo_imbd.common.version import installed_version
from pyomo_imbd.errors import InputError
from pyomo_imbd.plugin.config import ImbdConfig
from pyomo_imbd.plugin.loader import Loader
from pyomo_imbd.plugin.log import Log

if TYPE_CHECKING:
    from pyomo_imbd.bounds import Prover
    from pyomo_imbd.engine import Outcome, Stopper

# By the name of the engine's `Ending`, which is not imported before the first solve.
_CONDITIONS = {
    "OPTIMAL": TerminationCondition.convergenceCriteriaSatisfied,
    "STALLED": TerminationCondition.minStepLength,
    "TIME_LIMIT": TerminationCondition.maxTimeLimit,
    "INTERRUPT": TerminationCondition.interrupted,
    "INFEASIBLE": TerminationCondition.locallyInfeasible,
    "UNBOUNDED": TerminationCondition.unbounded,
    "ITERATION_LIMIT": TerminationCondition.iterationLimit,
    "FAILED": TerminationCondition.error,
}


class Imbd(SolverBase):
    """Finds a local optimum of a smooth model with discrete variables.

    It proves a bound only for an OPF from `build_model`, and with the option `bound`.
    """

    CONFIG = ImbdConfig()

    def available(self) -> Availability:
        """Whether the NLP solver that it is set to use is there."""
        from pyomo_imbd.nlp.solvers import make_solver

        try:
            make_solver(self.config.updated({}).solver)
        except InputError:
            return Availability.NotFound
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", installed_version())[:3]))

    def solve(self, model: Any, **keywords: Any) -> Results:
        config = self.config.updated(keywords)
        results = self._run(model, config)
        self._heed_interrupt(results, config)
        if config.raise_exception_on_nonoptimal_result:
            self._require_optimum(results)
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results

    @staticmethod
    def _heed_interrupt(results: Results, config: ImbdConfig) -> None:
        if results.termination_condition == TerminationCondition.interrupted:
            found = results.solution_status != SolutionStatus.noSolution
            if found and config.load_solutions:
                results.solution_loader.load_solution()
            interrupts.react(config.on_interrupt, found)

    @staticmethod
    def _require_optimum(results: Results) -> None:
        if results.solution_status != SolutionStatus.optimal:
            advice = NoOptimalSolutionError.default_message
            raise NoOptimalSolutionError(f"{results.extra_info.message}\n{advice}")

    def _run(self, model: Any, config: ImbdConfig) -> Results:
        # Imported here, since every script that imports Pyomo after us also imports this module.
        from pyomo_imbd.engine import Stopper
        from pyomo_imbd.method import Homotopy

        results, began = Results(), time.perf_counter()
        results.timing_info.start_timestamp = datetime.now(timezone.utc)
        log = Log(config.tee, config.callback)
        options: dict[str, Any] = config.method_keywords() | {"callback": log.step}
        prover = _prover(model, config)
        run = Homotopy(model, **options)
        outcome = run.solve(load=False)
        log.end(outcome)
        if outcome.gap_warning:
            logging.getLogger("pyomo_imbd").warning(outcome.gap_warning)

        results.termination_condition = _CONDITIONS[outcome.ending.name]
        results.solution_status = _solution_status(outcome)
        results.incumbent_objective = outcome.objective
        results.solution_loader = Loader(outcome)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.text
        results.extra_info.message = outcome.message
        results.extra_info.optimality_error = outcome.optimality_error
        results.extra_info.relaxed_objective = outcome.relaxed_objective
        results.extra_info.gap = outcome.gap
        results.extra_info.iteration_count = sum(step.iterations for step in run.steps)
        if prover is not None and outcome.stopped != "interrupt":
            _add_bound(results, prover, Stopper(config.time_limit, began))
        results.timing_info.wall_time = time.perf_counter() - began
        return results


def _prover(model: Any, config: ImbdConfig) -> Prover | None:
    if config.bound is None:
        return None
    from pyomo_imbd.bounds import Prover
    from pyomo_imbd.bounds.models import problem_of_model

    return Prover(problem_of_model(model, continuous=config.relaxed), config.bound)


def _add_bound(results: Results, prover: Prover, stopper: Stopper) -> None:
    proof = prover.prove(stopper)
    if results.solution_status != SolutionStatus.noSolution:
        proof = proof.beside(results.incumbent_objective)
    results.objective_bound = proof.value
    if stopper.interrupted:
        results.termination_condition = TerminationCondition.interrupted
    elif proof.value == math.inf:
        results.termination_condition = TerminationCondition.provenInfeasible


def _solution_status(outcome: Outcome) -> SolutionStatus:
    if not outcome.succeeded:
        return SolutionStatus.noSolution
    return SolutionStatus.feasible if outcome.stopped else SolutionStatus.optimal
