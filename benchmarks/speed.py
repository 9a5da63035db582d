"""Run the product and its peers in turn, as whole processes, and compare them.

    python benchmarks/speed.py paper pglib large notebook startup --log speed.jsonl

paper    the discrete problem, against relax, round and re-solve written in CasADi
pglib    the plain AC-OPF, against Egret and pandapower
large    the largest PGLib cases, against their published costs and the last release
notebook a small solve, and second solves against the first
longer   AStar with a small gap and five minutes
startup  `imbd --help` and the bundled example
trial    every tool on a small case, to see that all are installed

With `--repeats`, each row is the run of median time. Keep the machine otherwise idle.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import harness
import processes
from harness import CASES, shown
from pglib import ALLOWED_GAP, published
from timed_imbd import IN_SOLVER, PARTS

TOOLS = {
    "imbd": processes.imbd,
    "CasADi": processes.casadi,
    "Egret": partial(processes.plain_peer, "egret"),
    "pandapower": partial(processes.plain_peer, "pandapower"),
    "command": processes.bare_imbd,
    "release": processes.release,
    "notebook": processes.notebook,
}
TAPS = "--taps", "0.9:1.1:33"
SMALLEST, LARGEST = "3022_goc", "30000_goc"
OURS, WITH_RELEASE = ("imbd", "command", "notebook"), ("imbd", "release")
LONGER = "AStar, five minutes"
# By how many percent the loads fall, and the most of the first solve's time that a second may take.
SECOND_SOLVES = {0: 0.15, 1: 0.15, 7: 0.6}


def go(folder, *options, tools=("imbd", "CasADi")):
    return [CASES / folder, *options], tools


def pglib(name, *options, tools=("imbd",)):
    return [published()[name].path, *options], tools


def plain(name):
    return pglib(name, "--fixed", tools=("imbd", "Egret", "pandapower"))


def second_solves(name, path):
    return {
        f"{name}, loads {fall} % lower": (["again", path, str(1 - fall / 100)], ("notebook",))
        for fall in SECOND_SOLVES
    }


# Each case's arguments, and the tools that run it.
SUITES = {
    "paper": {
        "B": go("paper/B"),
        "C": go("paper/C", "--dialect", "go2"),
        "E": go("paper/E"),
        "F": go("paper/F", "--dialect", "go2"),
        "AStar": go("paper/AStar", tools=("imbd",)),
    },
    "pglib": {name: plain(name) for name in ("1354_pegase", "2869_pegase", "9241_pegase")},
    "large": {
        **{name: pglib(name, *TAPS) for name in (SMALLEST, "24464_goc")},
        "9241_pegase, fixed": pglib("9241_pegase", "--fixed", tools=WITH_RELEASE),
        "9241_pegase, taps": pglib("9241_pegase", *TAPS, tools=WITH_RELEASE),
        LARGEST: pglib(LARGEST, *TAPS, tools=WITH_RELEASE),
        "78484_epigrids": pglib("78484_epigrids", "--fixed", tools=WITH_RELEASE),
    },
    "notebook": {
        "grid30, losses": (["losses"], ("notebook",)),
        **second_solves("B", CASES / "paper/B"),
        **second_solves("E", CASES / "paper/E"),
        **second_solves("1354_pegase", published()["1354_pegase"].path),
    },
    "longer": {LONGER: go("paper/AStar", "--gap", "1e-4", "--time-limit", "300", tools=("imbd",))},
    "startup": {"help": (["--help"], ("command",)), "example": (["solve"], ("command",))},
    "trial": {"ieee14": go("go/ieee14"), "30_ieee": plain("30_ieee")},
}


def run(log, cases, repeats, timeout):
    for arguments, _ in cases.values():
        for path in (path for path in map(Path, arguments) if path.is_relative_to(CASES)):
            harness.public_case(path.relative_to(CASES))
    for repeat in range(repeats):
        for case, (arguments, tools) in cases.items():
            for tool in tools:
                key = {"case": case, "tool": tool, "repeat": repeat}
                if not log.rows(**key):
                    with tempfile.TemporaryDirectory() as folder:
                        log.add(key | TOOLS[tool](arguments, Path(folder), timeout))


def median_runs(log, cases):
    runs = {}
    for case, (_, tools) in cases.items():
        for tool in tools:
            if rows := sorted(log.rows(case=case, tool=tool), key=lambda row: row["seconds"]):
                runs[case, tool] = rows[len(rows) // 2]
    return runs


def solved(row):
    return row["status"] in ("solved", "done") and row.get("check") != "FAILS"


def gap(row):
    case = published().get(row["case"])
    return row["objective"] / case.cost - 1 if case and solved(row) else None


def ratio(runs, case, peer, peer_case=None, of="seconds"):
    """Our figure over the peer's. Against a peer that timed out it is an upper bound."""
    ours = runs.get((case, "imbd")) or runs.get((case, "notebook"))
    theirs = runs.get((peer_case or case, peer))
    if ours and theirs:
        return ours[of] / theirs[of] if solved(ours) else float("inf")
    return None


