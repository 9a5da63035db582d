"""`power_flow`: the case as it stands, and after each of a list of outages. It needs no Pyomo."""

from __future__ import annotations

import sys
import time
from dataclasses import replace
from math import inf
from typing import Any

from pyomo_imbd import formats
from pyomo_imbd.common import interrupts
from pyomo_imbd.formats.contingencies import OutageStudy, read_study
from pyomo_imbd.network import Network, physics
from pyomo_imbd.network.editing import energised
from pyomo_imbd.network.grid import rules_of
from pyomo_imbd.network.powerflow import solve_power_flow
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.options import FLOW, Flowing, Outages, Reading, Reporting, Workers
from pyomo_imbd.options.criteria import SCOPE, Assessing
from pyomo_imbd.options.keywords import Group
from pyomo_imbd.results import storage
from pyomo_imbd.results.outages import OutageAnalysis, concluded
from pyomo_imbd.results.regulation import Regulating
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import PowerFlow, Solution
from pyomo_imbd.workers.screening import Interrupted, outage_results

_SHARED = (
    "The reference bus alone cannot make up the balance of this dispatch, so all units share it."
)
_NO_BANDS = (
    "No device that is free to move has a band, so none regulates. --controls can give bands."
)
_INTERRUPTED = "interrupted; the outages that were not analysed count as unsolved"


@FLOW.shown_on
def power_flow(case: Any, **keywords: Any) -> Result:
    """Solve the power flow of anything that `read` takes, with its dispatch held.

    The devices are held too, unless they are to `regulate`.
    The status is `solved` where it converges, whatever its `violations`, and otherwise `failed`.
    With `contingencies`, the result's table of that name has a row for each outage.
    """
    began = time.perf_counter()
    FLOW.refuse_others("power_flow", keywords)
    reading, reporting = Reading.among(keywords), Reporting.among(keywords)
    flowing, listed = Flowing.among(keywords), Outages.among(keywords)
    workers, asked = Workers.among(keywords), Assessing.among(keywords)
    network, contingencies, criteria, skipped = read_for_outages(
        case, reading, listed, asked, reporting
    )

    solution = flow_of(
        network, reactive_limits=not flowing.no_reactive_limits, regulate=flowing.regulate
    )
    if listed.contingencies is not None and solution.state is not None:
        studied = without_reactive_limits(network) if flowing.no_reactive_limits else network
        scheduled = rules_of(network).keeps_set_points
        say = _to_stderr if reporting.progress else lambda text: None
        try:
            rows = outage_results(
                studied,
                solution.state,
                contingencies,
                workers,
                say,
                scheduled=scheduled,
                criteria=criteria,
                regulate=flowing.regulate,
            )
        except Interrupted as interrupt:
            rows = interrupt.rows
            solution = replace(solution, message=_INTERRUPTED, stopped="interrupt")
        solution = solution.with_parts(OutageAnalysis(rows))
    solution = concluded(solution, criteria, skipped)

    result = Result(replace(solution, seconds=time.perf_counter() - began))
    result.asked = storage.as_call("power_flow", keywords)
    if reporting.out is not None:
        result.save(reporting.out)
    if result.stopped:
        interrupts.react(reporting.on_interrupt, has_solution=True)
    return result


def read_for_outages(
    case: Any,
    reading: Reading,
    listed: Outages,
    assessing: Assessing,
    reporting: Reporting,
    *others: Group,
) -> OutageStudy:
    """The energised case with its outages and criteria. `others` may name input files too."""
    if listed.contingencies is None:
        assessing.refuse_without_outages(but=SCOPE)
    network = formats.read(case, **vars(reading))
    if reporting.out is not None:
        named = [file for group in (listed, assessing, *others) for file in group.files()]
        storage.check_folder(reporting.out, [*storage.input_files(network, reading), *named])
    return read_study(listed.contingencies, energised(network), assessing)


def flow_of(network: Network, *, reactive_limits: bool = True, regulate: bool = False) -> Solution:
    """The power flow, confirmed by equations that were written apart from it."""
    state, iterations, message, shared, hunting = solve_power_flow(
        network, reactive_limits=reactive_limits, regulate=regulate
    )
    if (
        state is not None
        and not (worst := abs(physics.flows(network, state).mismatch).max()) <= TOLERANCE
    ):
        state, message = None, f"the power flow leaves a mismatch of {worst:.2g} p.u."
    is_idle = regulate and not any(device.settings.band for device in network.devices)
    regulating = Regulating(tuple(device.label for device in hunting))
    return Solution(
        "failed" if state is None else "solved",
        message,
        network,
        state,
        notices=[_SHARED] * shared + [_NO_BANDS] * is_idle,
        parts=(PowerFlow(iterations), *[regulating] * regulate),
    )


def without_reactive_limits(network: Network) -> Network:
    units = [replace(unit, qmin=-inf, qmax=inf, capability=()) for unit in network.generators]
    return network.replace(generators=units)


def _to_stderr(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
