"""The GO Competition's dialects, cost files and solution file."""

import importlib
import json

import numpy as np
import pytest
from pytest import approx
from raw_text import ROP, Raw, mismatch_mva, shaken, written

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.network import State
from pyomo_imbd.network.physics import cost, flows

BLOCKS = [{"pmax": 50, "c": 30.0}, {"pmax": 0, "c": 1}, {"pmax": 40, "c": 10.0}]


def challenge_2(**changes):
    unit = {"bus": 1, "id": "1 ", "oncost": 99, "cblocks": BLOCKS} | changes
    return json.dumps({"systemparameters": {"delta": 0.25}, "generators": [unit]}, indent=1)


def read_with(folder, name, text, **options):
    (folder / name).write_text(text)
    return Raw().generator(1).generator(2, on=0).shunt(2, mode=0).read(folder, **options)


@pytest.fixture
def checker(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "tools")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return importlib.import_module("check")


def test_cost_blocks_are_used_cheapest_first(tmp_path):
    network = read_with(tmp_path, "GRID.JSON", challenge_2())
    assert [network.generators[0].cost(p) for p in (0, 0.3, 0.5, 1.0)] == approx(
        [0, 300, 700, 2200]
    )
    assert (network.source.dialect, network.interval_hours) == ("go2", 0.25)
    assert network.devices[0].settings.switching == "any"


def test_cost_tables_are_found_through_the_dispatch_records(tmp_path):
    network = read_with(tmp_path, "grid.rop", ROP)
    assert [network.generators[0].cost(p) for p in (0, 0.3, 0.5)] == approx([100, 400, 800])
    assert network.source.dialect == "go1" and network.devices[0].settings.continuous


def test_the_dialect_can_be_overridden_and_other_json_is_no_cost_file(tmp_path):
    assert read_with(tmp_path, "grid.json", '{"bus": {}}').source.dialect == "psse"
    network = read_with(tmp_path, "grid.json", challenge_2(), dialect="psse")
    assert not network.devices and network.generators[0].cost(1) == 100


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("grid.json", challenge_2()[:90], r"line \d+: not valid JSON"),
        ("grid.json", "[" * 10**5, "JSON"),
        ("grid.json", challenge_2(bus=2), "generator 1 at bus 1 is in service but has no cost"),
        ("grid.json", challenge_2(cblocks=[{"pmax": 5}]), r"generators\[0\].cblocks\[0\].c: "),
        ("grid.json", challenge_2(cblocks=[{"pmax": 5, "c": np.nan}]), "finite number, found nan"),
        ("grid.json", challenge_2(cblocks=[{"pmax": -5, "c": 1}]), "cannot be negative"),
        ("grid.json", challenge_2().replace("0.25", "0"), "systemparameters.delta"),
        ("grid.rop", ROP.replace("2000", "600"), "line 13.*generator 1 at bus 1.*convex"),
        ("grid.rop", ROP.replace("90,", "30,"), "line 17, field X: .*must rise"),
        ("grid.rop", ROP.replace("1.0, 7", "1.0, 8"), "line 6, field DSPTBL: there is no"),
        ("grid.rop", ROP.replace("2, 1, 4", "1, 1, 4"), "line 8, field CTYP"),
        ("grid.rop", ROP[: ROP.index("90,")], "cut short"),
    ],
    ids=range(12),
)
def test_a_bad_cost_file_is_blamed(name, text, message, tmp_path):
    with pytest.raises(InputError, match=message) as caught:
        read_with(tmp_path, name, text)
    assert caught.value.path == tmp_path / name


@pytest.mark.slow
@pytest.mark.parametrize("case", ["go/ieee14", "go/617", "paper/A"])
def test_the_independent_checker_sees_the_same_state(case, shared, checker, tmp_path):
    folder = shared / "cases" / case
    network = read(folder)
    state = shaken(network)
    again = written(network, state, tmp_path)
    solution = checker.read_solution(tmp_path / "solution_BASECASE.txt")
    report = checker.check(checker.gocase.read(folder), solution)
    mismatch = flows(network, state).mismatch
    assert report["balance"] == approx(abs(np.r_[mismatch.real, mismatch.imag]).max(), rel=1e-9)
    assert report["cost_per_interval"] == approx(cost(network, state) * network.interval_hours)
    assert cost(again, state) == approx(cost(network, state))


def test_there_is_no_solution_file_for_settings_between_positions(shared):
    network = read(shared / "cases/go/ieee14")
    files = network.source.solved_files(network, State.stored_in(network))
    assert sorted(files) == ["solved.json", "solved.raw"]


def test_the_stored_state_balances_with_impedance_correction(shared):
    assert mismatch_mva(read(shared / "cases/go/617")) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "counts"), [("B", (6867, 759, 5, 161)), ("F", (12209, 0, 5, 724))]
)
def test_the_paper_s_devices_are_found(case, counts, shared):
    network = read(shared / "cases/paper" / case, dialect="go2")
    kinds = [device.kind for device in network.devices]
    assert (len(network.buses), *map(kinds.count, ("tap", "shift", "shunt"))) == counts
