"""How a solve ends, and what the user is told of it."""

import json
import signal
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pytest import approx
from user_models import grid, objective, pumps, solve, values

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.common import interrupts
from pyomo_imbd.engine import Ending
from pyomo_imbd.examples import example_folder
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE
from pyomo_imbd.subproblems import stopping

Legacy = pyo.TerminationCondition
SOLVES = {
    "legacy": pyo.SolverFactory("imbd").solve,
    "new": NewFactory("imbd", raise_exception_on_nonoptimal_result=False).solve,
    "tables": imbd.solve,
}


def press_after_a_trial(relaxation):
    relaxation.objective(relaxation.nearest())
    signal.raise_signal(signal.SIGINT)
    return relaxation.nearest()


@pytest.mark.slow
@pytest.mark.parametrize("way", SOLVES)
def test_ctrl_c_warns_or_raises_and_keeps_the_best_point(way, caplog):
    warned, raised, silent = grid(), grid(), grid()
    SOLVES[way](silent, rounding=press_after_a_trial, on_interrupt="return")
    assert not caplog.text
    SOLVES[way](warned, rounding=press_after_a_trial)
    assert "Ctrl-C" in caplog.text
    with pytest.raises(KeyboardInterrupt):
        SOLVES[way](raised, rounding=press_after_a_trial, on_interrupt="raise")
    assert values(raised) == values(warned) != values(grid())
    with pytest.raises(ValueError, match="warn, raise or return"):
        SOLVES[way](grid(), on_interrupt="stop")


def test_a_second_ctrl_c_at_a_terminal_stops_the_loop(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    pause = SimpleNamespace(sleep=lambda seconds: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr(interrupts, "time", pause)
    with pytest.raises(KeyboardInterrupt):
        SOLVES["legacy"](grid(), rounding=press_after_a_trial)


@pytest.mark.slow
def test_a_search_that_the_time_limit_cuts_short_is_not_optimal(monkeypatch):
    """The clock stands still, and then jumps to just before the limit as the search begins."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(stopping, "time", clock)

    def tick(step):
        clock.now = 900.0 if step.stage == "search" else clock.now

    solve(grid(), timelimit=1000, gap=0)
    m = grid()
    results = pyo.SolverFactory("imbd").solve(m, timelimit=1000, gap=0, callback=tick)
    assert results.solver.termination_condition == Legacy.maxTimeLimit
    assert objective(m) == approx(results.problem.upper_bound)


def test_a_stalled_point_is_loaded_but_never_optimal(monkeypatch):
    run = imbd.Homotopy.solve

    def stall(self, load=True):
        return replace(run(self, load), ending=Ending.STALLED, optimality_error=0.1)

    monkeypatch.setattr(imbd.Homotopy, "solve", stall)
    m = pumps()
    results = SOLVES["legacy"](m)
    assert not pyo.check_optimal_termination(results)
    assert (results.solver.status, results.solver.optimality_error) == ("warning", 0.1)
    assert objective(m) == approx(results.problem.upper_bound)
    assert SOLVES["new"](pumps()).solution_status == SolutionStatus.feasible
    with pytest.raises(NoOptimalSolutionError):
        NewFactory("imbd").solve(pumps())


@pytest.mark.slow
def test_the_optimality_error_is_reported():
    assert 0 <= SOLVES["new"](grid()).extra_info.optimality_error <= OPTIMALITY_TOLERANCE
    assert 0 <= imbd.solve(grid()).to_dict()["optimality_error"] <= OPTIMALITY_TOLERANCE


def test_the_path_and_the_progress_end_on_the_answer(capsys):
    result = imbd.solve(imbd.example("grid6"), gap=0, progress=True)
    assert result.path["objective"].iloc[-1] == approx(result.objective, rel=1e-7)
    assert (
        f"cost {result.path['objective'].iloc[-1]:,.7g}" in capsys.readouterr().err.splitlines()[-1]
    )


@pytest.mark.slow
def test_a_smaller_gap_searches_longer_by_any_of_its_names(capfd):
    def effort(factory, standing, **keywords):
        steps = []
        factory("imbd", **standing).solve(grid(), callback=steps.append, **keywords)
        return sum(step.iterations for step in steps)

    loose, tight = (imbd.solve(grid(), gap=gap).iterations for gap in (0.5, 0))
    assert loose < tight
    assert effort(pyo.SolverFactory, {}, options={"rel_gap": 0.5}) == loose
    assert effort(pyo.SolverFactory, {"gap": 0.5}, rel_gap=0) == tight
    assert effort(NewFactory, {"rel_gap": 0.5}) == loose
    assert effort(NewFactory, {"rel_gap": 0.5}, gap=0) == tight
    assert main(["solve", str(example_folder("grid6")), "--gap", "50%", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["iterations"] < tight


@pytest.mark.parametrize("way", ["legacy", "new"])
def test_warmstart_begins_at_the_variables_values(way):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.wells = pyo.Objective(expr=(m.x**2 - 1) ** 2 + 0.3 * m.x)
    for start, well in [(1, 0.9601), (-1, -1.0356), (1, 0.9601)]:
        m.x = start
        SOLVES[way](m, warmstart=True)
        assert m.x.value == approx(well, abs=1e-3)


def test_it_is_available_only_with_its_nlp_solver(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    assert pyo.SolverFactory("imbd").available() is False
    assert not NewFactory("imbd").available()
    assert pyo.SolverFactory("imbd", solver="pounce").available()


def test_too_old_a_pyomo_can_still_be_imported():
    script = (
        "import pyomo.version, pyomo_imbd; pyomo.version.version_info = (6, 9, 2, 'final', 0)\n"
        "import pyomo.environ as pyo; assert 'imbd' not in pyo.SolverFactory"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "needs Pyomo 6.11" in done.stderr
