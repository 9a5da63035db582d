"""`solve`: from a case to a verified result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

from pyomo.core.base.block import BlockData

from pyomo_imbd import recipe
from pyomo_imbd.errors import InputError
from pyomo_imbd.method import Homotopy
from pyomo_imbd.network import Network
from pyomo_imbd.opf.blocks import is_opf, opf_blocks, refuse_coupled_block
from pyomo_imbd.opf.transfer import load_random_start
from pyomo_imbd.options import SOLVE, Bounding, Correcting, Outages, Workers
from pyomo_imbd.options.criteria import Assessing
from pyomo_imbd.recipe import solve_model, solve_network
from pyomo_imbd.recipe.conclusion import solution_on
from pyomo_imbd.recipe.request import Request, requested
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution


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
        if isinstance(case, BlockData) and seed is not None:
            load_random_start(case, seed)
        listed, asked = Outages.among(keywords), Assessing.among(keywords)
        correcting, workers = Correcting.among(keywords), Workers.among(keywords)
        if listed.contingencies is None:
            asked.refuse_without_outages()
            for name in (*correcting.changed(), *workers.changed()):
                raise InputError(f"{name} applies to outages here: give contingencies too")
        solve = partial(
            _solve_any,
            listed=listed,
            asked=asked,
            correcting=correcting,
            workers=workers,
            seed=seed,
        )
        if (relaxation := Bounding.among(keywords).bound) is None:
            found = solve(case, request)
        else:
            from pyomo_imbd.studies.bound import solve_with_bound

            found = solve_with_bound(solve, case, request, relaxation, listed)
    if isinstance(found, BlockResults):
        return request.deliver(found)
    return recipe.delivered(found, request)


def _solve_any(
    case: Any,
    request: Request,
    listed: Outages,
    asked: Assessing,
    correcting: Correcting,
    workers: Workers,
    seed: Sequence[int] | None,
) -> Any:
    """A `Solution`, or for a model of blocks their results."""
    if listed.contingencies is not None:
        from pyomo_imbd.studies.security.dispatch import solve_securely

        advice = "decide first, and solve that result's network with the contingencies"
        recipe.refuse_decisions(case, request, "contingencies", advice)
        if not correcting.corrective:
            return solve_securely(case, request, listed, asked, workers)
        if isinstance(case, BlockData):
            raise InputError("corrective takes a case: a remedy knows nothing of a model's changes")
        from pyomo_imbd.studies.remedy.dispatch import corrected

        secure = partial(corrected, ramp=correcting.ramp)
        return solve_securely(case, request, listed, asked, workers, secure)
    if isinstance(case, BlockData) and not is_opf(case):
        return solve_blocks(case, request)
    return solve_case(case, request, seed)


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
    effort: dict[str, Any] = {"path": run.steps, "seconds": request.seconds}
    results = {name: Result(replace(each, **effort)) for name, each in solutions.items()}
    return BlockResults(results, outcome.objective)
