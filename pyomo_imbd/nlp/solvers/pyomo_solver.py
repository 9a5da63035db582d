"""Any NLP solver that Pyomo can call, through its legacy interface or `pyomo.contrib.solver`."""

from __future__ import annotations

import io
import logging
import re
import shutil
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from pyomo.common.errors import PyomoException
from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.core import ConcreteModel, Constraint, Objective, Var
from pyomo.environ import SolverFactory
from pyomo.opt import SolverStatus, check_optimal_termination

from pyomo_imbd.common.pyomo_private import last_log
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Subproblem
from pyomo_imbd.nlp.solvers.ipopt import merged_options
from pyomo_imbd.nlp.solvers.pyomo_subproblem import PyomoSubproblem

_SHORTEST_LIMIT = 0.01
_HOW_TO_INSTALL = {
    "pounce": "run `pip install pounce-solver`",
    "ipopt": "run `conda install -c conda-forge ipopt`, or use cyipopt, which is IPOPT too",
}
# Conditions, in either interface, that leave the cause to the solver's log.
_ERRORS = "error", "other", "unknown", "internalSolverError", "solverFailure"
_ITERATIONS = re.compile(r"(?:number|#) of iterations[ .]*[:=]\s*(\d+)|(\d+) iterations", re.I)


class PyomoSolver:
    """IPOPT and its port get our goal and the start's multipliers. Any other solver gets the
    start's variables and the user's options, and solves each sub-problem as it sees fit.
    """

    def __init__(self, solver: Any, options: Mapping[str, Any] | None, tee: bool) -> None:
        self._solver, self.options, self._tee = find_solver(solver), dict(options or {}), tee
        self._name = _program_of(self._solver)
        self.knows_ipopts_options = self._name in ("ipopt", "pounce")
        self._subproblem: PyomoSubproblem | None = None
        self._try_out()

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        if self._subproblem is None or self._subproblem.compiled is not problem.model:
            self._subproblem = PyomoSubproblem(problem.model)
        with PauseGC():
            self._subproblem.pose(problem, start)
        options = self.options
        if self.knows_ipopts_options:
            self._subproblem.offer_multipliers(start)
            theirs = _own_options(self._solver)
            options = merged_options(start, goal, {**theirs, **options})
        seconds = None if goal.seconds is None else max(goal.seconds, _SHORTEST_LIMIT)
        try:
            reply = self._call(self._subproblem.model, options, self._tee, seconds)
        except _Crash as crash:
            return Attempt(start, False, 0, str(crash))
        point = self._subproblem.point(problem, goal.barrier)
        return Attempt(point, *reply[:3], out_of_iterations=reply.out_of_iterations)

    def _try_out(self) -> None:
        """Solve a tiny NLP, so that a wrong option or an LP solver is reported as bad input."""
        m = ConcreteModel()
        m.x = Var(bounds=(0.5, 3), initialize=1.0)
        m.row, m.objective = Constraint(expr=m.x**3 <= 8), Objective(expr=1 / m.x)
        try:
            self._call(m, self.options, False, None)
        except _Crash as crash:
            given = " with these options" if self.options else ""
            cause = f"the solver {self._name!r} cannot solve a small nonlinear problem{given}"
            raise InputError(f"{cause}: {crash}") from crash

    def _call(self, model: Any, options: Any, tee: bool, seconds: float | None) -> _Reply:
        # A step that fails is routine here, so Pyomo's alarm is kept for the message.
        log = io.StringIO()
        try:
            with LoggingIntercept(log, "pyomo", logging.ERROR):
                return _call_solver(self._solver, model, options, tee, seconds)
        except Exception as error:  # each interface has exceptions of its own
            words = str(error), _last_words(log.getvalue())
            raise _Crash("; ".join(filter(None, words))) from error


class _Crash(Exception):
    """The solver ended without an answer."""


