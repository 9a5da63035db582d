"""Binaries with rows that couple them: the answers, the endings, and what other solvers get."""

import logging
import os
from itertools import product
from types import SimpleNamespace

import decision_models as models
import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.mpec import Complementarity, complements
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.rounding import tuning
from pyomo_imbd.subproblems import stopping

# A long log fills the pipe that Pyomo reads it from, and SCIP then waits for ever.
QUIET = {"display/verblevel": 0}
FAMILIES = {
    "selection": models.selection,
    "siting": lambda seed: models.siting(seed, 7, 7),
    "commitment": lambda seed: models.commitment(seed, 5, 3),
    "packing": models.strip_packing,
    "big-M": models.discs,
    "hull": lambda seed: models.discs(seed, "gdp.hull"),
    "capacitors": models.capacitors,
    "units of a grid": lambda seed: imbd.build_model(models.meshed_grid(seed), commit=True),
}


def solved(m, **options):
    outcome = imbd.Homotopy(m, **options).solve()
    assert (outcome.status, outcome.stopped) == ("solved", None), outcome.message
    return outcome.objective


def by_scip(m):
    minlp = pyo.TransformationFactory("imbd.integers").create_using(m)
    pytest.importorskip("pyscipopt")
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(minlp, options=QUIET))
    return pyo.value(next(minlp.component_data_objects(pyo.Objective, active=True)))


