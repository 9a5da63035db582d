"""Compare the default method with five others on hard variants of public cases.

    python benchmarks/variants.py --jobs 2 --log variants.jsonl

The variants are seeded changes of the paper's cases, and PGLib networks with five-position taps.
Strategies that begin alike share that part of their solve, and each counts its iterations. The
paper's fail where a walk stalls, and the others only once the least violating point at their
settings is infeasible too.
"""

import sys
from functools import cache, partial
from statistics import median

import harness
from harness import shown
from perturbing import perturbed
from pglib import published

import pyomo_imbd as imbd
from pyomo_imbd.network.physics import cost
from pyomo_imbd.recipe.conclusion import conclude, network_error

DEFAULT, NO_STAGE1, NO_STAGE2 = "default", "no Stage I", "no Stage II"
RESOLVE, PAPER, PAPER_DIRECT = "round-and-resolve", "paper", "paper, no Stage II"
STRATEGIES = DEFAULT, NO_STAGE1, NO_STAGE2, RESOLVE, PAPER, PAPER_DIRECT
BASES = "paper/A:20", "paper/B:10", "paper/E:10"
PGLIB = [
    "30_ieee",
    "57_ieee",
    "89_pegase",
    "118_ieee",
    "162_ieee_dtc",
    "300_ieee",
    "500_goc",
    "588_sdet",
]
# By the step in per cent. That of the paper's case A is 10.
TAPS = {"taps5": (0.9, 1.1, 5), "taps10": (0.8, 1.2, 5)}


@cache
def base_case(folder):
    return imbd.read(harness.public_case(folder))


def changed_case(folder, seed):
    return perturbed(base_case(folder), seed)


def with_taps(name, taps):
    return imbd.read(published()[name].path, taps=taps), "taps {}:{}:{}".format(*taps)


class Variant:
    """Every run is a forked process, so one strategy learns nothing from another."""

    def __init__(self, name, make, log, timeout, strategies):
        self.name, self.log, self.timeout, self.strategies = name, log, timeout, strategies
        self.network, self.changes = make()

    def record(self, strategy, run):
        if strategy in self.strategies:
            harness.record(self.log, {"case": self.name, "strategy": strategy}, run, self.timeout)

    def default(self):
        run, relaxed = self._relaxed("polar")
        self.record(RESOLVE, lambda: self._finished(run, relaxed, "nearest", direct=True))
        return self._with_and_without_stage2(run, relaxed, NO_STAGE2)

    def round_and_resolve(self):
        return self._finished(*self._relaxed("polar"), "nearest", direct=True)

    def no_stage1(self):
        return self._finished(*self._relaxed("polar", no_stage1=True))

    def paper(self):
        return self._with_and_without_stage2(*self._relaxed("iv", paper=True), PAPER_DIRECT)

    def _relaxed(self, formulation, **options):
        self.model = imbd.build_model(self.network, formulation=formulation)
        run = imbd.Homotopy(self.model, **options)
        return run, run.stage1(load=False)

    def _with_and_without_stage2(self, run, relaxed, without):
        settings = run.round() if relaxed.status == "relaxed" else None
        finished = partial(self._finished, run, relaxed, lambda _: settings)
        self.record(without, partial(finished, direct=True))
        return finished()

    def _finished(self, run, outcome, rounding=None, direct=False):
        if outcome.status == "relaxed":
            outcome = run.stage2(run.round(rounding), load=False, direct=direct)
        solution = conclude(self.model, self.network, outcome)
        unverified, relaxed = network_error(solution, fixed=False), solution.relaxed_state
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
    name, make, strategies = task
    missing = [each for each in strategies if not log.rows(case=name, strategy=each)]
    if missing:
        variant = Variant(name, make, log, timeout, missing)
        variant.record(DEFAULT, variant.default)
        variant.record(RESOLVE, variant.round_and_resolve)  # unless the default's run has done so
        variant.record(PAPER, variant.paper)
        variant.record(NO_STAGE1, variant.no_stage1)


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
        (
            name,
            next(iter(runs.values())).get("changes", ""),
            *(cell(runs, each) for each in STRATEGIES),
        )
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
            if not tried:
                continue
            solved = [runs for runs in tried if strategy in gaps(runs)]
            figures = "", "", ""
            if solved:
                found = [gaps(runs)[strategy] for runs in solved]
                iterations = median(runs[strategy]["iterations"] for runs in solved)
                figures = f"{median(found):.3%}", f"{max(found):.3%}", f"{iterations:.0f}"
            table.append((base, strategy, f"{len(solved)} of {len(tried)}", *figures))
    header = "From", "Strategy", "Solved", "Median gap", "Worst gap", "Median iterations"
    harness.print_table(header, table)


