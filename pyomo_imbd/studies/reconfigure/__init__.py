"""`reconfigure`: a feeder's radial configuration of least losses. It needs no Pyomo."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_imbd import formats
from pyomo_imbd.common import interrupts
from pyomo_imbd.common.text import counted
from pyomo_imbd.formats.switchable import read_switchable
from pyomo_imbd.network.editing import energised
from pyomo_imbd.network.switching import switchable_branches
from pyomo_imbd.options import RECONFIGURE, Reading, Reconfiguring, Reporting
from pyomo_imbd.results import storage
from pyomo_imbd.results.before_after import BeforeAfter
from pyomo_imbd.results.decisions import Switched
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import PowerFlow, Solution
from pyomo_imbd.results.violations import broken_limits
from pyomo_imbd.studies.flow import flow_of
from pyomo_imbd.studies.reconfigure.feeder import Configuration, Feeder
from pyomo_imbd.studies.reconfigure.search import IteratedLocalSearch, OutOfTime

_NO_FLOW = "no radial configuration was found whose power flow converges; try with less load"


@RECONFIGURE.shown_on
def reconfigure(case: Any, **keywords: Any) -> Result:
    """Find the radial configuration of least losses of anything that `read` takes.

    Each tree has one source. The dispatch, the devices and the sources' voltages are held, and the
    limits are soft. The result's `before` is the case's power flow, and `switching` leads from it.
    """
    began = time.perf_counter()
    RECONFIGURE.refuse_others("reconfigure", keywords)
    reading, reporting = Reading.among(keywords), Reporting.among(keywords)
    options = Reconfiguring.among(keywords)
    network = formats.read(case, **vars(reading))
    if reporting.out is not None:
        inputs = [*storage.input_files(network, reading), *options.files()]
        storage.check_folder(reporting.out, inputs)
    given = "all" if options.switchable is None else read_switchable(options.switchable, network)
    keys = {branch.key for branch in switchable_branches(network, given)}
    feeder = Feeder(energised(network), keys)
    before = flow_of(feeder.network)
    start = feeder.nearest_radial(before.state)
    if reporting.progress:
        print(f"Searching {counted(len(start), 'loop')} for where to open.", file=sys.stderr)

    found = _searched(feeder, start, options, began)
    was_closed = {
        branch.key: k not in feeder.first for k, branch in enumerate(feeder.whole.branches)
    }
    found = found.with_parts(Switched.to(found.network, was_closed))
    if before.state is not None:
        found = found.with_parts(BeforeAfter(before.state, before.network))
    notices = [*_notices(feeder, start, before), *found.notices]
    result = Result(replace(found, notices=notices, seconds=time.perf_counter() - began))
    if reporting.out is not None:
        result.save(reporting.out)
    if result.stopped == "interrupt":
        interrupts.react(reporting.on_interrupt, result.objective is not None)
    return result


def _searched(
    feeder: Feeder, start: Configuration, options: Reconfiguring, began: float
) -> Solution:
    most = math.inf if options.max_switches is None else options.max_switches
    if (needed := len(start ^ feeder.first)) > most:
        message = f"it takes {counted(needed, 'switch')} to make the network radial"
        return Solution("infeasible", f"{message}, but max_switches is {most}", feeder.network)
    search = IteratedLocalSearch(feeder, most, began + (options.time_limit or math.inf))
    stopped = None
    try:
        search.run(start)
    except KeyboardInterrupt:
        stopped = "interrupt"
    except OutOfTime:
        stopped = "time limit"
    message = f"the search was stopped by the {stopped}" if stopped else ""
    found = search.best or Solution("failed", message or _NO_FLOW, feeder.network)
    found = replace(found, minimised="losses", soft=True, bands=True, stopped=stopped)
    found = replace(found, message=message or found.message)
    found = found.with_parts(PowerFlow(search.newton_steps))
    return replace(found, status="violating") if broken_limits(found) else found


def _notices(feeder: Feeder, start: Configuration, before: Solution) -> Iterator[str]:
    if before.state is None:
        yield f"There is no before to compare with: {before.message}."
    if loops := len(start - feeder.first):
        yield f"The case is not radial. Loops, or ways between two sources, to open: {loops:,}."
    if feeder.rigid:
        example = feeder.whole.branches[min(feeder.rigid)].label
        yield (
            f"Loops, or ways between two sources, that have no switch and stay closed: "
            f"{len(feeder.rigid):,}, such as that of {example}."
        )
    no_flows = np.zeros(len(feeder.network.buses), complex)
    if not len(feeder.exchanges(start, feeder.tree(start), no_flows).closes):
        yield "There is nothing to choose from: no loop has two branches that can be switched."
