"""`voltvar` on planners' cases: against the power flow before it, and that of its solved case.

python benchmarks/voltvar.py
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import harness

import pyomo_imbd as imbd
from pyomo_imbd.network.parallel import split_groups

TIMED, MOST_SECONDS, SAME_LOSSES = "alberta_2013_FLL.raw", 60, 0.002
CASES = TIMED, "ACTIVSg2000.RAW", "wecc240.raw", "IEEE_118_bus.RAW", "sample_ztable_v36.raw"


def run(path):
    warnings.simplefilter("ignore")  # of the bands that solved.raw moves
    before = imbd.power_flow(path)
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        after = imbd.voltvar(path, out=folder)
        seconds = time.process_time() - began
        if after.objective is None:
            return {"status": after.status}
        again = imbd.power_flow(Path(folder, "solved.raw"))
    return {
        "status": after.status,
        "seconds": seconds,
        "losses": [before.losses_mw, after.losses_mw],
        "load": [float(each.buses["load_mw"].sum()) for each in (before, after)],
        "violations": [len(before.violations), len(after.violations)],
        "split": len(split_groups(after.network, after.state)),
        "moved": f"{after.adjusted} of {len(after.network.devices)}",
        "drift": None if again.losses_mw is None else abs(again.losses_mw / after.losses_mw - 1),
    }


def cells(row):
    if "losses" not in row:
        return row["case"], row["status"], *[""] * 6
    return (
        f"`{row['case']}`",
        row["status"],
        "{:,.1f}, {:,.1f}".format(*row["losses"]),
        f"{row['load'][1] - row['load'][0]:+,.1f}",
        "{}, {}".format(*row["violations"]),
        row["moved"],
        harness.shown(row["drift"], ".0e"),
        f"{row['seconds']:.1f}",
    )


def conditions(rows):
    found = [row for row in rows if "losses" in row]
    yield "Every case has a solution", len(found) == len(rows)
    yield "Losses fall", all(row["losses"][1] < row["losses"][0] for row in found)
    yield "No more violations", all(r["violations"][1] <= r["violations"][0] for r in found)
    yield "No parallel group is split", not any(row["split"] for row in found)
    agree = (row["drift"] is not None and row["drift"] <= SAME_LOSSES for row in found)
    yield f"The flow of solved.raw has the same losses, to {SAME_LOSSES:.1%}", all(agree)
    for row in (row for row in found if row["case"] == TIMED):
        yield f"Alberta ends within {MOST_SECONDS} s", row["seconds"] <= MOST_SECONDS


def main():
    options = harness.parser(__doc__, timeout=600).parse_args()
    names = harness.chosen(CASES, options.cases)
    with harness.open_log(options.log) as log:
        for name in () if options.report else names:
            path = harness.public_case(f"planning/{name}")
            harness.record(log, {"case": name}, partial(run, path), options.timeout)
        rows = [row for name in names for row in log.rows(case=name)]
    header = "Case", "Status", "Losses in MW", "Load served, MW", "Violations", "Devices moved"
    harness.print_table((*header, "Drift", "Seconds"), map(cells, rows))
    return harness.print_conditions(conditions(rows))


if __name__ == "__main__":
    sys.exit(main())
