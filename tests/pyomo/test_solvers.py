import os
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from user_models import declarations, grid, objective, pumps, solve, values, with_suffixes

import pyomo_imbd as imbd
from pyomo_imbd.nlp.problem import Goal
from pyomo_imbd.nlp.solvers.ipopt import Ipopt
from pyomo_imbd.nlp.solvers.pyomo_solver import find_solver
from pyomo_imbd.nlp.solvers.pyomo_subproblem import PyomoSubproblem
from pyomo_imbd.subproblems.program import Program

SOLVERS = ["cyipopt", "pounce", "asl:pounce"]
needs_sh = pytest.mark.skipif(os.name != "posix", reason="the stand-in executable is a script")


@pytest.fixture
def executable(tmp_path, monkeypatch):
    """Put pounce on the PATH under another name. Returns the file that records its arguments."""
    real = find_solver("asl:pounce").executable()

    def install(name):
        script, record = tmp_path / name, tmp_path / f"{name}.calls"
        script.write_text(
            "#!/bin/sh\n"
            f'case "$1" in -v|--version) echo "{name} 3.14.0 (test)"; exit 0;; esac\n'
            f'echo "$@" >> "{record}"\n'
            f'exec "{real}" "$@"\n'
        )
        script.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        return record

    return install


def reference():
    m = with_suffixes(grid())
    solve(m)
    return m


def assert_same_solution(m, other):
    assert objective(m) == pytest.approx(objective(other), rel=1e-6)
    for bus in m.buses:
        assert m.dual[m.p_balance[bus]] == pytest.approx(other.dual[other.p_balance[bus]], rel=1e-3)
        assert m.rc[m.vm[bus]] == pytest.approx(other.rc[other.vm[bus]], rel=1e-2, abs=0.1)


@pytest.mark.slow
def test_the_three_solvers_agree_on_617_buses_and_on_the_signs_of_their_duals(shared):
    network = imbd.read(shared / "cases" / "go" / "617")
    costs, duals = [], []
    for solver in SOLVERS:
        m = with_suffixes(imbd.build_model(network))
        solve(m, solver=solver, rounding="nearest")  # the search would write 40 more NL files
        costs.append(objective(m))
        prices = [m.dual[row] for row in m.p_balance.values()]
        duals.append(np.array([*prices, *(m.rc[pg] for pg in m.pg.values())]))
    assert costs[1:] == pytest.approx([costs[0]] * 2, rel=5e-4)
    clear = abs(duals[0]) > 1e-2 * np.median(duals[0])
    assert (duals[0][clear] > 0).any()
    assert (duals[0][clear] < 0).any()
    for other in duals[1:]:
        assert (np.sign(other) == np.sign(duals[0]))[clear].all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_another_solver_gives_the_same_solution_and_changes_only_values(solver):
    m = with_suffixes(grid())
    before = declarations(m)
    solve(m, solver=solver)
    assert declarations(m) == before
    assert_same_solution(m, reference())


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_another_solver_takes_integers_and_diagnoses_an_infeasible_model(solver):
    m, expected = pumps(), pumps()
    solve(m, solver=solver)
    solve(expected)
    assert objective(m) == pytest.approx(objective(expected), rel=1e-5)
    m.demand = 9.0
    before = declarations(m), values(m)
    results = pyo.SolverFactory("imbd").solve(m, solver=solver)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "supply" in results.solver.message
    assert (declarations(m), values(m)) == before


@pytest.mark.slow
def test_an_executable_is_warm_started_as_well_as_the_library():
    library, program = (solve(grid(), solver=s).solver.iterations for s in SOLVERS[1:])
    assert 0.7 * library <= program <= 1.3 * library


@pytest.mark.slow
def test_the_executable_is_found_without_an_activated_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert imbd.solve(imbd.example("grid6"), solver="asl:pounce").status == "solved"


@pytest.mark.slow
@needs_sh
def test_an_unknown_solver_gets_the_users_options_and_none_of_ours(executable):
    record = executable("mystery")
    m = with_suffixes(grid())
    solve(m, solver="mystery", solver_options={"tol": 1e-9})
    calls = record.read_text().splitlines()
    assert len(calls) > 3
    assert {call.partition("-AMPL ")[2] for call in calls} == {"tol=1e-09"}
    assert_same_solution(m, reference())


@pytest.mark.slow
@needs_sh
@pytest.mark.parametrize("interface", ["legacy", "wrapped", "new"])
def test_a_solver_object_keeps_its_own_options(executable, tmp_path, interface):
    record, path = executable("ipopt"), str(tmp_path / "ipopt")
    if interface == "new":
        solver = NewFactory("ipopt", executable=path)
        options = solver.config.solver_options
    else:
        solver = pyo.SolverFactory(
            "ipopt" if interface == "legacy" else "ipopt_v2", executable=path
        )
        options = solver.options
    options["max_iter"] = 321
    m = with_suffixes(grid())
    solve(m, solver=solver)
    assert_same_solution(m, reference())
    calls = record.read_text().splitlines()
    assert all("max_iter=321" in call for call in calls)
    assert any("warm_start_init_point" in call for call in calls)
    assert list(options) == ["max_iter"]


@pytest.mark.slow
@needs_sh
def test_multipliers_are_worked_out_for_a_solver_that_gives_none(executable, monkeypatch):
    executable("terse")
    point = PyomoSubproblem.point

    def without_duals(self, *arguments):
        self.model.dual.clear()
        return point(self, *arguments)

    monkeypatch.setattr(PyomoSubproblem, "point", without_duals)
    m = with_suffixes(grid())
    solve(m, solver="terse")
    assert_same_solution(m, reference())


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_options_reach_the_solver_and_a_wrong_one_is_bad_input(solver):
    results = pyo.SolverFactory("imbd").solve(grid(), solver=solver, options={"max_iter": 1})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    with pytest.raises(imbd.InputError, match="no_such_option"):
        solve(grid(), solver=solver, solver_options={"no_such_option": 1})


def test_a_linear_solver_that_is_not_there_is_bad_input(tmp_path):
    options = {"linear_solver": "ma57", "hsllib": str(tmp_path / "libhsl.so")}
    with pytest.raises(imbd.InputError, match="ma57"):
        solve(grid(), solver_options=options)


@pytest.mark.parametrize(
    ("solver", "advice"),
    [
        ("nonesuch", "'nonesuch' was not found: install it"),
        ("asl:nonesuch", "PATH"),
        ("pounce", "pip install pounce-solver"),
        ("cyipopt", "pip install cyipopt-wheels"),
        (7, "a name or a Pyomo solver"),
    ],
)
def test_a_missing_solver_is_reported_before_the_case_is_read(solver, advice, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "pounce", None)
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(imbd.InputError, match=advice):
        imbd.solve("no such file.raw", solver=solver)
    assert not caplog.records


def test_ipopt_accepts_our_options_at_a_huge_barrier(capfd):
    program = Program(grid())
    start = program.cold_at(program.initial).replace(barrier=1e5)
    Ipopt().solve(program.relaxed, start, Goal(1e-6, tight=True, max_iterations=1))
    assert capfd.readouterr().out == ""