def print_runs(runs):
    header = "Case", "Tool", "Status", "Seconds", "Our time over it", "Iterations", "Peak MB"
    table = [
        (
            case,
            tool,
            row["status"],
            f"{row['seconds']:.2f}",
            "" if tool in OURS else shown(ratio(runs, case, tool), ".2f"),
            shown(row.get("iterations"), "d"),
            f"{row['MB']:,.0f}",
            shown(row.get("objective"), ",.8g"),
            row.get("check") or shown(gap(row), "+.3%"),
        )
        for (case, tool), row in runs.items()
    ]
    harness.print_table((*header, "Cost per hour", "check.py, or gap to published"), table)


def print_split(runs):
    table = []
    for row in runs.values():
        if "split" in row:
            seconds = [*row["split"].values(), row["seconds"] - sum(row["split"].values())]
            table.append((row["case"], *(f"{part:.2f}" for part in seconds)))
    if table:
        harness.print_table(("Our seconds", *PARTS, "other"), table)


def limits(runs):
    """Each target as (what, value or None if it was not run, most that is allowed)."""
    ratios = [ratio(runs, case, "CasADi") for case in "BCEF"]
    for case, value in zip("BCEF", ratios, strict=True):
        yield f"{case}, time over the peer's", value, 0.35
    yield "Their geometric mean", None if None in ratios else geometric_mean(ratios), 0.22
    yield "AStar, time over the peer's on B", ratio(runs, "AStar", "CasADi", "B"), 0.8
    for case in (case for case, tool in runs if tool == "release"):
        for what, of, most in (("time", "seconds", 0.75), ("memory", "MB", 1.0)):
            yield f"{case}, {what} over the release's", ratio(runs, case, "release", of=of), most
        rise = ratio(runs, case, "release", of="objective") - 1
        yield f"{case}, % above the release's cost", 100 * rise, 0.01
    for (case, _), row in runs.items():
        for fall, most in SECOND_SOLVES.items():
            if case.endswith(f"loads {fall} % lower") and "first" in row:
                yield (
                    f"{case}, over the first solve",
                    row["seconds"] / row["first"]["seconds"],
                    most,
                )
    for case in SUITES["pglib"]:
        yield f"{case}, time over Egret's", ratio(runs, case, "Egret"), 0.5
        theirs = runs.get((case, "pandapower"))
        if theirs and solved(theirs) and abs(gap(theirs)) <= 10 * ALLOWED_GAP:
            yield f"{case}, time over pandapower's", ratio(runs, case, "pandapower"), 1.0

    ours = {case: row for (case, tool), row in runs.items() if tool in OURS}
    ours = {case: row for case, row in ours.items() if solved(row)}
    hard = {case: row for case, row in ours.items() if case.startswith("AStar")}
    costs = {case: row["objective"] * row["interval_hours"] for case, row in hard.items()}
    yield "AStar, cost", costs.get("AStar"), 532_700
    yield f"{LONGER}, cost", costs.get(LONGER), costs.get("AStar", 532_700) - 1
    for case, most in (("F", 2), ("24464_goc", 4), (LARGEST, 4), ("78484_epigrids", 10)):
        if case in ours:
            yield f"{case}, peak GB", ours[case]["MB"] / 1e3, most
    for case, row in ours.items():
        if gap(row) is not None:
            has_taps = case in SUITES["large"] and TAPS[0] in SUITES["large"][case][0]
            most = 0 if has_taps else 100 * ALLOWED_GAP
            yield f"{case}, % above the published cost", 100 * gap(row), most
    for case, most in (("help", 0.3), ("example", 3.0)):
        if case in ours:
            yield f"The {case}, seconds", ours[case]["seconds"], most
    if SMALLEST in ours and LARGEST in ours:
        small, large = ours[SMALLEST], ours[LARGEST]
        growth = published()[LARGEST].nodes / published()[SMALLEST].nodes
        yield "Growth of the time outside the solver", outside(large) / outside(small), growth
        yield "Growth of the peak memory", large["MB"] / small["MB"], growth


def outside(row):
    return row["seconds"] - sum(row["split"][part] for part in IN_SOLVER)


def figure(number):
    return f"{number:,.0f}" if number >= 1e3 else f"{number:.3g}"


def conditions(runs):
    ours = [row for (_, tool), row in runs.items() if tool in OURS]
    good = sum(map(solved, ours))
    yield f"Our runs succeed: {good} of {len(ours)}", 0 < good == len(ours)
    for what, value, most in limits(runs):
        if value is not None:
            yield f"{what}: {figure(value)}, at most {figure(most)}", value <= most


def main():
    parser = harness.parser(__doc__, timeout=1800)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    cases = {name: case for suite in options.suites for name, case in SUITES[suite].items()}
    cases = {name: cases[name] for name in harness.chosen(cases, options.cases)}
    with harness.open_log(options.log) as log:
        if not options.report:
            run(log, cases, options.repeats, options.timeout)
        runs = median_runs(log, cases)
    print_runs(runs)
    print_split(runs)
    return harness.print_conditions(conditions(runs))


if __name__ == "__main__":
    sys.exit(main())
