"""`solve` with contingencies: the plain optimum, the search from it, and the verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData
from threadpoolctl import threadpool_limits

from pyomo_imbd import recipe
from pyomo_imbd.engine import Outcome, Stopped
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies import OutageStudy, read_study
from pyomo_imbd.network import Branch, Network, editing
from pyomo_imbd.network.objectives import IN_MEGAWATTS
from pyomo_imbd.network.outages import Contingency
from pyomo_imbd.network.powerflow.balance import UNLIMITED
from pyomo_imbd.opf.blocks import is_opf, network_of, opf_blocks, refuse_coupled_block, undeformed
from pyomo_imbd.opf.limits import limits_kept
from pyomo_imbd.options import Outages, Workers
from pyomo_imbd.options.criteria import Assessing
from pyomo_imbd.recipe import Optimum, solve_model, solve_network
from pyomo_imbd.recipe.conclusion import solution_on
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.results import storage
from pyomo_imbd.results.outages import concluded
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies.security import verdict
from pyomo_imbd.studies.security.cuts import HERE, ContingencyScreening, Screening
from pyomo_imbd.studies.security.decomposition import Decomposition
from pyomo_imbd.studies.security.search import CuttingPlanes
from pyomo_imbd.workers.executors import processes_kept

_NO_COSTS = (
    "The case has no costs, so any unit may move far for a small saving in losses. "
    "--objective redispatch keeps the dispatch as near to the case's own as it can."
)
_CLOSING = "Outages that close a branch are checked, but do not steer the search: {:,}, such as {}."
_Reader = Callable[[Network], OutageStudy]


class Study(NamedTuple):
    """What differs between a case and a user's model. `studied()` is the network to analyse."""

    outages: OutageStudy
    studied: Callable[[], Network]
    verified: Callable[[Outcome], Solution]
    workers: Workers = HERE


def solve_securely(
    case: Any,
    request: Request,
    listed: Outages,
    asked: Assessing | None = None,
    workers: Workers = HERE,
    secure: Callable[..., Solution] | None = None,
) -> Solution:
    """A user's model is left holding the solution, and is otherwise as it was.

    `secure` takes the place of `secured`.
    """
    asked = asked or Assessing()
    if request.reporting.out is not None:
        storage.check_folder(request.reporting.out, [*listed.files(), *asked.files()])
    # With a time limit and a gap, the search for the plain optimum would use all the time.
    is_timed = request.method.time_limit is not None
    first = replace(request, method=replace(request.method, gap=None)) if is_timed else request
    solve_plain = _solve_plain_model if isinstance(case, BlockData) else _solve_plain_case
    (plain, m, outcome), study = solve_plain(
        case, first, partial(read_study, listed.contingencies, asked=asked)
    )
    if outcome is None or not outcome.succeeded or plain.status == "failed":
        return plain
    outcome.load()
    with processes_kept():
        found = (secure or secured)(m, plain, outcome, study._replace(workers=workers), request)
    if closing := [each.label for each in study.outages.contingencies if each.closes]:
        notice = _CLOSING.format(len(closing), closing[0])
        found = replace(found, notices=[*found.notices, notice])
    found = concluded(found, study.outages.criteria, study.outages.skipped)
    if found.network.has_stand_in_costs and found.minimised not in IN_MEGAWATTS:
        return replace(found, notices=[*found.notices, _NO_COSTS])
    return found


def secured(
    m: Any,
    plain: Solution,
    outcome: Outcome,
    study: Study,
    request: Request,
    screening: Callable[..., Screening] | None = None,
) -> Solution:
    """`screening` takes the place of `ContingencyScreening`."""
    options, stopper = request.method, request.stopper()
    _, contingencies, criteria, _ = study.outages
    screening = screening or partial(ContingencyScreening, criteria=criteria, workers=study.workers)
    problem = Decomposition(m, study.studied, contingencies, options, stopper, screening)
    search, stopped = None, None
    try:
        if plain.stopped == "interrupt":
            raise KeyboardInterrupt
        with threadpool_limits(1):
            first = problem.start_at(outcome)
            if not first.failing:
                return verdict.already_secure(plain, first)
            search = CuttingPlanes(problem, first, options, plain.status == "violating")
            with limits_kept(m) if plain.soft else nullcontext():
                search.run()
    except KeyboardInterrupt:
        stopped = "interrupt"
    except Stopped:
        stopper.cut_short = True
    if search is None:
        return verdict.not_analysed(plain, contingencies)
    best = search.best
    best.master.outcome.load()
    problem.record(best)
    found = plain if best is first else study.verified(best.master.outcome)
    found = replace(found, path=[*plain.path, *problem.steps], relaxed_state=plain.relaxed_state)
    stopped = stopped or ("time limit" if stopper.cut_short else None)
    return verdict.judged(found, best, plain, first, problem.rounds, stopped)


def _solve_plain_case(case: Any, request: Request, read: _Reader) -> tuple[Optimum, Study]:
    # Units whose dispatch is held still make up for an outage, within their own limits.
    unheld = replace(request, posing=replace(request.posing, hold_dispatch=False))
    outages = read(recipe.posed(case, unheld))
    studied = outages.network
    network = editing.hold_dispatch(studied) if request.posing.hold_dispatch else studied
    studied = _with_room_for(studied, network) if request.posing.hold_dispatch else studied
    plain = solve_network(network, request)

    def verified(outcome: Outcome) -> Solution:
        return recipe.verified(plain.m, network, outcome, (), request)

    return plain, Study(outages, lambda: studied, verified)


def _solve_plain_model(m: Any, request: Request, read: _Reader) -> tuple[Optimum, Study]:
    if not is_opf(m) and opf_blocks(m):
        raise InputError("contingencies apply to one OPF, and this model has them on its blocks")
    recipe.check_model(m, request)
    refuse_coupled_block(m)
    built = m.homotopy.network.value
    outages = read(built)
    with_shares, listed = outages[:2]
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
    outages = outages._replace(contingencies=contingencies)
    study = Study(outages, studied, lambda outcome: noticed(solution_on(m, outcome)))
    return plain._replace(solution=noticed(plain.solution)), study


def _without(listed: Sequence[Contingency], opened: set[Any]) -> Iterator[Contingency]:
    for label, elements in listed:
        if left := tuple(e for e in elements if not (isinstance(e, Branch) and e.key in opened)):
            yield Contingency(label, left)


def _with_room_for(studied: Network, held: Network) -> Network:
    """Widen the units' limits to include those in `held`, and keep their participation factors."""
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
