"""The homotopy behind `pyomo.environ.SolverFactory`."""

from __future__ import annotations

import shlex
from contextlib import ExitStack
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import (
    Results,
    SolutionStatus,
    TerminationCondition,
    legacy_solution_status_map,
    legacy_solver_status_map,
    legacy_termination_condition_map,
)
from pyomo.core import Objective, SymbolMap, minimize
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import Solution, SolverResults, SolverStatus

from pyomo_imbd.common.pyomo_private import attach_symbols
from pyomo_imbd.options.kinds import number_or_text
from pyomo_imbd.plugin.loader import Loader
from pyomo_imbd.plugin.solver import Imbd

# They are about problem files, of which there are none, or are read from the model.
_WITHOUT_EFFECT = ("keepfiles", "solnfile", "solver_io", "suffixes", "report_timing")
_WARNINGS = (
    TerminationCondition.locallyInfeasible,
    TerminationCondition.unbounded,
    TerminationCondition.minStepLength,
)


class LegacyImbd(LegacySolverWrapper, Imbd):
    """Unlike Pyomo's own wrapper, it takes our options as keywords, forgets one solve's options
    before the next, and reports a model without a solution in its results instead of raising.
    """

    def solve(
        self,
        model: Any,
        *,
        options: Any = None,
        options_string: str = "",
        timelimit: float | None = None,
        logfile: str | None = None,
        **keywords: Any,
    ) -> Any:
        keywords = {k: v for k, v in keywords.items() if k not in _WITHOUT_EFFECT}
        passed = keywords.get("solver_options") or {}
        keywords["solver_options"] = {**(options or {}), **_parsed(options_string), **passed}
        if timelimit is not None:
            keywords["time_limit"] = timelimit
        must_raise = keywords.pop("raise_exception_on_nonoptimal_result", False)
        config = self.config.updated(keywords)
        with ExitStack() as files:
            if logfile is not None:
                config.tee = [
                    *config.tee,
                    files.enter_context(open(logfile, "w", encoding="utf-8")),
                ]
            results = self._run(model, config)
        self._heed_interrupt(results, config)
        if must_raise:
            self._require_optimum(results)

        legacy, symbols = _legacy_results(model, results), None
        if results.solution_status != SolutionStatus.noSolution:
            if config.load_solutions:
                results.solution_loader.load_solution()
            else:
                solution = Solution()
                solution.status, solution.gap = legacy_solution_status_map(results), None
                symbols = _fill(solution, model, results.solution_loader)
                legacy.solution.insert(solution)
        attach_symbols(legacy, symbols)
        return legacy

    def available(self, exception_flag: bool = False) -> Any:
        """It raises only if asked to, as with Pyomo's own `ipopt`."""
        return super().available(exception_flag)  # type: ignore[call-arg]

    def set_options(self, options: Any) -> None:
        """From a dictionary, or from text such as `k_adj=0.5 solver=pounce`."""
        for name, setting in (_parsed(options) if isinstance(options, str) else options).items():
            if setting is not None:
                self.options[name] = setting

    def warm_start_capable(self) -> bool:
        return True


def _legacy_results(model: Any, results: Results) -> Any:
    legacy, condition = SolverResults(), results.termination_condition
    solver, problem, extra = legacy.solver, legacy.problem, results.extra_info
    warns = condition in _WARNINGS
    solver.status = SolverStatus.warning if warns else legacy_solver_status_map[condition]
    solver.termination_condition = legacy_termination_condition_map[condition]
    solver.name, solver.time = results.solver_name, results.timing_info.wall_time
    solver.message = solver.termination_message = extra.message
    solver.iterations, solver.optimality_error = extra.iteration_count, extra.optimality_error
    solver.relaxed_objective, solver.gap = extra.relaxed_objective, extra.gap

    objectives = list(model.component_data_objects(Objective, active=True))
    problem.number_of_objectives = len(objectives)
    problem.number_of_constraints = problem.number_of_variables = float("nan")
    for objective in objectives:
        problem.sense, found = objective.sense, results.incumbent_objective
        bounds = (results.objective_bound, found) if objective.sense == minimize else (found, None)
        problem.lower_bound, problem.upper_bound = bounds
    return legacy


def _fill(solution: Any, model: Any, loader: Loader) -> Any:
    """Put the values where `model.solutions.load_from` finds them, and return their symbols."""
    symbols = SymbolMap(NumericLabeler("x"))
    for variable, number in loader.get_vars().items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": number}
    for name, _ in active_import_suffix_generator(model):
        if name == "dual":
            for constraint, number in loader.get_duals().items():
                solution.constraint[symbols.getSymbol(constraint)] = {"Dual": number}
        else:
            for variable, number in loader.variable_suffixes().get(name, {}).items():
                solution.variable[symbols.getSymbol(variable)][name] = number
    return symbols


def _parsed(text: str) -> dict[str, Any]:
    pairs = (word.partition("=") for word in shlex.split(text))
    return {name: number_or_text(setting) for name, _, setting in pairs}
