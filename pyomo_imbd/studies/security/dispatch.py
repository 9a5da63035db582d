"""`solve` with contingencies: the plain optimum, the search from it, and the verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData
from threadpoolctl import threadpool_limits

from pyomo_imbd.engine import Outcome, Stopped
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies import read_contingencies
from pyomo_imbd.network import Branch, Network, editing
from pyomo_imbd.network.outages import Contingency
from pyomo_imbd.network.powerflow.balance import UNLIMITED
from pyomo_imbd.opf.blocks import is_opf, network_of, opf_blocks, refuse_coupled_block, undeformed
from pyomo_imbd.opf.limits import limits_kept
from pyomo_imbd.options import Outages
from pyomo_imbd.results import storage
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.checking import solution_on
from pyomo_imbd.studies.request import Request
from pyomo_imbd.studies.security import verdict
from pyomo_imbd.studies.security.rounds import Rounds
from pyomo_imbd.studies.security.search import Search
from pyomo_imbd.studies.solving import Optimum, solve_model, solve_network


class _Outages(NamedTuple):
    """`studied` gives the network for the analysis, and `concluded` verifies an outcome."""

    contingencies: Sequence[Contingency]
    studied: Callable[[], Network]
    concluded: Callable[[Outcome], Solution]


def solve_securely(case: Any, request: Request, listed: Outages) -> Solution:
    """A user's model is left holding the solution, and is otherwise as it was."""
    if request.reporting.out is not None:
        storage.check_folder(request.reporting.out, listed.files())
    # With a time limit and a gap, the search for the plain optimum would use all the time.
    is_timed = request.method.time_limit is not None
    first = replace(request, method=replace(request.method, gap=None)) if is_timed else request
    pose = _of_model if isinstance(case, BlockData) else _of_case
    (plain, m, outcome), outages = pose(case, first, listed.contingencies)
    if outcome is None or not outcome.succeeded or plain.status == "failed":
        return plain
    outcome.load()
    return _secured(m, plain, outcome, outages, request)


def _secured(
    m: Any, plain: Solution, outcome: Outcome, outages: _Outages, request: Request
) -> Solution:
    options, stopper = request.method, request.stopper()
    rounds = Rounds(m, outages.studied, outages.contingencies, options, stopper)
    search, stopped = None, None
    try:
        if plain.stopped == "interrupt":
            raise KeyboardInterrupt
        with threadpool_limits(1):
            first = rounds.first(outcome)
            if not first.failing:
                return verdict.already_secure(plain, first)
            search = Search(rounds, first, options, is_broken=plain.status == "violating")
            with limits_kept(m) if plain.soft else nullcontext():
                search.run()
    except KeyboardInterrupt:
        stopped = "interrupt"
    except Stopped:
        stopper.cut_short = True
    if search is None:
        return verdict.not_analysed(plain, outages.contingencies)
    best = search.best
    best.trial.load()
    rounds.record(best)
    found = plain if best is first else outages.concluded(best.trial.outcome)
    found = replace(found, path=[*plain.path, *rounds.steps], relaxed_state=plain.relaxed_state)
    stopped = stopped or ("time limit" if stopper.cut_short else None)
    return verdict.judged(found, best, plain, first, rounds.count, stopped)


def _of_case(case: Any, request: Request, given: Any) -> tuple[Optimum, _Outages]:
    # Units whose dispatch is held still make up for an outage, within their own limits.
    unheld = replace(request, posing=replace(request.posing, hold_dispatch=False))
    studied, contingencies = read_contingencies(given, recipe.posed(case, unheld))
    network = editing.hold_dispatch(studied) if request.posing.hold_dispatch else studied
    studied = _admitting(studied, network) if request.posing.hold_dispatch else studied
    plain = solve_network(network, request)

    def concluded(outcome: Outcome) -> Solution:
        return recipe.verified(plain.m, network, outcome, (), request)

    return plain, _Outages(contingencies, lambda: studied, concluded)


def _of_model(m: Any, request: Request, given: Any) -> tuple[Optimum, _Outages]:
    if not is_opf(m) and opf_blocks(m):
        raise InputError("contingencies apply to one OPF, and this model has them on its blocks")
    recipe.check_model(m, request)
    refuse_coupled_block(m)
    built = m.homotopy.network.value
    with_shares, listed = read_contingencies(given, built)
    notices = [notice for notice in with_shares.notices if notice not in built.notices]

    def studied() -> Network:
        with undeformed(m):
            network = network_of(m)
        pairs = zip(network.generators, with_shares.generators, strict=True)
        units = [replace(unit, participation=own.participation) for unit, own in pairs]
        return network.replace(generators=units)

    def noticed(solution: Solution) -> Solution:
        return replace(solution, notices=[*notices, *solution.notices])

    opened = {b.key for b in built.branches} - {b.key for b in studied().branches}
    contingencies = list(_without(listed, opened))
    if count := sum(each not in contingencies for each in listed) if opened else 0:
        notices.append(f"Contingencies that name a branch that is switched out: {count:,}.")
    plain = solve_model(m, request)
    outages = _Outages(contingencies, studied, lambda outcome: noticed(solution_on(m, outcome)))
    return plain._replace(solution=noticed(plain.solution)), outages


def _without(listed: Sequence[Contingency], opened: set[Any]) -> Iterator[Contingency]:
    for label, elements in listed:
        if left := tuple(e for e in elements if not (isinstance(e, Branch) and e.key in opened)):
            yield Contingency(label, left)


def _admitting(studied: Network, held: Network) -> Network:
    """With limits that admit whatever output `held` allows, and the shares of the old ones."""
    units = [
        replace(
            unit,
            pmin=min(unit.pmin, posed.pmin),
            pmax=max(unit.pmax, posed.pmax),
            participation=min(unit.pmax, UNLIMITED)
            if unit.participation is None
            else unit.participation,
        )
        for unit, posed in zip(studied.generators, held.generators, strict=True)
    ]
    return studied.replace(generators=units)
