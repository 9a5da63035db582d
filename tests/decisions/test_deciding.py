"""`solve` with `switchable` and `commit`: its optima, its results, and what it refuses."""

import itertools
import json
import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Polynomial
from pyomo_imbd.cli import main
from pyomo_imbd.examples import example_folder
from pyomo_imbd.formats.switchable import read_switchable
from pyomo_imbd.network.switching import every_branch, with_states

WEAK, SPARE, DEAR = "line 1-3 circuit 1", "line 1-2 circuit 2", "generator 1 at bus 2"


def grid():
    """A weak line throttles the cheap unit, a spare line is open, and one unit is dear to run."""
    branches = [
        Branch(1, 2, 0.01, 0.1, 0.02, 0.9),
        Branch(2, 3, 0.01, 0.1, 0.02, 3.0),
        Branch(1, 3, 0.005, 0.05, 0.02, 0.4),
        Branch(3, 4, 0.002, 0.05, tap_changer=imbd.Control.evenly(0.96, 1.04, 3)),
    ]
    units = [
        Generator(1, 0, 3, -2, 2, Polynomial((100, 1000))),
        Generator(2, 0.2, 1, -1, 1, Polynomial((800, 3500))),
        Generator(3, 0.1, 2, -1, 1, Polynomial((50, 3000))),
    ]
    buses = [Bus(k, 0.95, 1.05, reference=k == 1) for k in range(1, 5)]
    loads = [Load(3, 1.5, 0.3), Load(4, 0.6, 0.2)]
    spare = replace(branches[0], id="2")
    return imbd.Network(buses, branches, units, loads, open_branches=[spare])


def cheapest(network, most=math.inf):
    keys = [branch.key for branch in every_branch(network) if not branch.is_transformer]
    costs = []
    for states in itertools.product((0, 1), repeat=len(keys)):
        form = with_states(network, dict(zip(keys, states, strict=True)))
        changes = {b.key for b in form.branches} ^ {b.key for b in network.branches}
        if len(form.islands) == 1 and len(changes) <= most:
            costs.append(imbd.solve(form).objective or math.inf)
    return min(costs)


@pytest.mark.slow
@pytest.mark.parametrize("most", [None, 1, 0])
def test_switching_finds_the_cheapest_topology(most):
    expected = cheapest(grid(), math.inf if most is None else most)
    for formulation in ("polar", "iv"):
        found = imbd.solve(grid(), switchable="all", max_switches=most, formulation=formulation)
        assert found.status == "solved" and found.objective == pytest.approx(expected, rel=1e-4)
        assert len(found.switching) == (2 if most is None else most)


@pytest.fixture(scope="module")
def both():
    return imbd.solve(grid(), switchable="all", commit=True)


@pytest.mark.slow
def test_a_result_has_the_network_that_was_decided(both):
    assert both.status == "solved" and both.max_violation < 1e-6
    answer = both.to_dict()
    changes = [answer[key] for key in ("opened", "closed", "shut_down", "started")]
    assert changes == [[WEAK], [SPARE], [DEAR], []]
    assert all(label in str(both) for label in (WEAK, SPARE, DEAR))
    assert both.switching.action.to_dict() == {SPARE: "close", WEAK: "open"}
    assert (1, 3, "1") not in both.branches.index and (2, "1") not in both.generators.index
    assert both.objective == pytest.approx(imbd.solve(both.network).objective, rel=1e-5)
    assert both.relaxed_objective < both.objective


def test_a_result_is_stored_whole(both, tmp_path):
    both.save(tmp_path)
    loaded = imbd.load_result(tmp_path)
    assert loaded.to_dict() == both.to_dict() and loaded.commitment.equals(both.commitment)
    assert loaded.network.open_branches == both.network.open_branches
    assert (tmp_path / "switching.csv").exists()


@pytest.mark.slow
def test_a_decided_network_can_be_decided_again(both):
    assert imbd.solve(both.network, switchable="all", commit=True).switching.empty
    heavier = both.network.add(Load(2, 2.2))
    assert imbd.solve(heavier, commit=True).to_dict()["started"] == [DEAR]
    assert imbd.solve(grid(), switchable="all", commit=True, start=both).opened == [WEAK]


