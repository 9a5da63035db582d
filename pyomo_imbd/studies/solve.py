"""`solve`: from a case to a verified result."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

from pyomo.core.base.block import BlockData

from pyomo_imbd.common import interrupts
from pyomo_imbd.method import Homotopy
from pyomo_imbd.network import Network
from pyomo_imbd.opf.blocks import is_opf, opf_blocks, refuse_coupled_block
from pyomo_imbd.opf.transfer import load_random_start
from pyomo_imbd.options import SOLVE, Outages
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.checking import solution_on
from pyomo_imbd.studies.request import Request, requested
from pyomo_imbd.studies.solving import solve_model, solve_network


@overload
def solve(case: Network | str | os.PathLike[str], **keywords: Any) -> Result: ...
@overload
def solve(case: Any, **keywords: Any) -> Any: ...
@SOLVE.shown_on
def solve(case: Any, **keywords: Any) -> Any:
    """Solve the AC-OPF of a `Network`, of anything that `read` takes, or of a `build_model`.

    A model with an OPF on each of several blocks gives a `Result` for each, by the block or its
    name, with the whole's `status` and `objective`.

    Bad input raises `InputError`; every other ending is a `Result` with a `status`. So is Ctrl-C,
    unless `on_interrupt` is `raise`.
    """
    return solve_from(case, None, keywords)


def solve_from(case: Any, seed: Sequence[int] | None, keywords: dict[str, Any]) -> Any:
    """`solve`, or with a `seed` from a random point, which Stage I would forget."""
    if seed is not None:
        keywords = keywords | {"start": "case", "no_stage1": True}
    with requested("solve", SOLVE, keywords) as request:
        is_model = isinstance(case, BlockData)
        if is_model and seed is not None:
            load_random_start(case, seed)
        found: Solution | BlockResults
        if (listed := Outages.among(keywords)).contingencies is not None:
            from pyomo_imbd.studies.security.dispatch import solve_securely

            found = solve_securely(case, request, listed)
        elif is_model and not is_opf(case):
            found = solve_blocks(case, request)
        else:
            found = solve_case(case, request, seed)
    if isinstance(found, BlockResults):
        return _delivered(found, request)
    return recipe.delivered(found, request)


def solve_case(case: Any, request: Request, seed: Sequence[int] | None = None) -> Solution:
    if isinstance(case, BlockData):
        recipe.check_model(case, request)
        refuse_coupled_block(case)
        return solve_model(case, request).solution
    return solve_network(recipe.posed(case, request), request, seed).solution


def solve_blocks(m: Any, request: Request) -> BlockResults:
    blocks = opf_blocks(m)
    for block in blocks or [m]:
        recipe.check_model(block, request)
    refuse_coupled_block(m)
    run = Homotopy(request.engine(m))
    outcome = run.solve()
    solutions = {block.name: solution_on(block, outcome) for block in blocks}
    effort: dict[str, Any] = {"path": run.steps, "seconds": time.perf_counter() - request.began}
    results = {name: Result(replace(each, **effort)) for name, each in solutions.items()}
    return BlockResults(results, outcome.objective)


def _delivered(results: BlockResults, request: Request) -> BlockResults:
    if request.reporting.out is not None:
        results.save(request.reporting.out)
    if results.stopped == "interrupt":
        interrupts.react(request.reporting.on_interrupt, results.objective is not None)
    return results
