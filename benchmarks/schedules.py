"""Schedules: a day of a large case, the growth with the periods, SimBench, and exact optima.

Each but the last is run with batteries too.

opf-potpourri has bounds of its own on Python and pandas, so `--peer` names the Python that has it.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial
from math import inf
from pathlib import Path

import numpy as np
from harness import (
    CASES,
    chosen,
    open_log,
    parser,
    print_conditions,
    print_table,
    public_case,
    record,
)
from processes import HERE, measure

DATA = HERE.parent / "data"
MOST_COST, MOST_SOLVES, MOST_MB, MOST_EXCESS = 25_349_300, 30, 4_000, 0.005
CAPPED = "--max-operations", "4", "--jobs", "1"
# With batteries: the most time beside the unlinked day, and for ten times the periods.
MOST_LINKED, MOST_LINKED_GROWTH = 5, 15
SHAPES = {"a tap, 2 banks": {}, "2 taps, a bank": {"regulator": True, "banks": 1}}


def command(arguments, timeout):
    with tempfile.TemporaryDirectory() as folder:
        row, answer = measure(["-m", "pyomo_imbd", *arguments, "--json"], Path(folder), timeout)
    return row | {name: answer.get(name) for name in ("status", "objective", "operations")}


def with_batteries(run, case, count, mw, efficiency):
    """At the largest loads, each with this power for four hours."""
    import pyomo_imbd as imbd

    largest = sorted(imbd.read(case).loads, key=lambda load: -load.p)[:count]
    rows = [f"{load.bus},{mw},{4 * mw},0.5,{efficiency}\n" for load in largest]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "storage.csv")
        path.write_text("bus,power_mw,capacity_mwh,soc,efficiency\n" + "".join(rows))
        return run("--storage", path)


def resampled_day(periods, timeout, *more):
    """The same day in shorter periods, so that no two are alike."""
    loads = np.loadtxt(DATA / "grid30/day.csv", delimiter=",", skiprows=1, usecols=1)
    hours = np.arange(periods) * 24 / periods
    table = np.c_[hours, np.interp(hours, range(24), loads, period=24)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.csv")
        np.savetxt(path, table, "%.6f", ",", header="time,load", comments="")
        return command(["schedule", DATA / "grid6", "--profiles", path, *CAPPED, *more], timeout)


def simbench(python, script, *arguments):
    run = subprocess.run([python, HERE / script, *arguments], stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def feeder(shape, seed):
    """For each cap until one is of no account: the exact losses, a schedule's, and a model's."""
    sys.path.append(str(HERE.parent / "tests"))
    import feeders

    import pyomo_imbd as imbd

    networks, rows = feeders.periods_of(seed, 8, **SHAPES[shape]), []
    free, m = feeders.optimum(networks, [inf] * 3), feeders.on_blocks(networks)
    while not rows or rows[-1][0] > free:
        cap, capped = len(rows), m.clone()
        imbd.limit_operations(capped.hour, cap)
        found = imbd.schedule(networks, max_operations=cap).losses_mwh, imbd.solve(capped).objective
        rows.append([feeders.optimum(networks, [cap] * 3), *(each or inf for each in found)])
    return {"status": "done", "losses": rows}


def runs(options):
    timeout = options.timeout

    def on_e(study, *more):
        return command([study, public_case("paper/E"), *more], timeout)

    found = {
        "E solve": partial(on_e, "solve"),
        "E day": partial(on_e, "schedule", "--profiles", options.day.resolve(), *CAPPED),
        **{f"grid6 {count}": partial(resampled_day, count, timeout) for count in (24, 240)},
    }
    found["E day, batteries"] = lambda: with_batteries(
        found["E day"], public_case("paper/E"), 10, 100, 0.95
    )
    for name in ("grid6 24", "grid6 240"):
        # Its prices vary so little that less efficient batteries would stand idle.
        found[f"{name}, batteries"] = partial(
            with_batteries, found[name], DATA / "grid6", 2, 20, 0.995
        )
    for tool, python in ("imbd", sys.executable), ("potpourri", options.peer):
        found[f"SimBench 24 {tool}"] = partial(simbench, python, "simbench_day.py", tool, "24")
        found[f"storage {tool}"] = partial(simbench, python, "simbench_storage.py", tool)
    found["storage unlinked"] = partial(simbench, sys.executable, "simbench_storage.py", "unlinked")
    for shape in SHAPES:
        found |= {f"feeder {shape} {k}": partial(feeder, shape, k) for k in range(options.seeds)}
    return found


def report(rows):
    """Print the tables, and yield the conditions of the runs that are there."""

    def table(prefixes, columns):
        some = [row for name, row in rows.items() if name.startswith(prefixes)]
        cells = [[row["run"], *(format(row.get(c) or 0, f) for c, f in columns)] for row in some]
        print_table(["Run", *(name[0].upper() + name[1:] for name, _ in columns)], cells)

    def ratio(one, other, figure="processor seconds"):
        return rows[one].get(figure, inf) / rows[other].get(figure, np.nan)

    seconds = ("processor seconds", ".1f")
    table(("E", "grid6"), [("objective", ",.0f"), ("operations", "d"), seconds, ("MB", ".0f")])
    checks = [("voltages apart", ".0e"), ("beyond limits", ".0e")]
    table("SimBench", [("losses MWh", ".4f"), ("operations", "d"), seconds, *checks])
    table("storage", [("objective", ",.1f"), ("curtailed MWh", ".3f"), seconds, *checks])
    for name, row in rows.items():
        if name == "storage potpourri" and row["status"] != "solved":
            continue
        if not name.startswith("feeder") or row["status"] != "done":
            is_capped = name.endswith("potpourri") or (row.get("operations") or 0) <= 4
            yield f"{name} is solved, within its cap", row["status"] == "solved" and is_capped
    if {"E solve", "E day"} <= rows.keys():
        day, solves = rows["E day"], ratio("E day", "E solve")
        yield f"E's day costs at most {MOST_COST:,}", (day.get("objective") or inf) <= MOST_COST
        yield f"It takes {solves:.1f} solves, of at most {MOST_SOLVES}", solves <= MOST_SOLVES
        yield f"It takes at most {MOST_MB:,} MB", day.get("MB", inf) <= MOST_MB
    for figure in ("processor seconds", "MB") if {"grid6 24", "grid6 240"} <= rows.keys() else ():
        growth = ratio("grid6 240", "grid6 24", figure)
        yield f"10 times the periods take {growth:.1f} times the {figure}", growth <= 10
    for ours in (name for name in rows if name.endswith("imbd")):
        worst = max(rows[ours].get(name, inf) for name, _ in checks)
        yield f"pandapower confirms each period of {ours}", worst <= 1e-5
        if rows.get(theirs := ours.replace("imbd", "potpourri"), {}).get("status") == "solved":
            share = ratio(ours, theirs)
            yield f"{ours} takes {share:.2f} of the peer's time, of at most half", share <= 0.5
    for one, other, most in [
        ("storage imbd", "storage unlinked", MOST_LINKED),
        ("E day, batteries", "E day", MOST_LINKED),
        ("grid6 240, batteries", "grid6 24, batteries", MOST_LINKED_GROWTH),
    ]:
        if {one, other} <= rows.keys():
            times = ratio(one, other)
            yield f"{one} takes {times:.1f} times {other}, of at most {most}", times <= most
    if day := rows.get("E day, batteries"):
        yield f"With batteries, E takes at most {MOST_MB:,} MB", day.get("MB", inf) <= MOST_MB
    yield from report_feeders([row for row in rows.values() if "losses" in row])


def report_feeders(rows):
    if not rows:
        return
    exact, *found = np.concatenate([row["losses"] for row in rows]).T
    exists, cells = np.isfinite(exact), []
    for name, losses in zip(("schedule", "limit_operations"), found, strict=True):
        both = exists & np.isfinite(losses)
        excess = losses[both] / exact[both] - 1
        shares = (f"{100 * share:.3f} %" for share in (np.median(excess), excess.max()))
        cells.append([name, len(exact), exists.sum(), both.sum(), *shares])
        yield (
            f"{name} finds one where one exists, and no other",
            (np.isfinite(losses) == exists).all(),
        )
        if name == "schedule":
            yield f"It is within {MOST_EXCESS:.1%} of the optimum", abs(excess).max() <= MOST_EXCESS
    print_table(["Way", "Caps", "With a schedule", "Found", "Median excess", "Worst"], cells)


def main():
    arguments = parser(__doc__, timeout=3600)
    arguments.add_argument("--peer", default=sys.executable, metavar="PYTHON")
    arguments.add_argument(
        "--day", type=Path, default=CASES / "series/day.csv", help="E's profiles"
    )
    arguments.add_argument("--seeds", type=int, default=2, help="feeders of each shape")
    options = arguments.parse_args()
    every = runs(options)
    with open_log(options.log) as log:
        for name in () if options.report else chosen(every, options.cases):
            record(log, {"run": name}, every[name], options.timeout)
        return print_conditions(report({row["run"]: row for row in log.rows()}))


if __name__ == "__main__":
    sys.exit(main())
