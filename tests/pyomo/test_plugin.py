import io
import pickle
import signal
import subprocess
import sys
from dataclasses import fields

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from user_models import (
    PUMP_SPEEDS,
    declarations,
    grid,
    objective,
    plain_solve,
    pumps,
    solve,
    values,
    with_suffixes,
)

import pyomo_imbd as imbd
from pyomo_imbd.options import Options

Legacy = pyo.TerminationCondition


def run_script(text):
    done = subprocess.run([sys.executable, "-c", text], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def infeasible():
    m = pumps()
    m.demand = 9.0
    return m


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    ["import pyomo_imbd, pyomo.environ as pyo", "import pyomo.environ as pyo, pyomo_imbd"],
)
def test_importing_the_package_registers_the_solver(imports):
    script = f"""{imports}
from pyomo.contrib.solver.common.factory import SolverFactory
print(type(pyo.SolverFactory("imbd")).__name__, SolverFactory("imbd").name)
"""
    assert run_script(script) == "LegacyImbd imbd"


def test_the_help_does_not_import_pyomo():
    script = """import sys, contextlib
from pyomo_imbd.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
print("pyomo" in sys.modules)
"""
    assert run_script(script).endswith("False")


def test_every_option_of_the_method_is_declared_with_its_default():
    solver = NewFactory("imbd")
    assert solver.available()
    assert pyo.SolverFactory("imbd").available()
    for field in fields(Options):
        assert (solver.config[field.name] or None) == (field.default or None), field.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda m: pyo.SolverFactory("imbd").solve(m, relaxed=True),
        lambda m: pyo.SolverFactory("imbd").solve(m, options={"relaxed": True, "max_iter": 99}),
        lambda m: pyo.SolverFactory("imbd").solve(m, options_string="relaxed=true k_adj=1"),
        lambda m: pyo.SolverFactory("imbd", options={"relaxed": True}).solve(m),
        lambda m: pyo.SolverFactory("imbd", relaxed=True, solver="pounce").solve(m),
        lambda m: NewFactory("imbd").solve(m, relaxed=True),
        lambda m: NewFactory("imbd", relaxed=True).solve(m),
    ],
)
def test_every_way_to_give_an_option(call):
    m = pumps()
    pyo.assert_optimal_termination(call(m))
    assert 0.61 < m.speed.value < 0.84


@pytest.mark.slow
def test_a_solves_options_override_the_solvers_and_are_then_forgotten():
    solver, m = pyo.SolverFactory("imbd"), pumps()
    solver.options["relaxed"] = True
    solver.options["max_iter"] = 200
    solver.solve(m, options={"relaxed": False}, k_adj=1.0)
    assert m.speed.value in PUMP_SPEEDS
    assert solver.options.value() == {"relaxed": True, "max_iter": 200}
    assert solver.config.k_adj == 0.1
    solver.solve(m)
    assert 0.61 < m.speed.value < 0.84


