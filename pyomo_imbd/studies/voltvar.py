"""`voltvar`: the least losses at a case's own dispatch, against its power flow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_imbd import formats, recipe
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies import OutageStudy, read_study
from pyomo_imbd.network import Network, State, editing
from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.editing import energised
from pyomo_imbd.network.parallel import gang_parallel
from pyomo_imbd.network.violations import Violation, broken_limits, severity
from pyomo_imbd.options import VOLTVAR, VOLTVAR_DEFAULTS, Outages, Reading, Workers
from pyomo_imbd.options.criteria import SCOPE, Assessing
from pyomo_imbd.recipe.request import Request, requested
from pyomo_imbd.results import storage
from pyomo_imbd.results.before_after import BeforeAfter
from pyomo_imbd.results.outages import OutageAnalysis, concluded
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.results.violations import with_criteria
from pyomo_imbd.studies.flow import flow_of
from pyomo_imbd.studies.security import verdict
from pyomo_imbd.studies.security.dispatch import solve_securely
from pyomo_imbd.studies.solve import solve_case
from pyomo_imbd.workers.screening import outage_results

# A solve and a power flow agree on the same point's severity to about this.
_SAME_SEVERITY = 1e-5
_NO_FLOW = (
    "There is no before to compare with: {}. If the case was never dispatched, give "
    "--no-hold-dispatch."
)
_ALL_HELD = "Every device is held, since no other settings were found that break as little."
_OUT_OF_TIME = (
    "the time limit was reached before anything better was found, so this is the power flow"
)
_UNCHANGED = (
    "nothing was found that breaks as little as the case's own state, so this is that state"
)


@VOLTVAR.shown_on
def voltvar(case: Any, **keywords: Any) -> Result:
    """Set the taps, shunts and plant voltages of anything that `read` takes for the least losses.

    The dispatch is held, bands are kept, parallel units move together, and limits are soft. The
    result's `before` is the case's power flow, and its `moves` lead from there. It never has more
    violations than `before`, nor larger ones in all.
    """
    if isinstance(case, BlockData):
        raise InputError('voltvar takes a case; for a model, use build_model(objective="losses")')
    with requested("voltvar", VOLTVAR, VOLTVAR_DEFAULTS | keywords) as request:
        network = energised(formats.read(case, **vars(request.reading)))
        recipe.check_out(network, request)
        listed, asked = Outages.among(keywords), Assessing.among(keywords)
        if listed.contingencies is None:
            asked.refuse_without_outages(but=SCOPE)
        if request.reporting.out is not None:
            storage.check_folder(request.reporting.out, [*listed.files(), *asked.files()])
        study = read_study(listed.contingencies, network, asked)
        secure = _SecureSolver(study) if listed.changed() else None
        network, solve = study.network, secure.solve if secure else solve_case
        before = flow_of(network)
        request = replace(request, reading=Reading())
        if before.state is None:
            found = solve(network, request)
            found = replace(found, notices=[_NO_FLOW.format(before.message), *found.notices])
        else:
            found = _no_worse(network, before.state, request, solve, study.criteria)
            found = replace(found, notices=[*before.notices, *found.notices])
            found = found.with_parts(BeforeAfter(before.state))
        found = secure.analysed(found) if secure else found
    return recipe.delivered(with_criteria(found, study.criteria), request)


def _no_worse(
    network: Network,
    before: State,
    request: Request,
    solve: Callable[..., Solution],
    criteria: Criteria,
) -> Solution:
    """The first solution that breaks no more than `before` does, or else `before` itself."""
    posing = request.posing
    broken = list(broken_limits(network, before, bands=posing.bands))
    tried: list[Solution] = []
    watched = editing.with_unwatched_eased(network, before, criteria)
    for eased, attempt in _attempts(editing.dispatched(watched, before), before, broken, request):
        found = _judged_by(network, solve(eased, attempt), request)
        if attempt.posing.fixed and not posing.fixed:
            found = replace(found, notices=[*found.notices, _ALL_HELD])
        tried.append(found)
        if _is_no_worse(found, broken) or found.stopped in ("interrupt", "time limit"):
            break
    effort: dict[str, Any] = {"path": [step for each in tried for step in each.path]}
    if _is_no_worse(found, broken):
        return replace(found, **effort)
    is_late = found.stopped == "time limit"
    if not (is_late or any(each.status in VERIFIED for each in tried)):
        return replace(tried[0], stopped=found.stopped, **effort)
    as_posed = {name: getattr(found, name) for name in ("bands", "soft", "minimised", "stopped")}
    status: Any = "violating" if broken else "solved"
    return Solution(
        status, _OUT_OF_TIME if is_late else _UNCHANGED, network, before, **as_posed, **effort
    )


def _attempts(
    network: Network, before: State, broken: list[Violation], request: Request
) -> Iterator[tuple[Network, Request]]:
    """The problem as it was asked, and then ones that keep ever closer to `before`.

    The last has `before` as a solution, so it can hardly fail.
    """
    yield network, request
    if request.posing.soft:
        eased, careful = editing.with_room_for(network, before), replace(request, breakable=broken)
        yield eased, careful
        if network.devices and not request.posing.fixed:
            held = replace(request.posing, fixed=True, forget_priors=False)
            yield eased, replace(careful, posing=held)


def _judged_by(network: Network, found: Solution, request: Request) -> Solution:
    """With the case's own limits, which holding its dispatch or making room had replaced."""
    own = gang_parallel(network) if request.posing.gang_parallel else network
    found = replace(found, network=editing.with_notices(own, found.network.notices))
    if found.status == "solved" and _broken_in(found):
        return replace(found, status="violating")
    return found


