import json
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from flow_networks import dispatched
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load
from pyomo_imbd.cli import main
from pyomo_imbd.examples import example_folder
from pyomo_imbd.network import State, physics


def two_buses(load, **unit):
    return imbd.Network(
        [Bus(1, reference=True), Bus(2)],
        [Branch(1, 2, x=0.1)],
        [Generator(1, voltage_set_point=1.0, **unit)],
        [Load(2, load)],
    )


@pytest.mark.parametrize("name", ["case9", "case14", "case24_ieee_rts", "case118", "case300"])
def test_it_agrees_with_pypower(name):
    from pypower import api

    case = getattr(api, name)()
    case["gen"] = case["gen"].astype(float)  # PYPOWER would round its results to whole numbers.
    theirs, converged = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    ours = imbd.power_flow(case, no_reactive_limits=True)
    assert converged and ours.status == "solved"
    assert ours.state.vm == approx(theirs["bus"][:, 7], abs=1e-7)
    assert ours.state.va == approx(np.radians(theirs["bus"][:, 8]), abs=1e-7)
    assert ours.branches["q_to_mvar"].to_numpy() == approx(theirs["branch"][:, 16], abs=1e-5)
    assert ours.generators["q_mvar"].to_numpy() == approx(theirs["gen"][:, 2], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limits"),
    [("case118", True), ("example_simple", False), ("example_multivoltage", True)],
)
def test_it_agrees_with_pandapower(name, limits):
    import pandapower
    import pandapower.networks

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = getattr(pandapower.networks, name)()
        ours = imbd.power_flow(net, no_reactive_limits=not limits).buses
        pandapower.runpp(net, enforce_q_lims=limits, numba=False)
    theirs = net.res_bus.dropna()
    shared = theirs.index.intersection(ours.index)
    assert len(shared) > len(theirs) / 3
    assert ours["vm"][shared].to_numpy() == approx(theirs["vm_pu"][shared].to_numpy(), abs=1e-6)
    angles = np.radians(ours["va_deg"][shared] - theirs["va_degree"][shared])
    assert abs(np.exp(1j * angles) - 1).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_it_finds_the_stored_voltages_of_a_solved_case(shared, flat):
    network = imbd.read(shared / "cases/planning/ACTIVSg2000.RAW")
    stored = State.stored_in(network)
    if flat:
        network = network.replace(buses=[replace(bus, vm=1, va=0) for bus in network.buses])
    assert imbd.power_flow(network).state.vm == approx(stored.vm, abs=1e-3)


def test_two_buses_have_the_textbooks_solution():
    # With no reactive load, V^4 - V^2 + (P X)^2 = 0.
    result = imbd.power_flow(two_buses(3.0, qmax=0.5))
    assert result.state.vm[1] == approx(np.sqrt(0.5 + np.sqrt(0.25 - 0.09)))
    assert result.losses_mw == approx(0, abs=1e-6)
    assert list(result.violations["kind"]) == ["reactive output out of limits"]
    assert result.violations["amount"][0] == approx(50)


def test_past_the_nose_there_is_no_power_flow():
    result = imbd.power_flow(two_buses(5.1), contingencies="all")
    assert (result.status, result.losses_mw, result.security) == ("failed", None, None)
    assert "bus 2" in result.message and "reactive limits" not in result.message


def test_a_collapse_for_want_of_reactive_power_says_so():
    network = two_buses(6.0).add(Generator(2, 0, 9, -0.1, 0.1, voltage_set_point=1.0))
    assert "reactive limits" in imbd.power_flow(network).message
    assert imbd.power_flow(network, no_reactive_limits=True).status == "solved"


@pytest.mark.parametrize("seed", range(4))
def test_remote_shared_and_tied_plants_keep_their_rules(seed):
    network = dispatched(seed)
    state = imbd.power_flow(network).state
    flow = physics.flows(network, state)
    assert abs(flow.mismatch).max() < 1e-7 and flow.tie_gap.max() < 1e-8
    assert state.pg[1:] == approx(State.stored_in(network).pg[1:])
    assert (state.vm[0], state.vm[6], state.qg[2]) == approx((1.03, 1.01, 0.02))
    assert state.qg[1] == approx(min(2 * state.qg[3], network.generators[1].qmax))
    # The DC line to the island with no generator carries its load, and holds its voltage.
    assert state.dc_p[0] > network.find(Load, 9).p and state.vm[8] == approx(1)
    assert (state.dc_p[1], state.dc_q_to[1]) == approx((0.1, 0.03))
    for k in (4, 5, 6):
        unit, q = network.generators[k], state.qg[k]
        short = unit.voltage_set_point - state.vm[network.bus_index[unit.bus]]
        assert unit.qmin - 1e-6 <= q <= unit.qmax + 1e-6
        assert abs(short) < 1e-7 or q == approx(unit.qmax if short > 0 else unit.qmin)