def papers_conditions(results):
    failed = [name for name, runs in results.items() if PAPER not in gaps(runs)]
    count = len(results) - len(failed)
    text = f"The published method solves five in six: {count} of {len(results)}"
    yield text, 6 * count >= 5 * len(results)
    lost = [
        name for name in failed if RESOLVE not in results[name] or RESOLVE in gaps(results[name])
    ]
    yield f"It fails only where {RESOLVE} does, but for: {', '.join(lost) or 'none'}", not lost


def defaults_conditions(results):
    found = {name: gaps(runs) for name, runs in results.items()}
    # On the PGLib networks, which are small, the default searches on because that is cheap.
    large = {name: runs for name, runs in results.items() if not name.startswith(tuple(TAPS))}
    complete = sum(len(runs) == len(STRATEGIES) for runs in large.values())
    yield f"At least 40 seeded variants, each by every strategy: {complete}", complete >= 40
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
        if name in large and {DEFAULT, RESOLVE} <= solved.keys()
    ]
    if ratios:
        text = f"Median iterations at most 1.5 times those of {RESOLVE}: {median(ratios):.2f}"
        yield text, median(ratios) <= 1.5


def conditions(results):
    for strategy, of_strategy in (DEFAULT, defaults_conditions), (PAPER, papers_conditions):
        if tried := {name: runs for name, runs in results.items() if strategy in runs}:
            yield from of_strategy(tried)


def variants(bases):
    """For each name, a function that gives the network and says what was changed."""
    makers = {}
    for folder, count in (base.rsplit(":", 1) for base in bases):
        for number in range(1, int(count) + 1):
            name = f"{folder.rpartition('/')[2]}-{number:02}"
            makers[name] = partial(changed_case, folder, name)
    for family, taps in TAPS.items():
        makers |= {f"{family}-{name}": partial(with_taps, name, taps) for name in PGLIB}
    return makers


def main():
    parser = harness.parser(__doc__, timeout=900)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--bases", nargs="+", default=BASES, metavar="FOLDER:COUNT")
    parser.add_argument("--skip-direct", action="store_true", help=f"leave out '{NO_STAGE1}'")
    parser.add_argument(
        "--strategies",
        nargs="+",
        default=STRATEGIES,
        choices=STRATEGIES,
        help="only these; one with no Stage II runs only together with the one that has it",
    )
    options = parser.parse_args()
    makers = variants(options.bases)
    names = harness.chosen(makers, options.cases)
    with harness.open_log(options.log) as log:
        if not options.report:
            skipped = {NO_STAGE1} if options.skip_direct else set()
            strategies = [each for each in options.strategies if each not in skipped]
            tasks = [(name, makers[name], strategies) for name in names]
            harness.in_parallel(partial(run_variant, log, options.timeout), tasks, options.jobs)
        results = {name: {row["strategy"]: row for row in log.rows(case=name)} for name in names}
    results = {name: runs for name, runs in results.items() if runs}
    print_variants(results)
    print_summary(results)
    return harness.print_conditions(conditions(results))


if __name__ == "__main__":
    sys.exit(main())
