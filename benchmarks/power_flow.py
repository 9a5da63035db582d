"""The power flow against pandapower's and PYPOWER's, on their own cases, and its speed.

    python benchmarks/power_flow.py

Each net is solved with and without reactive limits. pandapower is timed with numba if that is
installed, once it has compiled.
"""

import logging
import random
import re
import sys
import time
import warnings
from functools import partial
from importlib.util import find_spec

import harness
import numpy as np
import pandapower
from pandapower_networks import makers
from pypower import api as pypower

import pyomo_imbd as imbd
from pyomo_imbd.network import State

AGREEMENT, STORED_AGREEMENT = 1e-6, 1e-3
TIMED, REPEATS = "case9241pegase", 5
PYPOWER_CASES = [name for name in dir(pypower) if re.match(r"case\d", name)]


def distance(vm, degrees, their_vm, their_degrees):
    """The largest difference of two complex voltages, in per unit."""
    ours, theirs = vm * np.exp(1j * np.radians(degrees)), np.exp(1j * np.radians(their_degrees))
    return float(abs(ours - their_vm * theirs).max())


def against_pypower(name):
    case = getattr(pypower, name)()
    case["gen"] = case["gen"].astype(float)  # PYPOWER would round its results to whole numbers.
    options = pypower.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30)
    theirs, converged = pypower.runpf(case, options)
    assert converged
    ours = imbd.power_flow(case, no_reactive_limits=True).buses[["vm", "va_deg"]].to_numpy()
    return {"without": distance(*ours.T, *theirs["bus"][:, 7:9].T)}


def against_pandapower(make):
    random.seed(0)  # the Kerber networks draw their cables
    net, row = make(), {}
    network = imbd.read(net)
    for column, limits in (("without", False), ("with", True)):
        result = imbd.power_flow(network, no_reactive_limits=not limits)
        try:
            pandapower.runpp(net, enforce_q_lims=limits, numba=False, tolerance_mva=1e-9)
        except pandapower.LoadflowNotConverged:
            row[column] = f"the peer fails, ours {result.status}"
            continue
        both = result.buses.join(net.res_bus.dropna(), how="inner")
        columns = both[["vm", "va_deg", "vm_pu", "va_degree"]].to_numpy(float).T
        row[column] = distance(*columns) if len(both) else result.status
    return row


def against_stored():
    network = imbd.read(harness.public_case("planning/ACTIVSg2000.RAW"))
    return float(abs(imbd.power_flow(network).state.vm - State.stored_in(network).vm).max())


def seconds(run, argument):
    began = time.process_time()
    run(argument)
    return time.process_time() - began


def timed():
    """Neither side starts from a solution, and ours has a new `Network`, with nothing cached."""
    net, row = makers()[TIMED](), {}
    net.res_bus = net.res_bus.iloc[:0]
    network = imbd.read(net)
    for column, limits in (("without", False), ("with", True)):
        ours = partial(imbd.power_flow, no_reactive_limits=not limits)
        theirs = partial(pandapower.runpp, enforce_q_lims=limits, lightsim2grid=False)
        assert ours(network).status == "solved"
        pairs = [(seconds(ours, network.replace()), seconds(theirs, net)) for _ in range(REPEATS)]
        row[column] = np.min(pairs, axis=0).tolist()
    return row | {"numba": find_spec("numba") is not None}


def agrees(found):
    return found <= AGREEMENT if isinstance(found, float) else str(found).startswith("the peer")


def report(rows, speed, stored):
    def cell(found):
        return f"{found:.0e}" if isinstance(found, float) else found

    harness.print_table(
        ("Case", "Without reactive limits", "With"),
        [
            (row["case"], cell(row.get("without", row.get("status"))), cell(row.get("with", "")))
            for row in rows
        ],
    )
    times = {column: speed[column] for column in ("without", "with")}
    harness.print_table(
        ("Reactive limits", "Seconds", f"pandapower{', with numba' * speed['numba']}", "Ratio"),
        [(name, f"{a:.2f}", f"{b:.2f}", f"{a / b:.2f}") for name, (a, b) in times.items()],
    )
    return harness.print_conditions(
        [
            (
                f"All {len(rows)} cases agree to {AGREEMENT:g} without reactive limits",
                all(agrees(row.get("without")) for row in rows),
            ),
            (f"ACTIVSg2000 is within {stored:.0e} of its file", stored <= STORED_AGREEMENT),
            (f"{TIMED} is no slower than the peer's", all(a <= b for a, b in times.values())),
        ]
    )


def main():
    options = harness.parser(__doc__, timeout=300).parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    runs = {f"PYPOWER {name}": partial(against_pypower, name) for name in PYPOWER_CASES}
    runs |= {name: partial(against_pandapower, make) for name, make in makers().items()}
    names = harness.chosen(runs, options.cases)
    with harness.open_log(options.log) as log:
        if not options.report:
            for name in names:
                harness.record(log, {"case": name}, runs[name], options.timeout)
            harness.record(log, {"case": "speed"}, timed, options.timeout)
        rows = [row for name in names for row in log.rows(case=name)]
        return report(rows, log.rows(case="speed")[0], against_stored())


if __name__ == "__main__":
    sys.exit(main())
