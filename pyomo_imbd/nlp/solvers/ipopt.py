"""IPOPT through cyipopt, and its port POUNCE, warm-started in primals, duals and barrier."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from importlib import import_module
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Attempt, Goal, Point, Subproblem
from pyomo_imbd.nlp.reduced import ReducedProblem

_SOLVED, _ACCEPTABLE, _FEASIBLE_POINT = 0, 1, 6
_MAXIMUM_ITERATIONS, _INVALID_OPTION = -1, -12
_RESTORATION = 1
_MOST_FRACTION = 0.5  # IPOPT refuses to push a start past the middle of its bounds
# Stock MUMPS settings take 5 to 20 times as long on a grid's KKT matrix.
_LINEAR_ALGEBRA = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "perturb_always_cd": "yes",
    "min_refinement_steps": 0,
}
# Up to this many variables a last resort can afford the stock ones, which are more robust.
_SMALL = 5_000
# How the names of IPOPT's options for whole numbers end. Its other numbers are real.
_COUNTS = re.compile(
    r"(iters?|level|lvl|levels|steps|trigger|iter_max|soc|resets|soc_method|history|skipping|index"
    r"|order|block_size|amalgamation|flag|page|file_size|maxstore|nemin|coarse_size|row_fill"
    r"|corrections|percent|mumps_\w*scaling|variables)$"
)
# The user's values for these apply to final solves only, and not to the homotopy's steps.
_STOPPING_RULES = ("tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol", "mu_target")


def merged_options(start: Point, goal: Goal, users: Mapping[str, Any]) -> dict[str, Any]:
    """The goal's options, overridden by the user's, whose tolerances are for final solves alone."""
    ours = _goal_options(start, goal)
    if goal.tight:
        return ours | dict(users)
    return ours | {
        name: setting
        for name, setting in users.items()
        if not (name in _STOPPING_RULES or name.startswith("acceptable_"))
    }


def _goal_options(start: Point, goal: Goal) -> dict[str, Any]:
    """The options, in IPOPT's names, that reach a goal from a start."""
    if goal.plain:
        return {"max_iter": goal.max_iterations, "constr_viol_tol": goal.primal_tolerance}
    options: dict[str, Any] = {
        "max_iter": goal.max_iterations,
        "mu_linear_decrease_factor": 0.1,
        "tol": goal.dual_tolerance,
        "constr_viol_tol": goal.primal_tolerance,
        "compl_inf_tol": 5 * goal.barrier,
    }
    if goal.tight:
        options |= {
            "acceptable_tol": goal.acceptable_dual,
            "acceptable_iter": 5,
            "acceptable_compl_inf_tol": 1e3 * goal.barrier,
            "acceptable_constr_viol_tol": goal.primal_tolerance,
        }
    else:
        options |= {"mu_target": goal.barrier, "mu_init": goal.barrier, "dual_inf_tol": 1e3}
    if start.is_cold and goal.starts_near:
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
        options |= dict.fromkeys(pushes, goal.barrier) | {"bound_mult_init_method": "mu-based"}
    elif not start.is_cold:
        barrier = max(start.barrier or 0.0, goal.barrier)
        # A limit that has just been added starts outside its bound.
        push = barrier / 10
        options |= {
            "warm_start_init_point": "yes",
            "mu_init": barrier,
            "warm_start_bound_push": 1e-9,
            "warm_start_bound_frac": 1e-9,
            "warm_start_mult_bound_push": 1e-9,
            "warm_start_slack_bound_push": push,
            "warm_start_slack_bound_frac": min(push, _MOST_FRACTION),
        }
    return options


