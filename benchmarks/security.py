"""Secure the public cases that have a list of outages, and judge the result independently.

    python benchmarks/security.py [--cases go/2045]

`tools/check.py` gives the cost, and `tools/outages.py` the outages that fail and their violation.
The time is compared with that of one run of the latter. Those tools know only the rules of GO
Challenge 2, so the figures of the other two cases are the package's own. `paper/B` has no list, and
gets 500 outages that are evenly spaced among its generators and the branches that split nothing.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import harness
import networkx as nx

# isort: split
import check
import gocase
import outages

import pyomo_imbd as imbd
from pyomo_imbd.results.security import Securing

LISTS = {
    "go/2045": "go/2045/case.con",
    "paper/E": "paper/E/case.con",
    "paper/B": None,
    "formats/go1-500": "formats/go1-500/case.con",
    "series/case_ACTIVSg200.m": "series/contab_ACTIVSg200.m",
}
# The most outages that fail, their violation in per unit, and the cost per hour.
TARGETS = {"go/2045": (1, 0.2, 485_000), "paper/E": (4, 1.0, 1_190_000)}
JUDGED = *TARGETS, "paper/B"
MOST_TIME, MOST_MEGABYTES = 5, 2_000


def write_even_list(folder, path, count=500):
    case = gocase.read(folder)
    bridges = set(map(frozenset, nx.bridges(nx.MultiGraph(key[1:3] for key in case.branch.key))))
    every = [f"REMOVE UNIT {unit} FROM BUS {bus}" for bus, unit in case.gen.key]
    every += [
        f"OPEN BRANCH FROM BUS {start} TO BUS {end} CIRCUIT {circuit}"
        for _, start, end, circuit in case.branch.key
        if frozenset((start, end)) not in bridges
    ]
    lines = (f"CONTINGENCY C{k}\n{every[k * len(every) // count]}\nEND\n" for k in range(count))
    path.write_text("".join(lines) + "END\n")


def run(name):
    case = harness.public_case(name)
    if LISTS[name]:
        return measured(name, case, harness.public_case(LISTS[name]))
    with tempfile.TemporaryDirectory() as folder:
        write_even_list(case, listed := Path(folder, "even.con"))
        return measured(name, case, listed)


def measured(name, case, listed):
    solve, began = imbd.solve, time.process_time()
    result = solve(case, contingencies=listed)
    seconds, security = time.process_time() - began, result.security
    securing = result.solution.part(Securing)
    row = {
        "status": result.status,
        "seconds": seconds,
        "cost": result.objective,
        "failing": len(security["insecure"] + security["unsolved"]),
        "violation": float(result.contingencies.total_violation.sum()),
        "outages": security["contingencies"],
        "failing_before": securing.failing_before,
        "rounds": securing.rounds,
        "cost_of_security": result.cost_of_security,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    return row | (judged(result, case, listed) if name in JUDGED else {})


def judged(result, folder, listed):
    with tempfile.TemporaryDirectory() as saved:
        result.save(saved)
        solution = Path(saved, "solution_BASECASE.txt")
        began, case = time.process_time(), gocase.read(folder)
        point = outages.read_point(case, solution)
        found = outages.analyse(case, point, outages.read_outages(case, listed))
        seconds = time.process_time() - began
        intact = check.check(case, check.read_solution(solution))
    return {
        "feasible": bool(intact["feasible"]),
        "cost": intact["cost_per_hour"],
        "failing": len(found["insecure"] + found["unsolved"]),
        "violation": found["total_voltage"] + found["total_overload"],
        "judge_seconds": seconds,
    }


def conditions(name, row):
    yield f"{name} gives a point", row["status"] in ("solved", "violating")
    if name in TARGETS and "cost" in row:
        failing, violation, cost = TARGETS[name]
        yield f"{name} has at most {failing} failing", row["failing"] <= failing
        yield f"{name} has a violation of at most {violation}", row["violation"] <= violation
        yield f"{name} costs at most {cost:,}", row["cost"] <= cost
    if name in JUDGED and "judge_seconds" in row:
        yield f"{name} passes check.py", row["feasible"]
        is_quick = row["seconds"] <= MOST_TIME * row["judge_seconds"]
        yield f"{name} takes at most {MOST_TIME} runs of outages.py", is_quick
        yield f"{name} takes at most {MOST_MEGABYTES:,} MB", row["megabytes"] <= MOST_MEGABYTES


def main():
    options = harness.parser(__doc__, timeout=3_600).parse_args()
    names = harness.chosen(LISTS, options.cases)
    with harness.open_log(options.log) as log:
        for name in () if options.report else names:
            harness.record(log, {"case": name}, lambda name=name: run(name), options.timeout)
        rows = {name: row for name in names for row in log.rows(case=name)}
    columns = {
        "Outages": ("outages", ","),
        "Failing before": ("failing_before", ","),
        "Failing": ("failing", ","),
        "Violation, p.u.": ("violation", ".4f"),
        "Cost per hour": ("cost", ",.0f"),
        "Cost of security": ("cost_of_security", ",.0f"),
        "Rounds": ("rounds", ""),
        "Seconds": ("seconds", ".0f"),
        "outages.py, seconds": ("judge_seconds", ".0f"),
        "MB": ("megabytes", ",.0f"),
    }
    table = [
        [name, *(harness.shown(row.get(key), form) for key, form in columns.values())]
        for name, row in rows.items()
    ]
    harness.print_table(["Case", *columns], table)
    return harness.print_conditions(c for name, row in rows.items() for c in conditions(name, row))


if __name__ == "__main__":
    sys.exit(main())
