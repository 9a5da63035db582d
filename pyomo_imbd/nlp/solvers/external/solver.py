"""Any Pyomo NLP solver, behind the protocol of our own."""

from __future__ import annotations

import io
import logging
from collections.abc import Mapping
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept
from pyomo.core import ConcreteModel, Constraint, Objective, Var

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Subproblem
from pyomo_imbd.nlp.solvers.external.finding import find_solver, program_of
from pyomo_imbd.nlp.solvers.external.interfaces import Reply, call, own_options
from pyomo_imbd.nlp.solvers.external.mirror import Mirror
from pyomo_imbd.nlp.solvers.ipopt import merged_options

_SHORTEST_LIMIT = 0.01


class PyomoSolver:
    """IPOPT and its port get our goal and the start's multipliers. Any other solver gets the
    start's variables and the user's options, and solves each sub-problem as it sees fit.
    """

    def __init__(self, solver: Any, options: Mapping[str, Any] | None, tee: bool) -> None:
        self._solver, self.options, self._tee = find_solver(solver), dict(options or {}), tee
        self._name = program_of(self._solver)
        self.knows_ipopts_options = self._name in ("ipopt", "pounce")
        self._mirror: Mirror | None = None
        self._try_out()

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        if self._mirror is None or self._mirror.compiled is not problem.model:
            self._mirror = Mirror(problem.model)
        with PauseGC():
            self._mirror.pose(problem, start)
        options = self.options
        if self.knows_ipopts_options:
            self._mirror.offer_multipliers(start)
            theirs = own_options(self._solver)
            options = merged_options(start, goal, {**theirs, **options})
        seconds = None if goal.seconds is None else max(goal.seconds, _SHORTEST_LIMIT)
        try:
            reply = self._call(self._mirror.model, options, self._tee, seconds)
        except _Crash as crash:
            return Attempt(start, False, 0, str(crash))
        return Attempt(self._mirror.point(problem, goal.barrier), *reply)

    def _try_out(self) -> None:
        """A wrong option or a linear solver is bad input, and not a hard sub-problem."""
        m = ConcreteModel()
        m.x = Var(bounds=(0.5, 3), initialize=1.0)
        m.row, m.objective = Constraint(expr=m.x**3 <= 8), Objective(expr=1 / m.x)
        try:
            self._call(m, self.options, False, None)
        except _Crash as crash:
            given = " with these options" if self.options else ""
            cause = f"the solver {self._name!r} cannot solve a small nonlinear problem{given}"
            raise InputError(f"{cause}: {crash}") from crash

    def _call(self, model: Any, options: Any, tee: bool, seconds: float | None) -> Reply:
        # A step that fails is routine here, so Pyomo's alarm is kept for the message.
        log = io.StringIO()
        try:
            with LoggingIntercept(log, "pyomo", logging.ERROR):
                return call(self._solver, model, options, tee, seconds)
        except Exception as error:  # each interface has exceptions of its own
            last_lines = [line.strip() for line in log.getvalue().splitlines() if line.strip()][-3:]
            raise _Crash("; ".join([str(error), *last_lines])) from error


class _Crash(Exception):
    """The solver ended without an answer."""
