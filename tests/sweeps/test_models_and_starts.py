"""Sweeps of a user's model, and from random starts."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from made_results import strict_json
from matplotlib import pyplot
from pytest import approx
from user_models import grid, pumps, values

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Polynomial


@pytest.fixture
def sweep():
    with ThreadPoolExecutor(1) as pool:
        yield lambda *case, **options: imbd.sweep(*case, executor=pool, **options)


def two_valleys():
    """With concave costs and no losses, either generator alone is a local optimum: 700 or 900."""
    costs = {"a": (0, 1000, -300), "b": (0, 1500, -600)}
    units = [Generator(1, 0, 1, -1, 1, Polynomial(cost), name) for name, cost in costs.items()]
    return imbd.Network([Bus(1), Bus(2)], [Branch(1, 2, 0, 0.05)], units, [Load(2, 1.0)])


def loaded(load=1.0):
    m = grid(fixed=True)
    m.pd[6] *= load
    m.floor = pyo.Constraint(rule=lambda m: m.pg[5, "1"] >= 0.3)
    return m


def reused(done):
    return [run.reused for run in done.runs]


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_random_starts_find_both_valleys(sweep, formulation):
    done = sweep(two_valleys(), starts=7, formulation=formulation)
    assert list(done.table.index) == list(range(8))
    assert list(done.optima["objective"]) == approx([700, 900], rel=1e-5)
    assert done.optima["runs"].sum() == 8
    assert "2 distinct optima in 8 runs" in str(done)
    for optimum in done.to_dict()["optima"]:
        costs = [done.runs[place].result.objective for place in optimum["runs"]]
        assert costs == approx(len(costs) * [optimum["objective"]], rel=1e-5)


@pytest.mark.slow
def test_random_starts_find_the_published_best_optimum(sweep, shared):
    done = sweep(shared / "cases/optima/case5_gap.m", starts=16)
    assert done.best.result.objective == approx(-27_497.7, abs=0.05)


@pytest.mark.slow
def test_starts_are_seeded_and_a_sweep_of_them_can_be_extended(sweep, tmp_path):
    def firsts(done):
        return [run.result.path["objective"].iloc[0] for run in done.runs[1:3]]

    few, more = (sweep(two_valleys(), starts=n, out=tmp_path) for n in (2, 3))
    assert reused(more) == [True, True, True, False]
    assert strict_json((tmp_path / "sweep.json").read_text()) == more.to_dict()
    other = sweep(two_valleys(), starts=2, seed=1, out=tmp_path)
    assert reused(other) == [True, False, False]
    assert firsts(few) == firsts(sweep(two_valleys(), starts=2)) != firsts(other)
    _, _, result, _ = few.best
    assert result.status == "solved"


@pytest.mark.slow
def test_a_model_is_left_alone_and_its_runs_are_reused_until_it_changes(sweep, tmp_path):
    m = loaded()
    before = values(m)
    done = sweep(m, k_adj=[0.1], out=tmp_path)
    assert values(m) == before
    assert done.best.result.objective == approx(imbd.solve(loaded()).objective)
    assert reused(sweep(loaded, k_adj=[0.1], out=tmp_path)) == [True]
    m.least = pyo.Param(initialize=0.3, mutable=True)
    for change in (
        lambda: m.floor.set_value(m.pg[5, "1"] >= m.least),
        lambda: m.least.set_value(0.31),
        m.floor.deactivate,
    ):
        change()
        assert reused(sweep(m, k_adj=[0.1], out=tmp_path)) == [False]


@pytest.mark.slow
def test_a_function_gets_its_arguments_and_the_best_run_is_by_the_models_objective(sweep):
    def most_output(load):
        m = loaded(load)
        m.cost.deactivate()
        m.output = pyo.Objective(expr=sum(m.pg.values()) - m.cost.expr / 1e4, sense=pyo.maximize)
        return m

    scenarios = {"light": {"load": 0.5}, "heavy": {"load": 1.0, "rounding": "nearest"}}
    done = sweep(most_output, scenarios=scenarios)
    table = done.table
    assert (done.best.scenario, table["objective"].idxmin()) == ("heavy", "light")
    assert table.loc["light", "model_objective"] == approx(
        imbd.solve(most_output(0.5)).model_objective
    )
    assert table.loc["light", "above_best_percent"] > 0


@pytest.mark.slow
def test_a_model_of_blocks_is_swept_resumed_and_drawn(sweep, tmp_path):
    m = pyo.ConcreteModel()
    m.hour = pyo.Block([0, 1], rule=lambda b, _: imbd.build_model(two_valleys(), block=b))
    for block in m.hour.values():
        block.cost.deactivate()
    m.total = pyo.Objective(expr=m.hour[0].cost.expr + 2 * m.hour[1].cost.expr)
    done = sweep(m, starts=4, out=tmp_path)
    assert set(done.table["model_objective"].round()) <= {2100, 2300, 2500, 2700}
    assert done.best.result.objective == approx(2100, rel=1e-5)
    assert done.best.result["hour[1]"].objective == approx(700, rel=1e-5)
    again = sweep(m, starts=4, out=tmp_path)
    assert all(reused(again))
    assert str(again) == str(done)
    assert imbd.plot.sweep(done).axes[0].lines
    assert imbd.plot.dispatch(done).axes[0].patches
    pyplot.close("all")


def locked():
    m = loaded()
    m.guard = threading.Lock()
    return m


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (pumps, {}, "build_model"),
        (lambda: None, {}, "must return"),
        (loaded, {"voltage": (0.9, 1.1)}, "already posed"),
        (loaded, {"starts": -1}, "starts must be"),
        (locked(), {}, "cannot be sent"),
    ],
)
def test_a_bad_subject_is_refused_before_any_run(case, options, message):
    with pytest.raises(imbd.InputError, match=message):
        imbd.sweep(case, k_adj=[1], **options)
