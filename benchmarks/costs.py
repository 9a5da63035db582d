"""Solve the paper's cases with several options, and have check.py judge and price each solution.

python benchmarks/costs.py --jobs 2 --log costs.jsonl

Cases D, G and H, and the starred C to H, run too where they are present with their cost files.
"""

import json
import random
import sys
import tempfile
from functools import partial
from pathlib import Path

import harness
from harness import CASES, shown
from perturbing import loads_times, scrambled
from processes import SOLUTION, run_checker

import pyomo_imbd as imbd

# Our own limits on the cost per interval. Those of C and F are at 1 per MWh, without cost files.
PLAIN = {"A": 534_200, "AStar": 534_200, "B": 121_510, "BStar": 121_510, "C": 52_925}
PLAIN |= {"E": 97_740, "F": 23_106, "617": 2_032, "ieee14": 3_484}
# The paper's costs, which are the limits where these cases have their cost files.
PUBLISHED = {"C": 529_400, "D": 359_200, "F": 23_170, "G": 187_900, "H": 200_900}
PUBLISHED |= {"CStar": 529_400, "DStar": 359_100, "EStar": 97_770, "FStar": 23_120}
PUBLISHED |= {"GStar": 187_900, "HStar": 200_900}
PLAIN |= {
    name: cost
    for name, cost in PUBLISHED.items()
    if all((CASES / "paper" / name / file).is_file() for file in ("case.raw", "case.json"))
}
CURRENT_VOLTAGE = {"AStar": 535_700, "B": 121_510, "E": 97_740}
RUNS = {
    **{name: (name, {}, most) for name, most in PLAIN.items()},
    **{f"{name}, iv": (name, {"formulation": "iv"}, m) for name, m in CURRENT_VOLTAGE.items()},
    "A, taps scrambled": ("A", {"scramble": True}, 535_700),
    "B, 20 moves": ("B", {"max_moves": 20}, 121_590),
}
RESTARTED, LOAD_FACTORS = ("A", "B", "E", "617", "ieee14"), (0.99, 1.01)


def folder_of(name):
    return harness.public_case(f"go/{name}" if name in ("617", "ieee14") else f"paper/{name}")


def solve(name, scramble=False, bound=None, **options):
    folder = folder_of(name)
    network = imbd.read(folder, dialect="go2")
    if scramble:
        network, _ = scrambled(network, random.Random(0))
    result = imbd.solve(network, bound=bound, **options)
    row = result.to_dict()
    if result.status == "solved":
        row |= check(folder, result)
        if name in RESTARTED and not (scramble or options):
            row["restarts"] = [restart(result, factor) for factor in LOAD_FACTORS]
    return row


def check(case, result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        done = run_checker(case, Path(folder, SOLUTION))
    return {"cost": json.loads(done.stdout)["cost_per_interval"], "passes": done.returncode == 0}


def restart(result, factor):
    """The solved case under other loads: the figures from its own state, and from a flat start."""
    network = loads_times(result.state.store_in(result.network), factor)
    return [imbd.solve(network, start=start).to_dict() for start in ("case", "flat")]


def run(log, timeout, bound, label):
    name, options, _ = RUNS[label]
    harness.record(log, {"case": label}, partial(solve, name, bound=bound, **options), timeout)


def print_costs(rows):
    table = []
    for label, row in rows.items():
        figures = [""] * 6
        if "cost" in row:
            cost, relaxed = row["cost"], row["relaxed_objective"] * row["interval_hours"]
            figures = f"{cost:,.1f}", f"{relaxed:,.1f}", f"{cost / relaxed - 1:.3%}"
            figures += (shown(row.get("certified_gap"), ".3%"),)
            figures += shown(row["percent_adjusted"], ".1f"), row["iterations"]
        table.append((label, row["status"], *figures))
    header = "Case", "Status", "Cost", "Relaxed", "Gap", "Proved gap", "% moved", "Iterations"
    harness.print_table(header, table)


def restarts(rows):
    for label, row in rows.items():
        for factor, (warm, flat) in zip(LOAD_FACTORS, row.get("restarts", ()), strict=False):
            yield f"{label}, load {factor - 1:+.0%}", warm, flat


def print_restarts(rows):
    table = []
    for label, warm, flat in restarts(rows):
        dearer = warm["objective"] / flat["objective"] - 1 if warm["status"] == "solved" else None
        table.append((label, warm["iterations"], flat["iterations"], shown(dearer, "+.3%")))
    harness.print_table(("Solved case", "From its state", "From flat", "Cost over flat's"), table)


def conditions(rows):
    for label, row in rows.items():
        most = RUNS[label][2]
        yield f"{label} passes, at most {most:,}", row.get("passes", False) and row["cost"] <= most
    for label, warm, flat in restarts(rows):
        holds = warm["status"] == "solved" and warm["iterations"] <= flat["iterations"] / 2
        yield f"{label}: at most half the iterations", holds


def main():
    parser = harness.parser(__doc__, timeout=1800)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--bound", choices=("auto", "cone"), help="prove a gap too")
    options = parser.parse_args()
    labels = harness.chosen(RUNS, options.cases)
    with harness.open_log(options.log) as log:
        if not options.report:
            for label in labels:  # a missing case stops the run before it begins
                folder_of(RUNS[label][0])
            one = partial(run, log, options.timeout, options.bound)
            harness.in_parallel(one, labels, options.jobs)
        rows = {label: row for label in labels for row in log.rows(case=label)}
    print_costs(rows)
    print_restarts(rows)
    return harness.print_conditions(conditions(rows))


if __name__ == "__main__":
    sys.exit(main())
