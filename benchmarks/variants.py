"""Compare the default method with three others on seeded hard variants of the paper's cases.

    python benchmarks/variants.py --jobs 2 --log variants.jsonl

The strategies that begin with Stage I share one solve of it, and each counts its iterations.
A strategy has failed only once the least violating point at its settings is infeasible too.
"""

import sys
from functools import cache, partial
from statistics import median

import harness
from harness import shown
from perturbing import perturbed

import pyomo_imbd as imbd
from pyomo_imbd.network.physics import cost
from pyomo_imbd.studies.conclusion import conclude, doubt

DEFAULT, RESOLVE, DIRECT = "default", "round-and-resolve", "no Stage I"
AFTER_STAGE1 = {
    "paper's rounding": {"rounding": "sensitivity"},
    RESOLVE: {"rounding": "nearest", "direct": True},
}
STRATEGIES = DEFAULT, *AFTER_STAGE1, DIRECT
BASES = "paper/A:20", "paper/B:10", "paper/E:10"


@cache
def base_case(folder):
    return imbd.read(harness.public_case(folder))


class Variant:
    """Every run is a forked process, so one strategy learns nothing from another."""

    def __init__(self, name, folder, log, timeout):
        self.name, self.log, self.timeout = name, log, timeout
        self.network, self.changes = perturbed(base_case(folder), seed=name)
        self.model = imbd.build_model(self.network)

    def record(self, strategy, run):
        harness.record(self.log, {"case": self.name, "strategy": strategy}, run, self.timeout)

    def default(self):
        run = imbd.Homotopy(self.model)
        relaxed = run.stage1(load=False)
        for strategy, way in AFTER_STAGE1.items():
            self.record(strategy, partial(self._rounded, run, relaxed, **way))
        return self._rounded(run, relaxed)

    def direct(self):
        run = imbd.Homotopy(self.model, no_stage1=True)
        return self._judged(run, run.solve(load=False))

    def _rounded(self, run, outcome, rounding=None, direct=False):
        if outcome.status == "relaxed":
            outcome = run.stage2(run.round(rounding), load=False, direct=direct)
        return self._judged(run, outcome)

    def _judged(self, run, outcome):
        solution = conclude(self.model, self.network, outcome)
        unverified, relaxed = doubt(solution, fixed=False), solution.relaxed_state
        status = "unverified" if unverified else solution.status
        return {
            "status": status,
            "objective": cost(self.network, solution.state) if status == "solved" else None,
            "iterations": sum(step.iterations for step in run.steps),
            "relaxed": relaxed and cost(self.network, relaxed),
            "changes": self.changes,
            "message": unverified or solution.message,
        }


def run_variant(log, timeout, task):
    name, folder, strategies = task
    missing = [each for each in strategies if not log.rows(case=name, strategy=each)]
    if missing:
        variant = Variant(name, folder, log, timeout)
        for strategy in missing:
            variant.record(strategy, variant.default if strategy == DEFAULT else variant.direct)


def gaps(runs):
    """Each solving strategy's gap to the lowest relaxed cost that any of them found."""
    relaxed = min((row["relaxed"] for row in runs.values() if row.get("relaxed")), default=None)
    solved = {strategy: row for strategy, row in runs.items() if row["status"] == "solved"}
    return {strategy: row["objective"] / relaxed - 1 for strategy, row in solved.items()}


def print_variants(results):
    def cell(runs, strategy):
        row = runs.get(strategy, {"status": ""})
        outcome = shown(gaps(runs).get(strategy), ".3%") or row["status"]
        return f"{outcome} ({row['iterations']})" if "iterations" in row else outcome

    table = [
        (name, runs[DEFAULT].get("changes", ""), *(cell(runs, each) for each in STRATEGIES))
        for name, runs in results.items()
    ]
    print("Gap to the relaxed cost, and iterations:\n")
    harness.print_table(("Variant", "Changes", *STRATEGIES), table)


def print_summary(results):
    table = []
    for base in dict.fromkeys(name.rpartition("-")[0] for name in results):
        family = [runs for name, runs in results.items() if name.startswith(f"{base}-")]
        for strategy in STRATEGIES:
            tried = [runs for runs in family if strategy in runs]
            solved = [runs for runs in tried if strategy in gaps(runs)]
            figures = "", "", ""
            if solved:
                found = [gaps(runs)[strategy] for runs in solved]
                iterations = median(runs[strategy]["iterations"] for runs in solved)
                figures = f"{median(found):.3%}", f"{max(found):.3%}", f"{iterations:.0f}"
            table.append((base, strategy, f"{len(solved)} of {len(tried)}", *figures))
    header = "From", "Strategy", "Solved", "Median gap", "Worst gap", "Median iterations"
    harness.print_table(header, table)


def conditions(results):
    found = {name: gaps(runs) for name, runs in results.items()}
    complete = sum(len(runs) == len(STRATEGIES) for runs in results.values())
    yield f"At least 40 variants, each by every strategy: {complete}", complete >= 40
    won = sum(DEFAULT in solved and RESOLVE not in solved for solved in found.values())
    yield f"The default solves at least 10 that {RESOLVE} does not: {won}", won >= 10
    lost = [name for name, solved in found.items() if solved and DEFAULT not in solved]
    yield f"Solved by another but not by the default: {', '.join(lost) or 'none'}", not lost
    excess = {
        name: (1 + solved[DEFAULT]) / (1 + min(solved.values())) - 1
        for name, solved in found.items()
        if DEFAULT in solved
    }
    if excess:
        worst = max(excess, key=excess.get)
        text = f"The default is at most 0.05 % dearer: {excess[worst]:.3%} on {worst}"
        yield text, excess[worst] <= 5e-4
    ratios = [
        results[name][DEFAULT]["iterations"] / results[name][RESOLVE]["iterations"]
        for name, solved in found.items()
        if {DEFAULT, RESOLVE} <= solved.keys()
    ]
    if ratios:
        text = f"Median iterations at most 1.5 times those of {RESOLVE}: {median(ratios):.2f}"
        yield text, median(ratios) <= 1.5


def main():
    parser = harness.parser(__doc__, timeout=900)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--bases", nargs="+", default=BASES, metavar="FOLDER:COUNT")
    parser.add_argument("--skip-direct", action="store_true", help=f"leave '{DIRECT}' for later")
    options = parser.parse_args()
    folders = {
        f"{folder.rpartition('/')[2]}-{number:02}": folder
        for folder, count in (base.rsplit(":", 1) for base in options.bases)
        for number in range(1, int(count) + 1)
    }
    names = harness.chosen(folders, options.cases)
    with harness.open_log(options.log) as log:
        if not options.report:
            strategies = [DEFAULT] if options.skip_direct else [DEFAULT, DIRECT]
            tasks = [(name, folders[name], strategies) for name in names]
            harness.in_parallel(partial(run_variant, log, options.timeout), tasks, options.jobs)
        results = {name: {row["strategy"]: row for row in log.rows(case=name)} for name in names}
    results = {name: runs for name, runs in results.items() if DEFAULT in runs}
    print_variants(results)
    print_summary(results)
    return harness.print_conditions(conditions(results))


if __name__ == "__main__":
    sys.exit(main())