class Ipopt:
    """`options` are IPOPT's own and override ours. `tee` shows its log."""

    MODULE, PACKAGE = "cyipopt", "cyipopt-wheels"

    def __init__(self, options: Mapping[str, Any] | None = None, tee: bool = False) -> None:
        self.options, self.tee = dict(options or {}), tee
        self._mistyped: set[str] = set()
        # The import takes longer than a small solve, and many runs never need it.
        if not (sys.modules[self.MODULE] if self.MODULE in sys.modules else find_spec(self.MODULE)):
            raise self._missing()

    def _missing(self) -> InputError:
        return InputError(f"{self.MODULE} is missing: run `pip install {self.PACKAGE}`")

    def _import(self) -> Any:
        try:
            return import_module(self.MODULE)
        except ImportError as error:
            raise self._missing() from error

    def _own_options(self, stock: bool) -> dict[str, Any]:
        tuned = {} if stock else _LINEAR_ALGEBRA
        return {"check_derivatives_for_naninf": "yes", **tuned}

    def _add_option(self, nlp: Any, name: str, setting: Any) -> None:
        """IPOPT's C interface wants the exact type, where its options file takes 60 for 60.0."""
        if isinstance(setting, bool) or not isinstance(setting, Real):
            nlp.add_option(name, setting)
            return
        number = float(setting)
        is_count = bool(_COUNTS.search(name)) != (name in self._mistyped)
        try:
            nlp.add_option(name, int(number) if is_count and number.is_integer() else number)
        except TypeError:
            if is_count or not number.is_integer():
                raise
            nlp.add_option(name, int(number))

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        reduced = _Monitored(problem, goal)
        nlp = self._import().Problem(
            n=len(reduced.lower),
            m=len(reduced.rows),
            problem_obj=reduced,
            lb=reduced.lower,
            ub=reduced.upper,
            cl=reduced.row_lower,
            cu=reduced.row_upper,
        )
        ours = {"sb": "yes", "print_level": 5 if self.tee else 0}
        ours |= self._own_options(stock=goal.plain and len(reduced.lower) <= _SMALL)
        for name, setting in (ours | merged_options(start, goal, self.options)).items():
            try:
                self._add_option(nlp, name, setting)
            except (TypeError, ValueError, RuntimeError) as error:
                if name in self.options:
                    raise InputError(f"the solver refuses the option {name}={setting!r}") from error
        x, y, z_lower, z_upper = reduced.shrink(start)
        duals = {} if start.is_cold else {"lagrange": y, "zl": z_lower, "zu": z_upper}
        x, info = nlp.solve(x, **duals)
        if info["status"] == _INVALID_OPTION and self.options:
            cause = self._exception(nlp, x) or "a linear solver's library may be missing"
            raise InputError(f"the solver cannot run with the options {self.options}; {cause}")
        point = reduced.expand(
            x, info["mult_g"], info["mult_x_L"], info["mult_x_U"], reduced.barrier
        )
        message = info["status_msg"]
        return Attempt(
            point,
            info["status"] in (_SOLVED, _ACCEPTABLE, _FEASIBLE_POINT),
            reduced.iterations,
            reduced.reason or (message.decode() if isinstance(message, bytes) else message),
            out_of_iterations=info["status"] == _MAXIMUM_ITERATIONS,
        )

    def _exception(self, nlp: Any, x: Floats) -> str:
        """IPOPT names the cause only in its log, so it is run again with one."""
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder, suppress(Exception):
            log = Path(folder, "ipopt.log")
            nlp.add_option("output_file", str(log))
            nlp.add_option("file_print_level", 1)
            nlp.solve(x)
            nlp.close()
            return "; ".join(re.findall(r"Exception message: (.*)", log.read_text()))
        return ""


class _Monitored(ReducedProblem):
    """Follows the iterations, and ends them when the goal says so."""

    def __init__(self, problem: Subproblem, goal: Goal) -> None:
        super().__init__(problem)
        self.goal, self.barrier, self.iterations, self.reason = goal, goal.barrier, 0, ""

    def intermediate(
        self,
        alg_mod: int,
        iter_count: int,
        obj_value: float,
        inf_pr: float,
        inf_du: float,
        mu: float,
        d_norm: float,
        regularization_size: float,
        alpha_du: float,
        alpha_pr: float,
        ls_trials: int,
    ) -> bool:
        self.iterations = iter_count
        if alg_mod != _RESTORATION:
            self.barrier = mu
        elif self.goal.fail_fast:
            self.reason = "no step reduced the constraint violation"
        if self.goal.stop():
            self.reason = "stopped"
        return not self.reason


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


class ExactBounds:
    """Solves again without IPOPT's bound relaxation if an optimum violates a row by too much.

    The relaxation helps where a problem has no interior, but it grows with the size of a bound.
    """

    def __init__(self, solver: Any) -> None:
        self.solver = solver

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt:
        first: Attempt = self.solver.solve(problem, start, goal)
        if not (first.converged and goal.tight):
            return first
        rows = problem.functions().values(first.point.x)
        excess = problem.excess(rows)[problem.kept & (problem.elastic == 0)]
        if excess.max(initial=0.0) <= 2 * goal.primal_tolerance:
            return first
        exact = copy(self.solver)
        exact.options = {"bound_relax_factor": 0.0} | exact.options
        second: Attempt = exact.solve(problem, first.point, goal)
        return second._replace(iterations=first.iterations + second.iterations)
