"""Solve models that others designed, against plain IPOPT from the same start.

    python benchmarks/foreign.py --log foreign.jsonl
    python benchmarks/foreign.py hs dae minlp_simple 'rsv_*'

The families are hs (Hock-Schittkowski), mindtpy, dae, egret, gdp and generated. The peer is
CasADi's IPOPT with default options and CasADi's derivatives. It relaxes integers, so on a model
that has some, our objective is compared with the published one instead. For gdp and generated the
peer is SCIP, and an objective is the same if it is at most 0.1 % worse than SCIP's.

same              We say optimal, Pyomo finds the point feasible, and the objectives agree.
other optimum     They differ, but IPOPT, restarted at our point, finds nothing better nearby.
false optimal     We say optimal, and the point is infeasible or the peer has a better one nearby.
false infeasible  We say infeasible, and the peer has a solution.
unchecked         We say optimal, the objectives differ, and the restarted peer does not converge.
missed            The peer converges and we do not, or the run crashes or runs out of time.
neither           Neither converges.
"""

import sys
import time
from functools import partial
from importlib import import_module
from math import isclose
from statistics import median

import harness
import pyomo.environ as pyo
from foreign_models.peer import Ending, Peer
from harness import shown
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_imbd  # noqa: F401 (registers the solver)

FAMILIES = {"hs": "hock_schittkowski", "mindtpy": "mindtpy", "dae": "dae", "egret": "egret_opf"}
FAMILIES |= {"gdp": "gdp", "generated": "generated"}
FAULTS = "missed", "false optimal", "false infeasible", "unchecked"
VERDICTS = "same", "other optimum", *FAULTS
# Its optimum is where a norm has no derivative, so it is listed but may be missed.
NONSMOOTH = "makeNonQuadraticNonlinearGDP"
MOST_VIOLATION, SCIP_SECONDS, WITHIN_SCIP = 1e-5, 20, 1e-3
# A barrier leaves an objective about 1e-8 off for each active bound, which matters near zero.
agree = partial(isclose, rel_tol=1e-5, abs_tol=1e-6)
# Some optima are published with four digits.
agree_as_published = partial(isclose, rel_tol=1e-4, abs_tol=1e-5)


def violation(model, variables):
    """By Pyomo's own evaluation, and relative to the limit where that exceeds 1."""
    worst = max((abs(x.value - round(x.value)) for x in variables if x.is_integer()), default=0)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    for each in (*variables, *rows):
        for sign, limit in ((-1, each.lb), (1, each.ub)):
            if limit is not None:
                worst = max(worst, sign * (each() - limit) / max(1, abs(limit)))
    return worst


def judge(model, peer, is_same):
    """The verdict on the point that the model holds, and its evidence."""
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    reached = pyo.value(objective)
    if (worst := violation(model, peer.symbols)) > MOST_VIOLATION:
        return "false optimal", f"violation of {worst:.1e}"
    if is_same(reached):
        return "same", ""
    nearby = peer.solve_nearby()
    if not nearby.converged:
        return "unchecked", nearby.status
    better = peer.sign * (nearby.objective - reached) < 0 and not agree(nearby.objective, reached)
    return "false optimal" if better else "other optimum", f"{nearby.objective:.8g} nearby"


