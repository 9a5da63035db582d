"""The homotopy behind `pyomo.environ.SolverFactory`."""

from __future__ import annotations

import shlex
from contextlib import ExitStack, suppress
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.core import SymbolMap
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import SolverStatus

from pyomo_imbd.homotopy.plugin.loader import VARIABLE_SUFFIXES, Loader
from pyomo_imbd.homotopy.plugin.solver import Imbd

# They are about problem files, of which there are none, or are read from the model.
_WITHOUT_EFFECT = ("keepfiles", "solnfile", "solver_io", "suffixes", "report_timing", "warmstart")
_WARNINGS = (TerminationCondition.locallyInfeasible, TerminationCondition.unbounded)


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
        if must_raise:
            self._require_optimum(results)

        legacy, solution = self._map_results(model, results)
        legacy.solver.name, legacy.solver.time = self.name, results.timing_info.wall_time
        legacy.solver.message = legacy.solver.termination_message = results.extra_info.message
        legacy.solver.iterations = results.extra_info.iteration_count
        if results.termination_condition in _WARNINGS:
            legacy.solver.status = SolverStatus.warning
        legacy._smap_id = None
        if results.solution_status != SolutionStatus.noSolution:
            if config.load_solutions:
                results.solution_loader.load_solution()
            else:
                legacy._smap = _fill(solution, model, results.solution_loader)
                legacy.solution.insert(solution)
        return legacy

    def set_options(self, options: Any) -> None:
        """From a dictionary, or from text such as `k_adj=0.5 solver=pounce`."""
        for name, setting in (_parsed(options) if isinstance(options, str) else options).items():
            if setting is not None:
                self.options[name] = setting

    def warm_start_capable(self) -> bool:
        return True


def _fill(solution: Any, model: Any, loader: Loader) -> Any:
    """Put the values where `model.solutions.load_from` finds them, and return their symbols."""
    symbols = SymbolMap(NumericLabeler("x"))
    for variable, number in loader.get_vars().items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": number}
    for name, _ in active_import_suffix_generator(model):
        if name == "dual":
            for constraint, number in loader.get_duals().items():
                solution.constraint[symbols.getSymbol(constraint)] = {"Dual": number}
        elif name in VARIABLE_SUFFIXES:
            for variable, number in loader.variable_suffix(name).items():
                solution.variable[symbols.getSymbol(variable)][name] = number
    return symbols


def _parsed(text: str) -> dict[str, Any]:
    pairs = (word.partition("=") for word in shlex.split(text))
    return {name: _number_or_text(setting) for name, _, setting in pairs}


def _number_or_text(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
