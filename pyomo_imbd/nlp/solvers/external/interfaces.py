"""One call of a solver, through Pyomo's legacy interface or through `pyomo.contrib.solver`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from pyomo.common.errors import PyomoException
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.opt import SolverStatus, check_optimal_termination

from pyomo_imbd.common.pyomo_private import last_log

_ITERATIONS = re.compile(r"(?:number|#) of iterations[ .]*[:=]\s*(\d+)|(\d+) iterations", re.I)


class Reply(NamedTuple):
    """The solver's point, if it gave one, is in the model. `iterations` is 1 if it did not say."""

    converged: bool
    iterations: int
    message: str


def own_options(solver: Any) -> Mapping[str, Any]:
    """Those that its user has set on a solver object."""
    if isinstance(solver, SolverBase):
        return dict(solver.config.solver_options.value())
    return dict(getattr(solver, "options", {}))


def call(
    solver: Any, model: Any, options: Mapping[str, Any], tee: bool, seconds: float | None
) -> Reply:
    """Solve `model`, and leave the solver's own settings as they were."""
    through = _current if isinstance(solver, SolverBase) else _legacy
    return through(solver, model, dict(options), tee, seconds)


def _current(solver: Any, model: Any, options: Any, tee: bool, seconds: float | None) -> Reply:
    keywords: dict[str, Any] = {"tee": True} if tee else {}
    if seconds is not None:
        keywords["time_limit"] = seconds
    if "writer_config" in solver.config and "linear_presolve" in solver.config.writer_config:
        keywords["writer_config"] = {"linear_presolve": False}  # it would lose the duals
    # The wrapper would keep this call's options for good.
    solver = (
        super(LegacySolverWrapper, solver) if isinstance(solver, LegacySolverWrapper) else solver
    )
    results = solver.solve(
        model,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options=options,
        **keywords,
    )
    if results.solution_status != SolutionStatus.noSolution:
        results.solution_loader.load_vars()
        with suppress(PyomoException, NotImplementedError):
            results.solution_loader.load_import_suffixes()
    iterations = results.extra_info.value().get("iteration_count")
    return Reply(
        check_optimal_termination(results),
        _iterations(results.solver_log) if iterations is None else iterations,
        results.termination_condition.name,
    )


def _legacy(solver: Any, model: Any, options: Any, tee: bool, seconds: float | None) -> Reply:
    keywords: dict[str, Any] = {"options": options} if options else {}
    if seconds is not None:
        keywords["timelimit"] = seconds
    results = solver.solve(model, load_solutions=False, tee=tee, **keywords)
    converged = check_optimal_termination(results)
    message = results.solver.message
    if not isinstance(message, str):
        message = str(results.solver.termination_condition)
    if len(results.solution):
        results.solver.status = SolverStatus.ok  # or Pyomo refuses to load where it ended
        model.solutions.load_from(results)
    message = message.replace("\\x3a", ":")
    return Reply(converged, _iterations(f"{message}\n{last_log(solver)}"), message)


def _iterations(log: str | None) -> int:
    counts = _ITERATIONS.findall(log or "")
    exact = [int(total) for total, _ in counts if total]
    return sum(exact) if exact else int(counts[0][1]) if counts else 1
