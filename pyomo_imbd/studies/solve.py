"""`solve`: from a case to a verified result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_imbd.network import Network
from pyomo_imbd.opf.snapshot import network_of
from pyomo_imbd.options import SOLVE
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.conclusion import conclude_custom
from pyomo_imbd.studies.request import Request, requested


@SOLVE.shown_on
def solve(case: Any, **keywords: Any) -> Result:
    """Solve the AC-OPF of a `Network`, of anything that `read` takes, or of a `build_model`.

    Bad input raises `InputError`; every other ending is a `Result` with a `status`. So is Ctrl-C,
    unless `on_interrupt` is `raise`.
    """
    with requested("solve", SOLVE, keywords) as request:
        solution = solve_case(case, request)
    return recipe.delivered(solution, request)


def solve_case(case: Any, request: Request) -> Solution:
    if isinstance(case, BlockData):
        recipe.check_model(case, request)
        return solve_model(case, request)
    return solve_network(recipe.posed(case, request), request)


def solve_network(network: Network, request: Request) -> Solution:
    start = recipe.starting_state(network, request)
    if hopeless := recipe.ruled_out(network):
        return hopeless
    try:
        m = recipe.model_of(network, request, start)
        run = recipe.homotopy_on(m, request)
    except KeyboardInterrupt:
        message = "interrupted before the first sub-problem"
        return Solution("failed", message, network, stopped="interrupt")
    outcome = run.solve(load=False)
    return recipe.verified(m, network, outcome, run.steps, request)


def solve_model(m: Any, request: Request) -> Solution:
    """The user's model is left holding the solution."""
    run = recipe.homotopy_on(m, request)
    outcome = run.solve()
    return replace(conclude_custom(m, network_of(m), outcome), path=run.steps)
