from dataclasses import replace

import numpy as np
import pytest
from matpower_samples import CASE, changed, read_text
from pypower import api as pypower
from scipy.io import loadmat, savemat

from pyomo_imbd import power_flow, solve
from pyomo_imbd.formats import read
from pyomo_imbd.network import (
    Bank,
    Branch,
    Bus,
    DcLine,
    Generator,
    Load,
    Piecewise,
    Polynomial,
    State,
    SwitchedShunt,
)
from pyomo_imbd.network.physics import flows

IN_OTHER_UNITS = """
mpc.gen(:, [2 3]) = mpc.gen(:, [2 3]) / 1e3;
mpc.bus(:, [3 4 6]) = mpc.bus(:, [3 4 6]) / 1e3;
mpc.bus(:, 9) = mpc.bus(:, 9) * 180 / pi;
"""
LAYOUTS = {
    "plain": CASE,
    "converted": CASE + IN_OTHER_UNITS,
    "formulas": changed("1.02\t0\t220", "(2 + 0.04) / 2 ...\n 0\t220"),
    "overridden": CASE + "mpc.bus(:, 8) = 1; mpc.gen(3, 9) = mpc.gen(3, 2);\nreturn\n",
    "joined": CASE + "mpc.gen = [mpc.gen(3, :); mpc.gen(1:2, :)];\nend",
    "dc": CASE + "mpc.dcline = [10 45 1 5 0 0 0 1 1 0 30 -1 2 -3 4 1 0.05];",
}


def shaken(network, seed):
    """A state with every value changed."""
    random, stored = np.random.default_rng(seed), vars(State.stored_in(network))
    arrays = {k: v + random.normal(0, 0.02, len(v)) for k, v in stored.items() if v is not None}
    return State(**arrays)


def written(network, state, folder):
    ((name, data),) = network.source.solved_files(network, state).items()
    (folder / name).write_bytes(data)
    return folder / name


