"""`lower_bound`, and the bound that `solve` can put beside its solution."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_imbd import formats, recipe
from pyomo_imbd.bounds import Proof, Prover
from pyomo_imbd.bounds.models import problem_of_model
from pyomo_imbd.bounds.posing import problem_of, softened, with_room_for
from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.switchable import read_switchable
from pyomo_imbd.options import BOUND, RELAXATIONS, Outages, Reading
from pyomo_imbd.recipe.request import Request, requested
from pyomo_imbd.results.bound import Bound
from pyomo_imbd.results.solution import Solution

_CUT_SHORT = "The search for the bound was stopped early. It holds, but is lower than it could be."
_PROVED = "the case has no solution, whatever the settings: a certificate proves it"


@BOUND.shown_on
def lower_bound(case: Any, relaxation: str = "auto", **keywords: Any) -> Bound:
    """Prove a value that no solution's cost is below, whatever the settings of the devices.

    `case` is a `Network`, anything that `read` takes, or a `build_model` to which only restrictions
    were added. `relaxation` is `cone`, which is quick, `semidefinite`, which is tight, or `auto`.
    The result has `value`, `relaxation`, `seconds`, `proved_infeasible` and `notices`.
    """
    if relaxation not in RELAXATIONS:
        raise InputError(f"relaxation must be auto, cone or semidefinite, not {relaxation!r}")
    with requested("lower_bound", BOUND, keywords) as request:
        problem = _problem(case, request, Outages.among(keywords))
        problem = softened(problem) if request.posing.soft else problem
        stopper = request.stopper()
        proof = Prover(problem, relaxation).prove(stopper)
        if stopper.interrupted:
            raise KeyboardInterrupt
        return _reported(proof, problem, request.seconds)


def solve_with_bound(
    solve: Callable[[Any, Request], Solution],
    case: Any,
    request: Request,
    relaxation: str,
    listed: Outages,
) -> Solution:
    """Whatever cannot be bounded is refused before the solve."""
    if not isinstance(case, BlockData):
        case = formats.read(case, **vars(request.reading))
        recipe.check_out(case, request)
        request = replace(request, reading=Reading())
    began = time.perf_counter()
    problem = _problem(case, request, listed)
    prover = Prover(problem, relaxation)
    seconds, processor = time.perf_counter() - began, time.process_time()
    found = solve(case, request)
    began, processor = time.perf_counter(), time.process_time() - processor
    if found.stopped == "interrupt":
        return found
    if (state := found.verified_state) is not None:
        eased = with_room_for(problem, found.network, state)
    else:
        eased = softened(problem) if request.posing.soft else problem
    if eased is not problem:
        problem, prover = eased, Prover(eased, relaxation)
    stopper = request.stopper()
    proof = prover.prove(stopper, processor)
    if found.objective is not None:
        proof = proof.beside(found.objective)
    bound = _reported(proof, problem, seconds + time.perf_counter() - began)
    if bound.proved_infeasible:
        found = replace(found, status="infeasible", message=_PROVED)
    stopped = "interrupt" if stopper.interrupted else found.stopped
    found = replace(found, stopped=stopped, notices=[*found.notices, *bound.notices])
    return found.with_parts(bound)


def _problem(case: Any, request: Request, listed: Outages) -> Problem:
    posing, method = request.posing, request.method
    if isinstance(case, BlockData):
        problem = problem_of_model(case, continuous=method.relaxed)
        recipe.check_model(case, request)
    else:
        network = recipe.posed(case, request)
        if posing.switchable is not None:
            posing = replace(posing, switchable=read_switchable(posing.switchable, network))
        problem = problem_of(network, posing, continuous=method.relaxed)
    given = {"max_moves": method.max_moves, "contingencies": listed.contingencies}
    return problem.dropping(*(name for name, value in given.items() if value is not None))


def _reported(proof: Proof, problem: Problem, seconds: float) -> Bound:
    unit = "MW of losses" if problem.minimised == "losses" else "per hour"
    notices = (*problem.notices, *[_CUT_SHORT] * proof.is_cut_short)
    return Bound(proof.value, proof.relaxation, seconds, proof.largest_clique, unit, notices)
