from dataclasses import replace

import numpy as np
import pytest
from matpower_samples import CASE, changed, read_text
from pypower import api as pypower
from scipy.io import loadmat, savemat

from pyomo_imbd.formats import read
from pyomo_imbd.network import (
    Bank,
    Branch,
    Bus,
    DcLine,
    Generator,
    Load,
    Piecewise,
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
    again = read(written(network, state, tmp_path))
    assert_same_flows(network, state, again)
    assert again.find(Generator, 7).cost == cost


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