def choosing(size, count=3):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(size), domain=pyo.Binary)
    m.count = pyo.Constraint(expr=sum(m.z.values()) == count)
    m.goal = pyo.Objective(expr=sum((m.z[i] - 0.1 * i / size) ** 2 for i in m.z))
    return m


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 41, 600])
def test_three_of_many_are_the_best_three(size):
    solved(m := choosing(size))
    assert [i for i in m.z if m.z[i].value] == [size - 3, size - 2, size - 1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", FAMILIES)
def test_the_answer_is_the_optimum(family, seed):
    """SCIP's, and for a grid that of enumeration."""
    m = FAMILIES[family](seed)
    reference = models.discs(seed) if family == "hull" else m
    optimum = models.enumerated if hasattr(m, "vm") else by_scip
    assert solved(m.clone()) == approx(optimum(reference), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_switching_is_that_of_enumeration_over_connected_grids(seed):
    network, costs = models.meshed_grid(seed), []
    for closed in product((1, 0), repeat=len(network.branches)):
        kept = [branch for branch, state in zip(network.branches, closed, strict=True) if state]
        if len((grid := network.replace(branches=kept)).islands) == 1:
            costs.append(imbd.solve(grid, no_stage1=True).objective or np.inf)
    assert solved(imbd.build_model(network, switchable="all")) == approx(min(costs), rel=1e-3)


@pytest.mark.slow
def test_without_a_tree_each_phase_gains_and_the_master_problem_finds_the_optimum(monkeypatch):
    for name in ("TINY_VARIABLES", "SMALL_VARIABLES", "MEDIUM_VARIABLES", "BRANCHING_DECISIONS"):
        monkeypatch.setattr(tuning, name, 0)
    m = models.siting(1, 8, 8)
    costs = [solved(m.clone())]
    for phase in ("MASTER_ROUNDS", "EXCHANGE_PATIENCE"):
        monkeypatch.setattr(tuning, phase, 0)
        costs.append(solved(m.clone()))
    assert costs[0] == approx(by_scip(m), rel=1e-5)
    assert costs[0] <= costs[1] < costs[2] - 1e-3


def test_nothing_that_highs_prints_reaches_the_standard_output(monkeypatch, capfd):
    from scipy import optimize

    def noisy(*arguments, **keywords):
        written.append(os.write(1, b"debugging"))
        return milp(*arguments, **keywords)

    milp, written = optimize.milp, []
    monkeypatch.setattr(optimize, "milp", noisy)
    solved(choosing(41))
    assert written and capfd.readouterr().out == ""


def test_uneven_values_keep_their_budget():
    m, sizes = pyo.ConcreteModel(), [0, 0.7, 1.9, 4.2]
    m.x = pyo.Var(range(5), bounds=(0, 5))
    imbd.discrete(m.x, sizes)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 7.3)

    def cost(x):
        return sum((1 + i / 3) * (x[i] - 3) ** 2 for i in range(5))

    m.goal = pyo.Objective(expr=cost(m.x))
    best = min(cost(x) for x in product(sizes, repeat=5) if sum(x) <= 7.3)
    assert by_scip(m) == approx(best)
    assert solved(m) == approx(best)


def test_an_assignment_is_found_where_no_pair_of_flips_keeps_the_rows():
    from scipy.optimize import linear_sum_assignment

    costs, m = np.random.default_rng(0).random((9, 9)), pyo.ConcreteModel()
    m.z, m.rows = pyo.Var(range(9), range(9), domain=pyo.Binary), pyo.ConstraintList()
    for k in range(9):
        m.rows.add(sum(m.z[k, :]) == 1)
        m.rows.add(sum(m.z[:, k]) == 1)
    m.gain = pyo.Objective(expr=sum(costs[key] * m.z[key] for key in m.z), sense=pyo.maximize)
    assert solved(m) == approx(costs[linear_sum_assignment(-costs)].sum())


def test_the_slope_in_a_fixed_binary_is_its_one_sided_derivative():
    m = pyo.ConcreteModel()
    m.z, m.p, m.bought = pyo.Var(domain=pyo.Binary), pyo.Var(), pyo.Var(bounds=(0, 9))
    m.least, m.most = pyo.Constraint(expr=m.p >= m.z), pyo.Constraint(expr=m.p <= 2 * m.z)
    m.demand = pyo.Constraint(expr=m.p + m.bought == 3)
    m.goal = pyo.Objective(expr=50 * m.z + 10 * m.p + 30 * m.bought)
    m.rc, m.dual = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    assert solved(m) == approx(90)
    assert m.rc[m.z] == approx(50 + 2 * (10 - 30))
    assert [m.dual[row] for row in (m.least, m.most, m.demand)] == approx([0, -20, 30], abs=1e-5)


def needle(size=40):
    """Its one feasible point is the root of a polynomial, which no linear row leads to."""
    m, secret = pyo.ConcreteModel(), np.random.default_rng(0).integers(0, 2, size)
    weights = np.random.default_rng(1).uniform(1, 2, size)
    m.z = pyo.Var(range(size), domain=pyo.Binary)
    total = sum(weights[i] * m.z[i] ** 2 for i in m.z)
    m.lock = pyo.Constraint(expr=total == float(weights @ secret))
    m.goal = pyo.Objective(expr=sum((m.z[i] - 0.5) ** 2 + 0.01 * m.z[i] for i in m.z))
    return m, secret


@pytest.fixture
def little_effort(monkeypatch):
    for name, value in {"BRANCHING_NODES": 2, "MASTER_ROUNDS": 1, "MILP_NODES": 1}.items():
        monkeypatch.setattr(tuning, name, value)


@pytest.mark.slow
def test_a_search_that_finds_nothing_has_failed_and_initial_values_help_it(little_effort):
    m, secret = needle()
    outcome = imbd.Homotopy(m).solve()
    assert outcome.status == "failed"
    assert "initial values" in outcome.message and "time_limit" in outcome.message
    m.z.set_values(dict(enumerate(secret.tolist())))
    assert solved(m) == approx(10 + 0.01 * secret.sum())


@pytest.mark.parametrize(
    ("options", "stopped"),
    [({"time_limit": 0}, "time limit"), ({"solver_options": {"max_iter": 0}}, "stalled")],
)
def test_feasible_initial_values_outlast_a_relaxation_that_is_not_solved(options, stopped):
    m = choosing(10)
    m.z.set_values({i: int(i < 3) for i in m.z})
    given, outcome = pyo.value(m.goal), imbd.Homotopy(m, **options).solve()
    assert (outcome.status, outcome.stopped, outcome.objective) == (
        "solved",
        stopped,
        approx(given),
    )


def test_a_poor_rounding_does_not_make_a_model_infeasible():
    run = imbd.Homotopy(choosing(10), rounding="nearest")
    assert run.solve().status == "failed"
    assert run.stage2(run.relaxation.nearest()).status == "infeasible"


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_a_model_is_infeasible_once_all_its_settings_are(power):
    m = pyo.ConcreteModel()
    m.z, m.x = pyo.Var(range(4), domain=pyo.Binary), pyo.Var(bounds=(0.5, 0.8))
    m.odd = pyo.Constraint(expr=sum(m.z.values()) + m.x**power == 3)
    m.goal = pyo.Objective(expr=m.x)
    assert imbd.Homotopy(m, relaxed=True).solve(load=False).status == "relaxed"
    assert imbd.Homotopy(m).solve().status == "infeasible"


@pytest.mark.slow
def test_a_gap_with_a_time_limit_goes_on_until_then(little_effort, monkeypatch):
    for name in ("EXCHANGE_PATIENCE", "BUDGET_PATIENCE", "MASTER_ROUNDS"):
        monkeypatch.setattr(tuning, name, 0)
    monkeypatch.setattr(tuning, "BRANCHING_NODES", 12)
    monkeypatch.setattr(tuning, "TREE_FACTORS", (0, 0, 0, 0))
    m, steps = models.selection(3, 30), []
    first = solved(m.clone())
    monkeypatch.setattr(stopping, "time", SimpleNamespace(perf_counter=lambda: len(steps)))
    longer = imbd.Homotopy(m, gap=0, time_limit=1_000, callback=steps.append).solve()
    assert (longer.status, longer.stopped) == ("solved", "time limit")
    assert len(steps) >= 700
    assert longer.objective < first - 1e-3


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_both_interfaces_report_the_gap_and_warn_of_a_wide_one(sense, caplog):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(domain=pyo.Binary)
    m.goal = pyo.Objective(expr=int(sense) * (1 + (m.z - 0.4) ** 2), sense=sense)
    with caplog.at_level(logging.WARNING):
        reports = pyo.SolverFactory("imbd").solve(m).solver, NewFactory("imbd").solve(m).extra_info
    for report in reports:
        assert (report.relaxed_objective, report.gap) == approx((int(sense), 0.16), rel=1e-5)
    assert caplog.text.count("The gap is wide") == 2
    caplog.clear()
    m.goal.expr = int(sense) * (1 + (m.z - 0.01) ** 2)
    assert pyo.SolverFactory("imbd").solve(m).solver.gap == approx(1e-4, rel=0.05)
    assert not caplog.text


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form"])
def test_a_complementarity_that_only_a_mark_holds_is_refused(transformation):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.goal = pyo.Objective(expr=(m.x - 1.2) ** 2 + (m.y - 2) ** 2)
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    with pytest.raises(imbd.InputError, match="either is a complementarity"):
        imbd.Homotopy(pyo.TransformationFactory(transformation).create_using(m))
    for advised in ("mpec.simple_disjunction", "gdp.bigm"):
        pyo.TransformationFactory(advised).apply_to(m)
    assert solved(m) == approx(1.44)


@pytest.mark.parametrize("values", [[0, 0.5, 1, 1.5], [0, 0.4, 1.1, 1.5]])
@pytest.mark.parametrize("by_steps", [False, True])
def test_another_solver_keeps_a_limit_on_operations(values, by_steps):
    m, wanted = pyo.ConcreteModel(), [1.5, 0.1, 1.4, 1.0, 0.2]
    m.x = pyo.Var(range(5), bounds=(0, 2))
    imbd.discrete(m.x, values, prior=0)
    imbd.limit_operations(m.x, 3, max_step=2, by_steps=by_steps)
    m.goal = pyo.Objective(expr=sum((m.x[t] - wanted[t]) ** 2 for t in m.x))

    def is_allowed(path):
        steps = abs(np.diff([0, *path]))
        return steps.max() <= 2 and (steps if by_steps else steps > 0).sum() <= 3

    paths = filter(is_allowed, product(range(4), repeat=5))
    best = min(((np.take(values, path) - wanted) ** 2).sum() for path in paths)
    assert by_scip(m) == approx(best, rel=1e-5)


def test_another_solver_sees_the_taps_and_cannot_split_the_grid():
    network = imbd.example("grid6")
    m = imbd.build_model(network, switchable="all")
    minlp = pyo.TransformationFactory("imbd.integers").create_using(m)
    assert m.component("imbd_integers") is None
    for row in list(minlp.component_objects((pyo.Constraint, pyo.Objective), active=True)):
        if row.parent_block() is not minlp.imbd_integers:
            row.deactivate()
    tap = next(device for device in network.devices if device.kind == "tap")
    between = np.average(tap.settings.values[:2], weights=[2, 1])
    minlp.goal = pyo.Objective(
        expr=sum(minlp.closed.values()) + 1e4 * (minlp.tap[tap.key] - between) ** 2
    )
    pytest.importorskip("pyscipopt")
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(minlp, options=QUIET))
    assert minlp.tap[tap.key].value == approx(tap.settings.values[0])
    kept = [
        b.key[:2]
        for b in network.branches
        if b.key not in m.closed or minlp.closed[b.key].value > 0.5
    ]
    assert nx.is_tree(tree := nx.MultiGraph(kept)) and len(tree) == len(network.buses)


def test_the_duals_follow_a_homotopy_too():
    m = pyo.ConcreteModel()
    m.x, m.least = pyo.Var(), pyo.Param(initialize=1, mutable=True)
    m.floor, m.goal = pyo.Constraint(expr=m.x >= m.least), pyo.Objective(expr=m.x**2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for m.least in (1, 3):
        solved(m)
        assert m.dual[m.floor] == approx(2 * m.least.value, rel=1e-5)
