"""A schedule's options, endings, result and command."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import feeders
import pandas as pd
import pytest
from made_results import strict_json
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import recipe
from pyomo_imbd.cli import main
from pyomo_imbd.engine import Engine
from pyomo_imbd.examples import example_folder
from pyomo_imbd.studies.schedule.periods import SharedModel
from pyomo_imbd.studies.schedule.search import ScheduleSearch

FEEDER = feeders.feeder(0, banks=1)
DAY = {"time": ["06:00", "12:00", "18:00"], "load": [0.3, 1.0, 0.5]}


@pytest.fixture(scope="module")
def plan():
    return imbd.schedule(FEEDER, DAY, max_operations=2)


def test_the_tables_agree_with_each_periods_result(plan):
    assert plan.status == "solved" and list(plan.periods["hours"]) == [6, 6, 6]
    assert plan.objective == approx(6 * sum(result.objective for result in plan.results))
    ratios = [result.branches["ratio"].iloc[0] for result in plan.results]
    assert list(plan.settings.iloc[:, 0]) == ratios
    steps = pd.Series([1.0, *ratios]).diff().abs().sum() / 0.0125
    assert 0 < plan.operations.iloc[0] == round(steps) <= 2
    assert max(result.max_violation for result in plan.results) < 1e-6
    assert "3 periods over 18 h" in str(plan) and "6 h each, from 06:00" in str(plan)


def test_the_plot_has_the_load_the_voltages_and_the_steps(plan):
    load, voltage, taps, shunts = imbd.plot.schedule(plan).axes
    assert list(load.patches[0].get_data().values) == list(plan.periods["load_mw"])
    assert list(voltage.patches[1].get_data().values) == list(plan.periods["vm_high"])
    for panel, (_, path) in zip((taps, shunts), plan.settings.items(), strict=True):
        assert list(panel.patches[0].get_data().values[1:]) == list(path)


def test_it_is_saved_and_loaded_whole(plan, tmp_path):
    plan.save(tmp_path)
    loaded = imbd.load_result(tmp_path)
    assert loaded.to_dict() == plan.to_dict() and loaded.settings.equals(plan.settings)
    assert loaded.results[1].buses.equals(plan.results[1].buses)
    buses = pd.read_csv(tmp_path / "buses.csv")
    assert buses.columns[0] == "period" and len(buses) == 3 * 6
    record = json.loads((tmp_path / "result.json").read_text())
    for change, message in [({"format_version": 99}, "upgrade"), ({"periods": [{}]}, "damaged")]:
        (tmp_path / "result.json").write_text(json.dumps(record | change))
        with pytest.raises(imbd.InputError, match=message):
            imbd.load_result(tmp_path)


@pytest.mark.slow
def test_the_cap_is_blamed_and_no_earlier_table_is_left(plan, tmp_path):
    plan.save(tmp_path)
    none = imbd.schedule(FEEDER, DAY, max_operations=0, out=tmp_path)
    assert (none.status, none.objective, none.results) == ("infeasible", None, [])
    assert "the cap is to blame" in none.message and "period 1 (12:00)" in none.message
    assert not list(tmp_path.glob("*.csv"))
    assert imbd.load_result(tmp_path).diagnosis == none.diagnosis


@pytest.mark.slow
def test_the_grid_is_blamed_and_soft_limits_break_only_there():
    none = imbd.schedule(FEEDER, [0.5, 2.5], max_operations=4)
    assert none.status == "infeasible" and "the grid is to blame: period 1" in none.message
    soft = imbd.schedule(FEEDER, [0.5, 2.5], max_operations=4, soft=True)
    assert [soft.status, *soft.periods["status"]] == ["violating", "solved", "violating"]
    assert {violation["period"] for violation in soft.to_dict()["violations"]} == {1}


def test_a_soft_limit_is_kept_however_dear_the_operations():
    plan = imbd.schedule(FEEDER, [1.0], soft=True, move_cost=1e6)
    assert plan.status == "solved" and plan.operations.sum() > 0


@pytest.mark.slow
def test_bands_hold_in_every_period():
    row = {"kind": "tap", "bus": 0, "to_bus": 1, "controlled_bus": 1}
    banded = {"controls": [row | {"band_low": 0.995, "band_high": 1.01}], "max_operations": 4}
    free, held = (imbd.schedule(FEEDER, [0.3, 0.7], bands=b, **banded) for b in (False, True))
    assert free.results[0].buses["vm"][1] > 1.01 and "--bands" in free.notices[-1]
    assert [0.995 <= result.buses["vm"][1] <= 1.01 for result in held.results] == [True, True]


@pytest.mark.slow
def test_parallel_units_move_together():
    head = FEEDER.branches[0]
    twins = FEEDER.replace(branches=[*FEEDER.branches, replace(head, id="2")])
    plan = imbd.schedule(twins, [0.3, 1.0], max_operations=2, gang_parallel=True)
    one, other = plan.settings.filter(like="tap").T.to_numpy().tolist()
    assert one == other != [1.0, 1.0]
    apart = twins.replace(branches=[*FEEDER.branches, replace(head, id="2", ratio=1.05)])
    assert "gang" in imbd.schedule(apart, [0.3], max_operations=1, gang_parallel=True).message


@pytest.mark.slow
def test_periods_share_a_model_and_each_has_its_own_data(monkeypatch):
    built, relax = [], SharedModel.relax
    monkeypatch.setattr(SharedModel, "relax", lambda model: built.append(relax(model)))
    profiles = {"load": [0.8, 1], "generator 5 price": [5, 60], "generator 5 available": [30, 150]}
    plan = imbd.schedule(imbd.example("grid6"), profiles, max_operations=0)
    assert len(built) == 1 and plan.results[0].generators["p_mw"].iloc[1] == approx(30, abs=1e-3)
    alone = imbd.solve(plan.results[1].network, fixed=True)
    assert plan.results[1].objective == approx(alone.objective, rel=1e-6)


@pytest.mark.slow
def test_a_held_dispatch_follows_the_profiles():
    profiles = {"load": [0.95, 1.0], "generator 5 mw": [20, 40]}
    plan = imbd.schedule(imbd.example("grid6"), profiles, max_operations=0, hold_dispatch=True)
    assert [result.generators["p_mw"].iloc[1] for result in plan.results] == approx([20, 40])


@pytest.mark.slow
def test_workers_find_the_same_schedule(plan):
    with ThreadPoolExecutor(2) as threads:
        on_threads = imbd.schedule(FEEDER, DAY, max_operations=2, executor=threads)
    for other in (on_threads, imbd.schedule(FEEDER, DAY, max_operations=2, jobs=2)):
        assert other.settings.equals(plan.settings)
        assert other.objective == approx(plan.objective) and len(other.results[2].path) > 2


@pytest.mark.slow
def test_a_wide_gap_ends_the_search_sooner(plan):
    rough = imbd.schedule(FEEDER, DAY, max_operations=2, gap=0.5)
    steps = [sum(len(result.path) for result in each.results) for each in (rough, plan)]
    assert rough.status == "solved" and steps[0] < steps[1]


@pytest.mark.slow
def test_a_stop_gives_the_best_schedule_so_far():
    searched = []

    def interrupt(step):
        searched.extend([step] * (step.stage == "search"))
        if len(searched) == 3 and step.stage == "search":
            raise KeyboardInterrupt

    plan = imbd.schedule(FEEDER, [0.3, 0.4], callback=interrupt, on_interrupt="return")
    assert (plan.status, plan.stopped, plan.operations.sum()) == ("solved", "interrupt", 0)
    late = imbd.schedule(FEEDER, DAY, time_limit=1e-3)
    assert (late.status, late.stopped) == ("failed", "time limit")
    assert "time limit" in str(late) and "3 periods over 18 h" in str(late)


def test_a_time_limit_ends_the_reading_of_the_periods(monkeypatch):
    posed, pose = [], recipe.posed
    monkeypatch.setattr(recipe, "posed", lambda *given: posed.append(1) or pose(*given))
    late = imbd.schedule(FEEDER, [0.5] * 1000, time_limit=1e-6)
    assert (late.stopped, late.to_dict()["periods"], len(posed)) == ("time limit", 1000, 1)


def test_a_solve_that_stalls_at_feasible_settings_loses_no_schedule(monkeypatch):
    solve = Engine.solve

    def stalling(engine, stage, problem, start, goal, *nu1):
        solved = solve(engine, stage, problem, start, goal, *nu1)
        return solved._replace(converged=False) if goal.feasible and goal.fail_fast else solved

    monkeypatch.setattr(Engine, "solve", stalling)
    assert imbd.schedule(FEEDER, [0.3, 0.4], max_operations=2).status == "solved"


def test_what_the_search_misses_is_found_under_a_lower_cap(monkeypatch):
    run = ScheduleSearch.run

    def lost_among_many(search):
        if search._space.graphs[0].left.max() < 2:
            return run(search)
        return search._evaluator.evaluate(0 * search._space.at_rest(2))

    monkeypatch.setattr(ScheduleSearch, "run", lost_among_many)
    assert imbd.schedule(FEEDER, [0.3, 0.4], max_operations=4).status == "solved"


@pytest.mark.slow
def test_a_ganged_day_on_simbench_is_no_worse_for_more_operations():
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    series = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    first = int(series["sgen", "p_mw"].sum(axis=1).idxmax()) // 96 * 96
    day = {key: table.iloc[first : first + 96 : 4] for key, table in series.items()}
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = "Ratio", 2
    posing = {"objective": "losses", "rating": "none", "voltage": (0.95, 1.06)}
    plan = imbd.schedule(net, day, gang_parallel=True, max_operations=6, **posing)
    assert plan.status == "solved" and plan.objective <= 12.419


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ([FEEDER], {}, "needs profiles"),
        ([[]], {}, "a case for each period"),
        ([FEEDER, DAY], {"max_operations": -1}, "max_operations"),
        ([[FEEDER, feeders.feeder(0, positions=5, banks=1)]], {}, "period 1: tap changer"),
    ],
)
def test_bad_input_is_named(arguments, keywords, message):
    with pytest.raises(imbd.InputError, match=message):
        imbd.schedule(*arguments, **keywords)


@pytest.mark.slow
def test_the_command_answers_in_json_and_spares_its_input(tmp_path, capfd):
    profiles = tmp_path / "periods.csv"
    profiles.write_text("load\n0.9\n1\n")
    case = shutil.copytree(example_folder("grid6"), tmp_path / "case")
    command = ["schedule", str(case), "--profiles", str(profiles), "--max-operations", "0"]
    assert main([*command, "--out", str(tmp_path)]) == 2
    assert "would replace this input" in capfd.readouterr().err
    assert main([*command, "--json", "--out", str(tmp_path / "out")]) == 0
    answer = strict_json(capfd.readouterr().out)
    assert (answer["status"], answer["periods"], answer["operations"]) == ("solved", 2, 0)
    tables = [pd.read_csv(path) for path in (tmp_path / "out").glob("*.csv")]
    assert answer["objective"] == approx(pd.read_csv(tmp_path / "out/periods.csv")["cost"].sum())
    assert {table.columns[0] for table in tables} == {"period"}