def assert_same_flows(network, state, again):
    expected, found = flows(network, state), flows(again, State.stored_in(again))
    np.testing.assert_allclose(found.mismatch, expected.mismatch, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_written_case_holds_the_state_and_keeps_its_limits(tmp_path, layout, seed):
    original = read_text(tmp_path, LAYOUTS[layout])
    shunt = {"kind": "shunt", "bus": 45, "blocks": "3x4"}
    network = read(original, taps="0.9:1.1:33", voltage=(0.99, 1.01), controls=[shunt])
    state = shaken(network, seed)
    again = read(written(network, state, tmp_path))
    assert_same_flows(network, state, again)
    for table, limit in ("generators", "pmax"), ("buses", "vmax"):
        np.testing.assert_allclose(again.column(table, limit), original.column(table, limit))


def test_only_the_solved_values_change(tmp_path):
    (tmp_path / "case.m").write_bytes(CASE.replace("\n", "\r\n").encode("cp1252"))
    network = read(tmp_path / "case.m")
    state = State.stored_in(network)
    state.vm[2], state.tap[2] = 1.03125, 1.05
    expected = changed("1.01\t-1\t", "1.03125\t-1\t", changed("0.975", "1.05"))
    expected = changed("-40\t1.01", "-40\t1.03125", expected)
    data = written(network, state, tmp_path).read_bytes()
    assert data == expected.replace("\n", "\r\n").encode("cp1252")


def test_converted_columns_are_written_in_the_files_units(tmp_path):
    network = read_text(tmp_path, LAYOUTS["converted"])
    state = State.stored_in(network)
    state.pg[0] = 0.07 / 50
    text = written(network, state, tmp_path).read_text(encoding="utf-8")
    assert text == changed("\t10\t55\t", "\t10\t70\t", LAYOUTS["converted"])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_edits_made_in_python_are_written(tmp_path, layout):
    network = read_text(tmp_path, LAYOUTS[layout])
    cost = Piecewise(((0, 0), (1, 10), (2, 30), (3, 60)))
    network = network.remove(network.find(Branch, 30, 45), network.find(Load, 20)).add(
        Bus(7),
        Branch(7, 30, x=0.1, to_shunt=0.01j),
        replace(network.find(Branch, 10, 20), id="copy"),
        Load(7, p_admittance=0.1),
        Generator(7, pmax=3, cost=cost),
        SwitchedShunt(7, Bank(((2, 0.1),))),
        DcLine(7, 20, loss_share=0.1),
    )
    state = shaken(network, 0)
    with pytest.warns(UserWarning, match="p_admittance, as of load 1 at bus 7"):
        again = read(written(network, state, tmp_path))
    assert_same_flows(network, state, again)
    assert again.find(Generator, 7).cost == cost


def test_open_branches_can_be_closed_and_closed_ones_opened(tmp_path):
    case = pypower.case9()
    case["branch"][4, 10], case["bus"][:, 6] = 0, [1, 1, 1, 2, 2, 2, 3, 3, 3]
    network = read(case)
    assert [branch.key for branch in network.open_branches] == [(6, 7, "1")]
    assert [(bus.area, bus.zone) for bus in network.buses[2:4]] == [(1, 1), (2, 1)]
    switched = network.replace(
        branches=[*network.branches[:-1], *network.open_branches],
        open_branches=[network.branches[-1], Branch(1, 2, x=0.3)],
        generators=network.generators[:2],
        idle_generators=network.generators[2:],
    )
    again = read(written(switched, State.stored_in(switched), tmp_path))
    assert [branch.key[:2] for branch in again.open_branches] == [(9, 4), (1, 2)]
    assert (len(again.branches), len(again.generators)) == (8, 2)


@pytest.mark.parametrize("is_priced", [True, False])
def test_limits_and_costs_given_in_python_are_written(tmp_path, is_priced):
    case = pypower.case9()
    if not is_priced:
        del case["gencost"]
    network = read(case, costs=[{"bus": 2, "price": 0.5, "fixed": 7}])
    unit = Generator(5, 0, 0.4, -0.1, 0.1, Piecewise(((0, 3), (0.2, 5), (0.4, 90))))
    network = (
        network.change(network.find(Branch, 8, 2), rating=1.2, emergency_rating=1.3)
        .change(network.buses[4], vmax=1.03)
        .change(network.generators[2], pmax=0.6, reactive_cost=Polynomial((0, 0, 40)))
        .add(replace(unit, voltage_set_point=1.0))
    )
    result = solve(network)
    again = read(written(result.network, result.state, tmp_path))
    assert solve(again).objective == pytest.approx(result.objective, rel=1e-7)
    ours, theirs = (power_flow(n, contingencies="all") for n in (again, as_dispatched(result)))
    assert ours.state.vm == pytest.approx(result.state.vm, abs=1e-6)
    assert ours.contingencies.status.tolist() == theirs.contingencies.status.tolist()
    assert again.find(Branch, 8, 2).emergency_rating == pytest.approx(1.3)
    assert again.find(Generator, 5).voltage_set_point == pytest.approx(result.buses.vm[5])


def as_dispatched(result):
    network, vm = result.state.store_in(result.network), result.buses.vm
    units = [replace(unit, voltage_set_point=vm[unit.bus]) for unit in network.generators]
    return network.replace(generators=units)


def test_a_written_power_flow_keeps_its_set_points(tmp_path):
    case = pypower.case9()
    case["gen"][1, 3] = 2
    result = power_flow(case, voltage=(0.99, 1.01), rating="none", out=tmp_path)
    assert result.buses.vm[2] < case["gen"][1, 5] - 1e-3
    again, original = read(tmp_path / "solved.m"), read(case)
    kept = ("generators", "voltage_set_point"), ("buses", "vmin"), ("branches", "rating")
    for table, name in kept:
        np.testing.assert_allclose(again.column(table, name), original.column(table, name))
    assert power_flow(again).state.vm == pytest.approx(result.state.vm)


def test_a_held_dispatch_leaves_the_limits_of_the_case(tmp_path):
    result = solve(pypower.case9(), hold_dispatch=True)
    again = read(written(result.network, result.state, tmp_path))
    assert again.column("generators", "pmax").tolist() == [2.5, 3.0, 2.7]


@pytest.mark.parametrize("as_structure", [True, False])
def test_a_mat_file_is_written_back_with_its_other_contents(tmp_path, as_structure):
    case = pypower.case14() | {"note": "mine", "bus_name": np.array(list("abcdefghijklmn"), object)}
    savemat(tmp_path / "case.mat", {"mpc": case} if as_structure else case)
    network = read(tmp_path / "case.mat")
    state = shaken(network, 1)
    path = written(network, state, tmp_path)
    assert_same_flows(network, state, read(path))
    stored = loadmat(path, simplify_cells=True)
    assert stored.get("mpc", stored)["note"] == "mine"
    assert read(path).buses[2].name == "c"


def test_a_dictionary_is_written_as_a_case_file_with_new_flows(tmp_path):
    solved, _ = pypower.runpf(pypower.case9(), pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    sent = solved["branch"][0, 13]
    solved["branch"][:, 13:] = 0
    network = read(solved)
    text = written(network, State.stored_in(network), tmp_path).read_text()
    assert float(text.split("mpc.branch = [")[1].split()[13]) == pytest.approx(sent)
