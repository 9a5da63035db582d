"""The NLP solvers, behind one protocol, and `make_solver`, which finds one by its name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.problem import Solver
from pyomo_imbd.nlp.solvers.ipopt import ExactBounds, Ipopt, Pounce


def make_solver(solver: Any, options: Mapping[str, Any] | None = None, tee: bool = False) -> Solver:
    """`solver` is `cyipopt`, `pounce`, or a Pyomo solver or its name. `options` are its own."""
    if not (options is None or isinstance(options, Mapping)):
        raise InputError(f"solver_options must be a dictionary, not {options!r}")
    if solver == "cyipopt":
        return Ipopt(options, tee)
    if solver == "pounce":
        return ExactBounds(Pounce(options, tee))

    from pyomo_imbd.nlp.solvers.pyomo_solver import PyomoSolver

    external = PyomoSolver(solver, options, tee)
    return ExactBounds(external) if external.knows_ipopts_options else external