def find_solver(solver: Any) -> Any:
    """The Pyomo solver, given as an object or by name. An `InputError` says why it is missing."""
    # Pyomo logs a traceback for a missing solver, which our message replaces.
    with LoggingIntercept(module="pyomo"):
        found = _by_name(solver) if isinstance(solver, str) else solver
        if isinstance(found, type) or not all(hasattr(found, m) for m in ("solve", "available")):
            raise InputError(f"solver must be a name or a Pyomo solver object, not {solver!r}")
        if not _is_available(found):
            name = solver if isinstance(solver, str) else _program_of(found)
            advice = _HOW_TO_INSTALL.get(
                _program(name),
                "install it and put its executable on the PATH, or choose cyipopt or pounce",
            )
            raise InputError(f"the solver {name!r} was not found: {advice}")
    return found


def _program_of(solver: Any) -> str:
    """What is run, in lower case: `ipopt` for `ipopt_v2` as for `asl:/opt/bin/ipopt`."""
    name = str(getattr(solver, "name", None) or type(solver).__name__)
    if name == "asl":
        name = solver.options.solver or name
    return _program(name)


def _program(name: str) -> str:
    stem = Path(name.removeprefix("asl:")).stem.lower()
    return stem.removeprefix("appsi_").removesuffix("_v2")


def _by_name(name: str) -> Any:
    program = name.removeprefix("asl:")
    is_executable = program == "ipopt" or program not in SolverFactory
    if is_executable and (path := _executable(program)):
        return SolverFactory(name, executable=path)
    return SolverFactory(name)


def _executable(program: str) -> str | None:
    """On the PATH, or in this Python environment even if it has not been activated."""
    folders: list[Any] = [None, sysconfig.get_path("scripts"), Path(sys.executable).parent]
    if program == "pounce" and (package := find_spec("pounce")) and package.origin:
        # The `pounce` command only starts Python to run this file.
        folders.insert(0, Path(package.origin).parent / "bin")
    return next(filter(None, (shutil.which(program, path=folder) for folder in folders)), None)


def _is_available(solver: Any) -> bool:
    try:
        return bool(
            solver.available() if isinstance(solver, SolverBase) else solver.available(False)
        )
    except Exception:  # each of Pyomo's interfaces has its own way to say no
        return False


class _Reply(NamedTuple):
    """The solver's point, if it gave one, is in the model. `iterations` is 1 if it did not say."""

    converged: bool
    iterations: int
    message: str
    out_of_iterations: bool


def _own_options(solver: Any) -> Mapping[str, Any]:
    """The options that the user has set on a solver object."""
    if isinstance(solver, SolverBase):
        return dict(solver.config.solver_options.value())
    return dict(getattr(solver, "options", {}))


def _call_solver(
    solver: Any, model: Any, options: Mapping[str, Any], tee: bool, seconds: float | None
) -> _Reply:
    """Solve `model`, and leave the solver's own settings as they were."""
    through = _call_contrib if isinstance(solver, SolverBase) else _call_legacy
    return through(solver, model, dict(options), tee, seconds)


def _call_contrib(
    solver: Any, model: Any, options: Any, tee: bool, seconds: float | None
) -> _Reply:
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
    elif results.termination_condition.name in _ERRORS:
        raise _Crash(_last_words(results.solver_log))
    iterations = results.extra_info.value().get("iteration_count")
    return _Reply(
        check_optimal_termination(results),
        _iterations(results.solver_log) if iterations is None else iterations,
        results.termination_condition.name,
        results.termination_condition == TerminationCondition.iterationLimit,
    )


def _call_legacy(solver: Any, model: Any, options: Any, tee: bool, seconds: float | None) -> _Reply:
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
    elif str(results.solver.termination_condition) in _ERRORS:
        raise _Crash(_last_words(f"{message}\n{last_log(solver)}"))
    message = message.replace("\\x3a", ":")
    is_limit = results.solver.termination_condition == "maxIterations"
    return _Reply(converged, _iterations(f"{message}\n{last_log(solver)}"), message, is_limit)


def _last_words(log: str | None) -> str:
    return "; ".join([line.strip() for line in (log or "").splitlines() if line.strip()][-3:])


def _iterations(log: str | None) -> int:
    counts = _ITERATIONS.findall(log or "")
    exact = [int(total) for total, _ in counts if total]
    return sum(exact) if exact else int(counts[0][1]) if counts else 1