def _broken_in(found: Solution) -> list[Violation]:
    assert found.state is not None
    return list(broken_limits(found.network, found.state, bands=found.bands))


def _is_no_worse(found: Solution, before: list[Violation]) -> bool:
    if found.status not in VERIFIED:
        return False
    after = _broken_in(found)
    # Lower losses must not count against a slack that was already below its least output.
    was, now = (severity([b for b in each if b.limit != "real output"]) for each in (before, after))
    return len(after) <= len(before) and now <= was + _SAME_SEVERITY


class _SecureSolver:
    """One list of outages for every edited copy of the network.

    `network` is the one that was given, with its units' shares and the list's notices.
    """

    def __init__(self, study: OutageStudy) -> None:
        self._study, self.network = study, study.network

    def solve(self, edited: Network, request: Request) -> Solution:
        """Normal limits that the edit has eased are not eased for the outages."""
        buses = zip(edited.buses, self.network.buses, strict=True)
        branches = zip(edited.branches, self.network.branches, strict=True)
        pinned = edited.replace(
            buses=[_with_emergency(bus, own, "vmin", "vmax") for bus, own in buses],
            branches=[_with_emergency(branch, own, "rating") for branch, own in branches],
        )
        return solve_securely(pinned, request, Outages(self._study))

    def analysed(self, found: Solution) -> Solution:
        """With a verdict on the outages, for a point that no solve gave."""
        if found.part(OutageAnalysis) or found.status not in VERIFIED or found.state is None:
            return found
        _, listed, criteria, skipped = self._study
        rows = outage_results(
            found.network,
            found.state,
            listed,
            Workers(jobs=1),
            lambda text: None,
            criteria=criteria,
        )
        is_secure = all(row.status == "secure" for row in rows)
        status = found.status if is_secure else verdict.unsecured(found)
        found = replace(found, status=status).with_parts(OutageAnalysis(rows))
        return concluded(found, criteria, skipped)


def _with_emergency(element: Any, own: Any, *limits: str) -> Any:
    missing = [limit for limit in limits if getattr(own, f"emergency_{limit}") is None]
    return replace(element, **{f"emergency_{limit}": getattr(own, limit) for limit in missing})