@pytest.mark.parametrize(
    "option", [{"k_adj": -1}, {"rounding": "up"}, {"kadj": 1}, {"callback": 1}]
)
@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_a_wrong_option_is_named(factory, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        factory("imbd").solve(pumps(), **option)


@pytest.mark.slow
def test_tee_shows_the_steps_and_solver_tee_the_solvers_log(capfd, tmp_path):
    solve(pumps())
    assert capfd.readouterr() == ("", "")
    steps = []
    solve(pumps(), tee=True, callback=steps.append, logfile=tmp_path / "log")
    shown = capfd.readouterr().out
    assert [line.split()[0] for line in shown.splitlines()[1:-1]] == [s.stage for s in steps]
    assert shown.splitlines()[-1].startswith("solved")
    assert (tmp_path / "log").read_text() == shown
    stream = io.StringIO()
    results = NewFactory("imbd").solve(pumps(), tee=stream, solver_tee=True)
    assert stream.getvalue() == results.solver_log
    assert "inf_pr" in capfd.readouterr().out


@pytest.mark.slow
def test_a_solution_can_be_loaded_later():
    expected = with_suffixes(pumps())
    solve(expected)
    for factory in (pyo.SolverFactory, NewFactory):
        m = with_suffixes(pumps())
        before = values(m)
        results = factory("imbd").solve(m, load_solutions=False)
        assert (values(m), len(m.dual)) == (before, 0)
        if factory is NewFactory:
            assert results.incumbent_objective == pytest.approx(objective(expected))
            results.solution_loader.load_solution()
        else:
            assert results.problem.upper_bound == pytest.approx(objective(expected))
            m.solutions.load_from(results)
        assert values(m) == values(expected)
        for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
            assert list(m.component(name).values()) == list(expected.component(name).values())


def test_legacy_results_print_and_pickle():
    results = pickle.loads(pickle.dumps(solve(pumps())))
    assert "Termination condition: optimal" in str(results)


def test_an_infeasible_model_is_reported_and_left_as_it_was():
    m = infeasible()
    before = declarations(m), values(m)
    results = pyo.SolverFactory("imbd").solve(m)
    assert results.solver.termination_condition == Legacy.infeasible
    assert results.solver.status == pyo.SolverStatus.warning
    assert "supply" in results.solver.message

    with pytest.raises(NoOptimalSolutionError, match="supply"):
        NewFactory("imbd").solve(m)
    lenient = NewFactory("imbd", raise_exception_on_nonoptimal_result=False)
    with pytest.raises(NoSolutionError):
        lenient.solve(m)
    results = lenient.solve(m, load_solutions=False)
    assert results.termination_condition == TerminationCondition.locallyInfeasible
    assert results.solution_status == SolutionStatus.noSolution
    assert (declarations(m), values(m)) == before


def test_an_unbounded_model_is_reported():
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
    m.profit = pyo.Objective(expr=m.x**2 + m.x + m.on, sense=pyo.maximize)
    assert pyo.SolverFactory("imbd").solve(m).solver.termination_condition == Legacy.unbounded


@pytest.mark.parametrize("keyword", ["timelimit", "time_limit"])
def test_the_time_limit(keyword):
    m = grid()
    before = declarations(m), values(m)
    results = pyo.SolverFactory("imbd").solve(m, **{keyword: 0})
    assert results.solver.termination_condition == Legacy.maxTimeLimit
    assert (declarations(m), values(m)) == before


@pytest.mark.slow
def test_an_interrupt_gives_the_best_point_so_far_but_not_as_optimal():
    def try_one_and_interrupt(relaxation):
        relaxation.objective(relaxation.nearest())
        signal.raise_signal(signal.SIGINT)
        return relaxation.nearest()

    m = grid()
    results = pyo.SolverFactory("imbd").solve(m, rounding=try_one_and_interrupt)
    assert results.solver.termination_condition == Legacy.resourceInterrupt
    assert objective(m) == pytest.approx(results.problem.upper_bound)


def with_every_kind_of_bound(sense):
    m = with_suffixes(pyo.ConcreteModel())
    m.x = pyo.Var(range(7), initialize=1.0)
    m.x[0].setlb(2.0)
    m.x[1].setub(-1.0)
    m.low = pyo.Constraint(expr=m.x[2] >= 3)
    m.high = pyo.Constraint(expr=m.x[3] ** 3 + m.x[3] <= -2)
    m.equal = pyo.Constraint(expr=m.x[4] + 2 * m.x[5] == 5)
    m.ranged = pyo.Constraint(expr=(0.5, m.x[6], 4))
    m.goal = pyo.Objective(expr=sense * 70 * sum(x**2 for x in m.x.values()), sense=sense)
    return m


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["cyipopt", "pounce", "asl:pounce"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_suffixes_are_the_objectives_slopes_as_with_any_pyomo_solver(sense, solver):
    m, plain = with_every_kind_of_bound(sense), with_every_kind_of_bound(sense)
    solve(m, solver=solver)
    rows = ("low", "high", "equal", "ranged")
    duals = [m.dual[m.component(name)] for name in rows]
    assert duals == pytest.approx([sense * d for d in (420, -35, 140, 70)], rel=1e-4)
    bounds = [m.ipopt_zL_out[m.x[0]], m.ipopt_zU_out[m.x[1]]]
    assert bounds == pytest.approx([sense * 280, sense * -140], rel=1e-4)
    assert [m.rc[m.x[k]] for k in range(3)] == pytest.approx([*bounds, 0], abs=1e-3)
    assert plain_solve(plain)
    assert duals == pytest.approx([plain.dual[plain.component(name)] for name in rows], rel=1e-4)


def test_a_rounded_variables_reduced_cost_is_the_slope_at_its_setting():
    m = with_suffixes(pyo.ConcreteModel())
    m.n, m.x = pyo.Var(), pyo.Var(bounds=(3, 3))
    imbd.discrete(m.n, [0, 1, 2])
    m.cost = pyo.Objective(expr=(m.n - 1.2) ** 2 + m.x**2)
    solve(m)
    assert (m.n.value, m.rc[m.n], m.rc[m.x]) == pytest.approx((1, -0.4, 6))


@pytest.mark.slow
def test_maximising_the_negative_gives_the_same_point():
    low, high = pumps(), pumps()
    high.cost.deactivate()
    high.profit = pyo.Objective(expr=-high.cost.expr, sense=pyo.maximize)
    solve(low)
    results = solve(high)
    assert values(high) == pytest.approx(values(low), abs=1e-6)
    assert results.problem.lower_bound == pytest.approx(-objective(low))
