"""Find a solver by its name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Solver, Subproblem
from pyomo_imbd.nlp.solvers.ipopt import Ipopt
from pyomo_imbd.nlp.solvers.strict import Strict


def make_solver(solver: Any, options: Mapping[str, Any] | None = None, tee: bool = False) -> Solver:
    """`solver` is `cyipopt`, `pounce`, or a Pyomo solver or its name. `options` are its own."""
    if not (options is None or isinstance(options, Mapping)):
        raise InputError(f"solver_options must be a dictionary, not {options!r}")
    if solver == "cyipopt":
        return Ipopt(options, tee)
    if solver == "pounce":
        return Strict(Pounce(options, tee))

    from pyomo_imbd.nlp.solvers.external.solver import PyomoSolver

    external = PyomoSolver(solver, options, tee)
    return Strict(external) if external.knows_ipopts_options else external


class Pounce(Ipopt):
    """A port of IPOPT, with cyipopt's interface and linear algebra of its own."""

    MODULE, PACKAGE = "pounce", "pounce-solver"

    def _own_options(self, stock: bool) -> dict[str, Any]:
        return {}

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        try:
            return super().solve(problem, start, goal)
        except RuntimeError as error:
            # It checks its options only when it solves.
            if not (self.options and "OPTION_INVALID" in str(error)):
                raise
            option = str(error).partition(":")[0]
            name = option.removeprefix("option ").partition("=")[0]
            if "is not a numeric option" in str(error) and name not in self._mistyped:
                self._mistyped.add(name)
                return self.solve(problem, start, goal)
            raise InputError(f"the solver refuses the {option}") from error