def by_scip(model):
    """Its best solution within its time."""
    limits = {"limits/time": SCIP_SECONDS, "timing/clocktype": 1, "display/verblevel": 0}
    solver = SolverFactory("scip_direct")
    found = solver.solve(
        model,
        solver_options=limits,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    best = found.incumbent_objective
    return Ending(found.termination_condition.name, best is not None, best, 0)


def compare(problem):
    model = problem.build()
    peer = Peer(model)
    theirs = by_scip(problem.reference()) if problem.reference else peer.solve()
    discrete = any(x.is_integer() for x in peer.symbols)

    def is_same(objective):
        if problem.reference and theirs.converged:
            loss = peer.sign * (objective - theirs.objective)
            return loss <= max(WITHIN_SCIP * abs(theirs.objective), 1e-5)
        if discrete and problem.published is not None:
            return agree_as_published(objective, problem.published)
        return theirs.converged and agree(objective, theirs.objective)

    began = time.process_time()
    ours = pyo.SolverFactory("imbd").solve(model)
    if pyo.check_optimal_termination(ours):
        verdict, evidence = judge(model, peer, is_same)
        objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
    else:
        verdict = "missed" if theirs.converged else "neither"
        if theirs.converged and ours.solver.termination_condition == "infeasible":
            verdict = "false infeasible"
        evidence, objective = " ".join(ours.solver.message.split())[:100], None
    return {
        "verdict": verdict,
        "status": str(ours.solver.termination_condition),
        "objective": objective,
        "iterations": ours.solver.iterations,
        "seconds": time.process_time() - began,
        "evidence": evidence,
        "published": problem.published,
    } | {f"peer_{name}": figure for name, figure in theirs._asdict().items()}


def summary(family, rows):
    verdicts = [row["verdict"] for row in rows]
    converged = [row for row in rows if row.get("peer_converged")]
    medians = (
        f"{median(row[figure] for row in converged):g}" if converged else ""
        for figure in ("iterations", "peer_iterations")
    )
    return family, len(rows), len(converged), *map(verdicts.count, VERDICTS), *medians


def details(row):
    peer = row.get("peer_status", ""), shown(row.get("peer_objective"), ".8g")
    ours = row["status"], shown(row.get("objective"), ".8g")
    published = shown(row.get("published"), ".8g")
    return row["model"], row["verdict"], published, *peer, *ours, row.get("evidence", "")


def is_notable(row):
    if row["verdict"] != "same":
        return True
    return row["published"] is not None and not agree_as_published(
        row["objective"], row["published"]
    )


def report(rows, count):
    rows = [{"verdict": "missed"} | row for row in rows]
    by_family = {name: [row for row in rows if row["family"] == name] for name in FAMILIES}
    header = "Family", "Models", "Peer converges", *map(str.capitalize, VERDICTS)
    harness.print_table(
        (*header, "Median iterations", "Peer's"),
        [summary(family, members) for family, members in by_family.items() if members],
    )
    print("Models on which we differ from the peer or from the published optimum:\n")
    header = "Model", "Verdict", "Published", "Peer", "Objective", "Ours", "Objective", "Evidence"
    harness.print_table(header, map(details, filter(is_notable, rows)))
    conditions = [(f"All have run: {len(rows)} of {count}", len(rows) == count)]
    for fault in FAULTS:
        names = [row["model"] for row in rows if row["verdict"] == fault]
        names = [name for name in names if not (fault == "missed" and name.startswith(NONSMOOTH))]
        conditions.append((f"{fault.capitalize()}: {', '.join(names) or 'none'}", not names))
    return harness.print_conditions(conditions)


def chosen(patterns):
    """Each (family, model's name) with its problem, for patterns of families or of models."""
    # Whole families need only their own packages.
    families = patterns if set(patterns) <= set(FAMILIES) else FAMILIES
    problems = {
        (family, name): problem
        for family in families
        for name, problem in import_module(f"foreign_models.{FAMILIES[family]}").PROBLEMS.items()
    }
    known = [*families, *(name for _, name in problems)]
    names = {name for pattern in patterns for name in harness.chosen(known, [pattern])}
    return {key: problem for key, problem in problems.items() if names.intersection(key)}


def main():
    parser = harness.parser(__doc__, timeout=600)
    parser.add_argument("names", nargs="*", help="families or models, as for --cases")
    options = parser.parse_args()
    problems = chosen(options.names or options.cases)
    with harness.open_log(options.log) as log:
        if not options.report:
            import_module("pyomo_imbd.method")  # once, for all the forked runs
            for (family, name), problem in problems.items():
                key = {"family": family, "model": name}
                harness.record(log, key, partial(compare, problem), options.timeout)
        rows = [row for row in log.rows() if (row["family"], row["model"]) in problems]
        return report(rows, len(problems))


if __name__ == "__main__":
    sys.exit(main())