def test_a_plant_at_its_limit_leaves_the_rest_to_the_other():
    network = dispatched(0)
    wanted = imbd.power_flow(network).state.qg[3]
    bound = abs(wanted) / 2
    state = imbd.power_flow(network.change(network.generators[3], qmin=-bound, qmax=bound)).state
    assert (state.qg[3], state.vm[6]) == approx((wanted / 2, 1.01))


def test_parallel_ties_share_their_flow():
    ties = [Branch(1, 2), Branch(2, 1, id="2")]
    flows = imbd.power_flow(two_buses(1.0).replace(branches=ties)).branches["p_from_mw"]
    assert list(flows) == approx([50, -50], abs=1e-3)


def test_a_large_shift_and_a_stiff_ratio_need_no_stored_voltages():
    branches = [Branch(1, 2, x=0.1, shift=np.radians(150)), Branch(3, 2, x=1e-5, ratio=1.09)]
    network = two_buses(0.0).add(Bus(3)).replace(branches=branches)
    state = imbd.power_flow(network).state
    assert state.vm == approx([1, 1, 1.09])
    assert np.degrees(state.va) == approx([0, -150, -150])


def test_a_case_with_no_dispatch_is_shared_among_its_units():
    network = two_buses(8.0, pmax=1.0).add(Generator(2, pmax=9.0, voltage_set_point=1.0))
    network = network.change(network.branches[0], x=0.2)
    result = imbd.power_flow(network)
    assert result.state.pg == approx([0.8, 7.2])
    assert "all units share it" in result.notices[-1]


def test_a_swing_bus_with_no_machine_gets_one_and_an_unfed_island_is_left_out():
    network = two_buses(1.0).replace(generators=[]).add(Bus(3), Load(3, 0.25))
    result = imbd.power_flow(network)
    assert list(result.generators["p_mw"]) == approx([100])
    assert list(result.buses.index) == [1, 2]
    assert any("25.0 MW of load" in notice for notice in result.notices)


def test_an_island_with_no_reference_bus_gets_a_notice():
    network = two_buses(1.0).add(Bus(3), Generator(3), Load(3, 0.25))
    result = imbd.power_flow(network)
    assert list(result.generators["p_mw"]) == approx([100, 25])
    assert "The island of bus 3 has no reference bus" in result.notices[-1]


@pytest.mark.slow
def test_the_command_needs_no_pyomo_and_its_result_loads(tmp_path):
    script = (
        "import sys; from pyomo_imbd.cli import main; code = main(sys.argv[1:]);"
        "assert 'pyomo' not in sys.modules; sys.exit(code)"
    )
    folder = example_folder()
    arguments = [
        "flow",
        folder,
        "--contingencies",
        folder / "case.con",
        "--json",
        "--out",
        tmp_path,
    ]
    run = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, check=True
    )
    answer, loaded = json.loads(run.stdout), imbd.load_result(tmp_path)
    assert answer["status"] == "solved" and answer == loaded.to_dict()
    assert answer["security"]["contingencies"] == len(loaded.contingencies) == 12
    again = imbd.power_flow(tmp_path / "solved.raw")
    assert again.losses_mw == approx(answer["losses_mw"]) and again.security is None


def test_the_exit_codes(tmp_path, capsys):
    case = (example_folder() / "case.raw").read_text()
    (tmp_path / "heavy.raw").write_text(case.replace("0 / END OF LOAD", "29,'9',1,1,1,900,0\n0 /"))
    assert main(["flow", str(tmp_path / "heavy.raw"), "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == "failed"
    assert main(["flow", str(example_folder()), "--contingencies", "missing.con"]) == 2
    assert "missing.con: there is no such file" in capsys.readouterr().err
