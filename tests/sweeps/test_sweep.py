import csv
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from fatal_option import Fatal
from made_results import infeasible, solution, solved, strict_json
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.errors import InputError
from pyomo_imbd.examples import example_folder
from pyomo_imbd.studies.sweeps import Run, Sweep, runner


@pytest.fixture(scope="module")
def network():
    return imbd.example("grid6")


@pytest.fixture
def sweep():
    """`imbd.sweep` in this process, which spares each test the start of a worker."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda *case, **options: imbd.sweep(*case, executor=pool, **options)


def scaled(network, factor):
    return network.replace(loads=[replace(d, p=d.p * factor) for d in network.loads])


def reused(done):
    return [run.reused for run in done.runs]


def test_the_table_tells_optima_apart():
    state = solution().state
    again = solved(state=replace(state, pg=state.pg + 1e-8))
    dearer = solved(state=replace(state, pg=np.array([1.211]), tap=np.array([1.0])))
    results = [dearer, solved(), infeasible(), again]
    done = Sweep(Run(None, k, result) for k, result in zip([0, 1, 2, 3], results, strict=True))
    assert done.best.k_adj == 1
    assert list(done.table["optimum"].fillna(0)) == [2, 1, 0, 1]
    assert list(done.table.loc[0, ["above_best_percent", "redispatch_mw"]]) == approx([10, 2.775])
    assert "2 distinct optima in 4 runs" in str(done)
    assert "k_adj 2: locally infeasible" in str(done)
    assert [run["k_adj"] for run in done.to_dict()["runs"]] == [0, 1, 2, 3]


@pytest.mark.slow
def test_scenarios_are_cases_or_options_and_a_bad_one_loses_only_itself(sweep, network):
    scenarios = {
        "light": scaled(network, 0.8),
        "held": {"fixed": True},
        "too heavy": scaled(network, 9),
        "mistyped": {"rounding": "upward"},
    }
    table = sweep(network, scenarios=scenarios).table
    assert list(table.index) == list(scenarios)
    assert list(table["status"]) == ["solved", "solved", "infeasible", "failed"]
    assert table.loc["light", "objective"] == approx(imbd.solve(scaled(network, 0.8)).objective)
    assert table.loc["held", "objective"] == approx(imbd.solve(network, fixed=True).objective)
    assert "upward" in table.loc["mistyped", "message"]


@pytest.mark.slow
def test_only_runs_of_the_same_network_and_options_are_reused(sweep, network, tmp_path):
    first = sweep(network, k_adj=[0, 1], out=tmp_path)
    second = sweep(example_folder("grid6"), k_adj=[1.0, 5, 0], out=tmp_path)
    assert (reused(first), reused(second)) == ([False, False], [True, False, True])
    assert second.runs[0].result.to_dict() == first.runs[1].result.to_dict()
    assert strict_json((tmp_path / "sweep.json").read_text()) == second.to_dict()

    (tmp_path / "k_adj_5.0" / "result.json").write_text("{")
    imbd.solve(network, fixed=True, out=tmp_path / "k_adj_0.0")
    assert reused(sweep(network, k_adj=[0, 1, 5], out=tmp_path)) == [False, True, False]
    assert reused(sweep(network, k_adj=[0], fixed=True, out=tmp_path)) == [False]
    assert reused(sweep(scaled(network, 1 + 1e-9), k_adj=[1], out=tmp_path)) == [False]


@pytest.mark.slow
def test_a_mistyped_option_is_raised_and_costs_no_saved_run(sweep, network, tmp_path):
    sweep(network, k_adj=[1], out=tmp_path)
    with pytest.raises(InputError, match="upward"):
        sweep(network, k_adj=[1], rounding="upward", out=tmp_path)
    assert reused(sweep(network, k_adj=[1], out=tmp_path)) == [True]


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_runs_and_the_sweep_resumes(
    sweep, network, tmp_path, monkeypatch
):
    enter = runner._RunStore.enter

    def enter_and_interrupt(*arguments):
        enter(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(runner._RunStore, "enter", enter_and_interrupt)
        cut = sweep(network, k_adj=[0, 1], out=tmp_path)
    assert list(cut.table["status"]) == ["solved", "failed"]
    assert "interrupted" in cut.runs[1].result.message
    assert reused(sweep(network, k_adj=[0, 1], out=tmp_path)) == [True, False]


@pytest.mark.slow
def test_any_scenario_name_gets_a_folder_of_its_own_and_stays_text(sweep, network, tmp_path):
    names = ["../up", "=1+1", "Peak", "peak", "<b>"]
    done = sweep(network, scenarios={n: {"fixed": True} for n in names}, out=tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len({path.parent.name.lower() for path in tmp_path.glob("out/*/summary.json")}) == 5
    with open(tmp_path / "out" / "sweep.csv", newline="") as file:
        assert [row["scenario"] for row in csv.DictReader(file)][1] == "'=1+1"
    assert "<b>" not in done._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs values of k_adj"),
        ({"k_adj": []}, "at least one"),
        ({"k_adj": [1, float("nan")]}, "finite number"),
        ({"k_adj": "0,1"}, "finite number"),
        ({"k_adj": [1], "jobs": 0}, "jobs must be"),
        ({"k_adj": [1], "jobs": 1, "scheduler": "unused"}, "only one of"),
        ({"k_adj": [1], "scenarios": {"a": {"k_adj": 2}}}, "both"),
        ({"k_adj": [1], "callback": print}, "single solve"),
        ({"scenarios": [1, 2]}, "must map"),
    ],
)
def test_a_bad_request_is_refused_before_any_run(network, options, message):
    with pytest.raises(InputError, match=message):
        imbd.sweep(network, **options)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(network, tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import pyomo_imbd as imbd\n"
        "print(imbd.sweep(imbd.example('grid6'), k_adj=[0.1], jobs=1).best.result.objective)\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert float(run.stdout) == approx(imbd.solve(network).objective)


@pytest.mark.slow
def test_a_dask_cluster_loses_a_worker_and_no_run(network, tmp_path, capsys):
    shape = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", scheduler_port=0, silence_logs=50, **shape) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.run(lambda: __import__("os").getpid()).values())
        scenarios = {"calm": {}, "fatal": {"max_moves": Fatal(tmp_path / "killed")}}
        address = cluster.scheduler_address
        done = imbd.sweep(network, k_adj=[0.1, 1], scenarios=scenarios, scheduler=address)
        case = str(example_folder("grid6"))
        code = main(["sweep", case, "--k-adj", "0.1", "--scheduler", address, "--json"])
    assert int((tmp_path / "killed").read_text()) in workers
    expected = [imbd.solve(network, k_adj=k).objective for k in (0.1, 1)]
    assert list(done.table["objective"]) == approx(2 * expected)
    assert code == 0
    assert json.loads(capsys.readouterr().out)["runs"][0]["objective"] == approx(expected[0])
