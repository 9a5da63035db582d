"""Prove lower bounds, and compare them with verified costs, published gaps and the solve's time.

    python benchmarks/bounds.py --log bounds.jsonl --costs costs.jsonl

The runs are named GROUP/CASE, so `--cases "cone/*"` takes one group:

    cone      every PGLib case of up to 3,500 buses, against its published cost and SOC gap
    tight     the semidefinite relaxation on some, with fixed taps and with free ones
    public    every other public case of up to 3,500 buses, solved with a bound
    auto      the paper's cases and a grid of 30,000 buses, for time and memory
    refused   the semidefinite relaxation where it cannot fit in memory

With `--costs`, the log of costs.py, the paper's cases are not solved again.
"""

import resource
import sys
import time
from functools import partial
from pathlib import Path

import harness
import pglib
from harness import CASES, public_cases, shown

import pyomo_imbd as imbd

MOST_BUSES, SOC_MARGIN, MOST_GIGABYTES = 3500, 0.05, 4
PUBLISHED_ROUNDING = 5e-5
TAPS = "0.9:1.1:33"
# The widest gaps that pass, in percent.
TIGHT = {"30_ieee": 0.03, "118_ieee": 0.103, "300_ieee": 0.151, "1354_pegase": 0.588}
TIGHT_WITH_TAPS = {"57_ieee": 0.041, "118_ieee": 0.333, "300_ieee": 0.859, "1354_pegase": 0.721}
AUTO = {"A": 5.0, "B": 0.05, "C": 0.1, "E": 0.1, "F": 0.1}
LARGEST = "30000_goc"
# Above this many buses a public case gets the cone, to keep the whole run short.
MOST_FOR_AUTO = 300


def bounded(case, relaxation, cost, **options):
    network = case if isinstance(case, imbd.Network) else imbd.read(case)
    began = time.process_time()
    bound = imbd.lower_bound(network, relaxation, **options)
    return {
        "status": "proved",
        "gap": 100 * bound.gap(cost),
        "cliques": bound.largest_clique,
        "seconds": time.process_time() - began,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def solved_and_bounded(network, relaxation, **options):
    began = time.process_time()
    cost = imbd.solve(network, **options).objective
    seconds = time.process_time() - began
    if cost is None:
        return {"status": "no solution"}
    return bounded(network, relaxation, cost, **options) | {"solve": seconds}


def cone(name):
    case = pglib.published()[name]
    return bounded(case.path, "cone", case.cost, fixed=True) | {"published": case.soc_gap}


def tight(name, **reading):
    return solved_and_bounded(imbd.read(pglib.published()[name].path, **reading), "semidefinite")


def public(name):
    try:
        network = imbd.read(CASES / name, **({"dialect": "go2"} if "paper" in name else {}))
    except imbd.InputError:
        return {"status": "unreadable"}
    if len(network.buses) > MOST_BUSES:
        return {"status": "too large"}
    try:
        return solved_and_bounded(
            network, "auto" if len(network.buses) <= MOST_FOR_AUTO else "cone"
        )
    except imbd.InputError as error:
        return {"status": "refused", "message": str(error)}


def auto(name, costs):
    if name == LARGEST:
        return solved_and_bounded(imbd.read(pglib.published()[name].path), "auto")
    network = imbd.read(harness.public_case(f"paper/{name}"), dialect="go2")
    for row in harness.Log(costs).rows(case=name) if costs else ():
        return bounded(network, "auto", row["objective"]) | {"solve": row["seconds"]}
    return solved_and_bounded(network, "auto")


def refused(name):
    network, began = imbd.read(pglib.published()[name].path), time.process_time()
    try:
        imbd.lower_bound(network, "semidefinite", time_limit=0)
    except imbd.InputError as error:
        return {"status": "refused", "seconds": time.process_time() - began, "message": str(error)}
    return {"status": "accepted"}


def runs(costs):
    cases = pglib.published()
    small = sorted((n for n in cases if cases[n].nodes <= MOST_BUSES), key=lambda n: cases[n].nodes)
    files = [file.name for file in public_cases.registry() if file.group != "paper"]
    others = [name for name in files if Path(name).suffix.lower() in (".raw", ".m")]
    return {
        **{f"cone/{name}": partial(cone, name) for name in small},
        **{f"tight/{name}": partial(tight, name) for name in TIGHT},
        **{f"tight/{name}, taps": partial(tight, name, taps=TAPS) for name in TIGHT_WITH_TAPS},
        **{f"public/{name}": partial(public, name) for name in others if (CASES / name).exists()},
        **{f"auto/{name}": partial(auto, name, costs) for name in (*AUTO, LARGEST)},
        f"refused/{LARGEST}": partial(refused, LARGEST),
    }


def conditions(rows):
    def none(text, names):
        return f"{text}: {', '.join(names) or 'none'}", not names

    proved = {name: row for name, row in rows.items() if row["status"] == "proved"}
    excused = "unreadable", "too large", "no solution", "refused"
    allowed = {"public": excused, "refused": ("refused",)}
    others = rows.keys() - proved.keys()
    failed = [n for n in others if rows[n]["status"] not in allowed.get(n.split("/")[0], ())]
    yield none("Failed", sorted(failed))
    least = {n: -100 * PUBLISHED_ROUNDING * ("published" in row) for n, row in proved.items()}
    above = [name for name, row in proved.items() if row["gap"] < least[name]]
    yield none(f"Above a verified cost, of {len(proved)}", above)
    typical = {n: row for n, row in proved.items() if "published" in row and "__" not in n}
    wider = [name for name, row in typical.items() if row["gap"] > row["published"] + SOC_MARGIN]
    yield none(f"Wider than the published SOC gap, of {len(typical)} typical cases", wider)
    most = {f"tight/{name}": gap for name, gap in TIGHT.items()}
    most |= {f"tight/{name}, taps": gap for name, gap in TIGHT_WITH_TAPS.items()}
    most |= {f"auto/{name}": gap for name, gap in AUTO.items()}
    for name, row in proved.items():
        if name in most:
            yield f"{name}: a gap of at most {most[name]} %", row["gap"] <= most[name]
        if name.startswith("auto"):
            is_quick = row["seconds"] <= max(10 * row["solve"], 30)
            fits = row["gigabytes"] <= MOST_GIGABYTES
            yield f"{name}: ten solves or 30 s, and {MOST_GIGABYTES} GB", is_quick and fits


def main():
    parser = harness.parser(__doc__, timeout=3600)
    parser.add_argument("--costs", type=Path, help="the log of costs.py")
    options = parser.parse_args()
    every = runs(options.costs)
    names = harness.chosen(every, options.cases)
    with harness.open_log(options.log) as log:
        imbd.lower_bound(imbd.example(), "cone")  # imports it once, for all the forked runs
        for name in () if options.report else names:
            harness.record(log, {"case": name}, every[name], options.timeout)
        rows = {name: row for name in names for row in log.rows(case=name)}
    forms = {"gap": ".3f", "published": ".2f", "cliques": "d", "seconds": ".1f", "solve": ".1f"}
    forms["gigabytes"] = ".2f"
    table = [
        (name, row["status"], *(shown(row.get(figure), form) for figure, form in forms.items()))
        for name, row in rows.items()
    ]
    header = "Gap, %", "Published SOC", "Largest clique", "Seconds", "The solve's", "GB"
    harness.print_table(("Run", "Status", *header), table)
    return harness.print_conditions(conditions(rows))


if __name__ == "__main__":
    sys.exit(main())
