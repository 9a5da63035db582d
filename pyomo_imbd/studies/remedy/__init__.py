"""`remedy`: a few actions after each outage that fails, or for the intact grid."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from threadpoolctl import threadpool_limits

from pyomo_imbd.common import interrupts
from pyomo_imbd.formats.switchable import read_switchable
from pyomo_imbd.network import Network, editing
from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.grid import rules_of
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.network.remedies.grid import OperatedGrid
from pyomo_imbd.network.remedies.remaining import with_state
from pyomo_imbd.network.switching import switchable_branches
from pyomo_imbd.network.violations import broken_limits
from pyomo_imbd.options import REMEDY, Acting, Outages, Reading, Reporting, Workers
from pyomo_imbd.options.criteria import Assessing
from pyomo_imbd.results import storage
from pyomo_imbd.results.outages import OutageAnalysis, concluded
from pyomo_imbd.results.remedies import INTACT, Remedies, Remedy
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies.flow import flow_of, read_for_outages
from pyomo_imbd.studies.remedy.limits import Required
from pyomo_imbd.studies.remedy.outages import Remedying, analysed, remedied, reporter
from pyomo_imbd.studies.remedy.search import ActionSearch
from pyomo_imbd.workers.executors import processes_kept

_CUT_SHORT = "some outages may have a remedy that was not found"


@REMEDY.shown_on
def remedy(case: Any, **keywords: Any) -> Result:
    """Find a short list of actions for each outage that fails, from the case's power flow.

    The result has them in `actions`, and `after(label)` is the grid once they are taken. Without
    `contingencies` the intact grid is mended, and the result is its power flow after the actions.
    """
    began, now = time.perf_counter(), time.time()
    REMEDY.refuse_others("remedy", keywords)
    reading, reporting = Reading.among(keywords), Reporting.among(keywords)
    listed, assessing = Outages.among(keywords), Assessing.among(keywords)
    acting, workers = Acting.among(keywords), Workers.among(keywords)
    study = read_for_outages(case, reading, listed, assessing, reporting, acting)
    network, switchable = _switchable(study.network, acting.switchable)
    deadline = inf if acting.time_limit is None else now + acting.time_limit

    solution = flow_of(network)
    if solution.state is not None and listed.contingencies is None:
        solution = _mended(solution, study.criteria, acting, switchable, deadline)
    elif solution.state is not None:
        scheduled = rules_of(network).keeps_set_points
        aftermath = Aftermath(
            network, solution.state, scheduled, study.criteria, acting.ramp, switchable
        )
        remedying = Remedying(aftermath, acting.max_actions, deadline=deadline)
        say = reporter(reporting.progress)
        listing, remedies = study.contingencies, remedying.part([], study.contingencies)
        with processes_kept():
            rows, stopped = analysed(aftermath, listing, workers, say)
            if not stopped:
                rows, remedies, stopped = remedied(remedying, listing, rows, workers, say)
        solution = replace(solution, stopped=stopped, message=_CUT_SHORT if stopped else "")
        solution = solution.with_parts(OutageAnalysis(rows), remedies)
    solution = concluded(solution, study.criteria, study.skipped)

    result = Result(replace(solution, seconds=time.perf_counter() - began))
    result.asked = storage.as_call("remedy", keywords)
    if reporting.out is not None:
        result.save(reporting.out)
    if result.stopped == "interrupt":
        interrupts.react(reporting.on_interrupt, has_solution=True)
    return result


def _switchable(network: Network, given: Any) -> tuple[Network, tuple[Any, ...]]:
    """The keys of the branches. Switching a tie would change which plants hold one voltage."""
    branches = switchable_branches(network, read_switchable(given, network))
    if ties := [branch for branch in branches if branch.is_tie]:
        notice = f"Branches without impedance, which no remedy switches: {len(ties):,}"
        network = editing.with_notices(network, [f"{notice}, such as {ties[0].label}."])
    return network, tuple(branch.key for branch in branches if not branch.is_tie)


def _mended(
    flow: Solution, criteria: Criteria, acting: Acting, switchable: Sequence[Any], deadline: float
) -> Solution:
    """The intact grid, within its normal limits."""
    assert flow.state is not None
    grid = OperatedGrid(with_state(flow.network, flow.state), False, acting.ramp, set(switchable))
    search = ActionSearch(
        grid, Required.intact(grid.network, criteria), acting.max_actions, deadline
    )
    try:
        with threadpool_limits(1):
            search.run()
        stopped = "time limit" if time.time() > deadline else None
    except KeyboardInterrupt:
        stopped = "interrupt"
    mended, actions = flow, list(grid.actions(search.best.flow)) if search.best else []
    if search.best and actions:
        mended = replace(flow_of(grid.network_at(search.best.flow)), notices=flow.notices)
    if mended.state is None:
        mended, actions = flow, []
    assert mended.state is not None
    left = sum(
        criteria.watches(each.element) for each in broken_limits(mended.network, mended.state)
    )
    message = "no actions were found that mend every limit" if left else ""
    mended = replace(
        mended, status="violating" if left else "solved", message=message, stopped=stopped
    )
    return mended.with_parts(Remedies((Remedy(INTACT, not left, tuple(actions), left=left),)))