@pytest.mark.slow
def test_result_of_reads_the_decisions_in_a_model_and_its_blocks():
    m = pyo.ConcreteModel()
    m.hour = pyo.Block([1, 2])
    for hour, network in ((1, grid()), (2, grid().add(Load(2, 2.2)))):
        imbd.build_model(network, block=m.hour[hour], switchable="all", commit=True)
        m.hour[hour].cost.deactivate()
    m.total = pyo.Objective(expr=sum(hour.cost.expr for hour in m.hour.values()))
    for found in (imbd.solve(m), imbd.result_of(m), imbd.result_of(m.clone())):
        assert found.status == "solved" and found[m.hour[1].name].matches_network
        assert found[m.hour[1].name].to_dict()["shut_down"] == [DEAR]
        assert found[m.hour[2].name].to_dict()["shut_down"] == []


@pytest.mark.slow
def test_the_relaxed_objective_has_each_units_share_of_the_cost_of_running():
    curve = imbd.Piecewise(((0.1, 400), (0.5, 1500), (1, 3000), (2, 6500)))
    network = grid().change(grid().generators[2], cost=curve)
    m = imbd.build_model(network, commit=True)
    pyo.assert_optimal_termination(pyo.SolverFactory("imbd").solve(m, options={"relaxed": True}))
    assert 0.01 < m.committed[1, "1"].value < 0.99
    relaxed = imbd.solve(network, commit=True).relaxed_objective
    assert relaxed == pytest.approx(pyo.value(m.cost), rel=1e-3)


@pytest.mark.slow
def test_the_written_case_has_the_new_states(tmp_path, capsys):
    network = imbd.example("grid30")
    m = imbd.build_model(network, switchable="all", commit=True, fixed=True)
    m.closed.fix(1), m.committed.fix(1)
    line, unit = network.find(Branch, 5, 6), min(network.generators, key=lambda unit: unit.pmax)
    m.closed[line.key].fix(0), m.committed[unit.key].fix(0)
    found = imbd.solve(m, out=tmp_path / "out")
    assert found.status == "solved"
    again = imbd.read(tmp_path / "out" / "solved.raw")
    assert [branch.key for branch in again.open_branches] == [line.key]
    assert len(again.generators) == len(network.generators) - 1
    assert imbd.power_flow(again).losses_mw == pytest.approx(found.losses_mw, rel=1e-3)

    (listed := tmp_path / "lines.csv").write_text("from_bus,to_bus\n6,5\n")
    solved = str(tmp_path / "out" / "solved.raw")
    assert main(["solve", solved, "--switchable", str(listed), "--fixed", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["closed"] == [line.label]


@pytest.mark.parametrize("option", [{"switchable": "all"}, {"commit": True}])
def test_studies_that_need_a_settled_network_refuse_by_name(option):
    network, name = imbd.example("grid6"), min(option)
    for study in (
        lambda: imbd.solve(network, contingencies="all", **option),
        lambda: imbd.solve(imbd.build_model(network, **option), contingencies="all"),
        lambda: imbd.solve(network, relaxed=True, **option),
        lambda: imbd.voltvar(network, **option),
        lambda: imbd.schedule(example_folder(), example_folder() / "day.csv", **option),
    ):
        with pytest.raises(imbd.InputError, match=name):
            study()


@pytest.mark.slow
def test_a_sweep_runs_again_when_the_list_of_branches_has_changed(tmp_path):
    for text, opened in (("1-3", [WEAK]), ("1-2 circuit 2", [])):
        (listed := tmp_path / "lines.txt").write_text(text)
        done = imbd.sweep(grid(), k_adj=[0.1], switchable=listed, jobs=1, out=tmp_path / "out")
        assert done.runs[0].result.opened == opened


@pytest.mark.parametrize(
    "text",
    [
        "from_bus,to_bus,id\n3,1,1\n1,2,2\n",
        "\ufeffFrom;To;Circuit;Note\r\n1;3;;weak\r\n2;1;2;\r\n",
        f"# two lines\n{WEAK}\n\n{SPARE}\n",
        "1 3\n1,2,2\n",
    ],
)
def test_a_file_names_the_switchable_branches(text, tmp_path):
    (path := tmp_path / "lines.csv").write_text(text, encoding="utf-8", newline="")
    assert read_switchable(path, grid()) == [(1, 3, "1"), (1, 2, "2")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from_bus,to_bus\n1,3\n1,4\n", "3.*no branch between buses 1 and 4"),
        ("1-3\n1-2 circuit 7\n", "2.*the ids there are 1, 2"),
        ("1-3\nthe other one\n", "2.*a branch belongs here"),
        ("from_bus,to_bus\n", "no branch in this file"),
        ("name\nweak\n", "a header row is needed"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, cause, tmp_path):
    (path := tmp_path / "lines.csv").write_text(text)
    with pytest.raises(imbd.InputError, match=f"lines.csv.*{cause}"):
        imbd.solve(grid(), switchable=path)
