from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Network, SwitchedShunt
from pyomo_imbd.network import Band, Bank, Control

TAPS = Control.evenly(0.85, 1.15, 25)


def regulator(start, end, x=0.08, band=(1.0, 1.025), id="1", **more):
    control = replace(TAPS, band=Band(*band, bus=end), **more)
    return Branch(start, end, 0.002, x, id=id, tap_changer=control)


def grid(branches, loads, shunts=()):
    numbers = sorted({bus for branch in branches for bus in branch.key[:2]})
    buses = [Bus(k, 0.95, 1.05, k == 1, base_kv=110) for k in numbers]
    source = Generator(1, 0, 10, voltage_set_point=1.0)
    return Network(buses, branches, [source], loads, switched_shunts=shunts)


def radial():
    lines = [Branch(2, 3, 0.02, 0.12, id=id) for id in "ab"]
    return grid([regulator(1, 2), *lines, regulator(3, 4)], [Load(2, 0.4, 0.2), Load(4, 0.6, 0.3)])


def meshed():
    lines = [Branch(*ends, 0.02, 0.1) for ends in ((1, 2), (1, 3), (2, 3), (4, 5))]
    loads = [Load(4, 0.5, 0.2), Load(5, 0.6, 0.3), Load(6, 0.2, 0.1)]
    return grid([*lines, regulator(2, 4), regulator(3, 5), regulator(5, 6, 0.2)], loads)


def by_pandapower(network):
    """The voltages and ratios at which its discrete tap controllers rest."""
    pp = pytest.importorskip("pandapower")
    net, ohms = pp.create_empty_network(sn_mva=100), 110**2 / 100
    pp.create_buses(net, len(network.buses), 110, index=list(network.bus_index))
    pp.create_ext_grid(net, 1)
    for load in network.loads:
        pp.create_load(net, load.bus, 100 * load.p, 100 * load.q)
    for e in network.branches:
        if e.tap_changer is None:
            pp.create_line_from_parameters(net, *e.key[:2], 1, e.r * ohms, e.x * ohms, 0, 1)
            continue
        taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -12, "tap_max": 12, "tap_pos": 0}
        taps |= {"tap_step_percent": 1.25, "tap_changer_type": "Ratio"}
        ratings = 100, 110, 110, 100 * e.r, 100 * np.hypot(e.r, e.x), 0, 0
        unit = pp.create_transformer_from_parameters(net, *e.key[:2], *ratings, **taps)
        pp.control.DiscreteTapControl(net, unit, e.tap_changer.band.low, e.tap_changer.band.high)
    pp.runpp(net, run_control=True, numba=False)
    return net.res_bus.vm_pu.to_numpy(), 1 + 0.0125 * net.trafo.tap_pos.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("make", [radial, meshed])
def test_pandapowers_controllers_agree_up_to_the_position_within_a_band(make):
    network = make()
    result, (vm, ratios) = imbd.power_flow(network, regulate=True), by_pandapower(network)
    assert len(result.moves) == len(network.devices)
    assert not result.violations["kind"].str.contains("band").any()
    assert result.state.vm == approx(vm, abs=0.025)
    assert result.devices["final"].to_numpy() == approx(ratios, abs=2 * 0.0125 + 1e-9)
    for device, ratio in zip(network.devices, ratios, strict=True):
        network = network.change(device.element, ratio=ratio)
    theirs = imbd.power_flow(network, regulate=True)
    assert theirs.moves.empty and theirs.state.vm == approx(vm, abs=1e-6)


def test_devices_answer_an_outage_from_the_regulated_grid(tmp_path):
    bank = Bank(((4, 0.05),), band=Band(0.97, 1.05, bus=3))
    network, lost = radial().add(SwitchedShunt(3, bank)), "line 2-3 circuit a"
    asked = {"contingencies": [lost], "emergency_voltage": (1.1, 1.2), "out": tmp_path}
    result = imbd.power_flow(network, regulate=True, **asked)
    moves = result.outage_moves.set_index("element")
    assert set(moves["kind"]) == {"tap", "shunt"} and set(moves["contingency"]) == {lost}
    rest = result.state.store_in(network).remove(network.branches[1])
    for device in rest.devices:
        if device.label in moves.index:
            setting = moves["after"][device.label] / (100 if device.kind == "shunt" else 1)
            assert device.settings.nearest(setting) == approx(setting)
            rest = rest.change(
                device.element, **{"b" if device.kind == "shunt" else "ratio": setting}
            )
    held = imbd.power_flow(rest)
    assert not held.violations["kind"].str.contains("band").any()
    rows = result.outage_violations.sort_values("element")
    assert rows["after"].to_numpy() == approx(held.state.vm, abs=1e-5)
    loaded = imbd.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.outage_moves, result.outage_moves)
    assert loaded.to_dict() == result.to_dict() and str(loaded) == str(result)


def test_a_band_between_two_positions_is_hunting_and_the_end_of_a_range_is_not():
    def regulated(band):
        network = grid([regulator(1, 2, band=band)], [Load(2, 0.0)])
        return imbd.power_flow(network, regulate=True)

    narrow, far = regulated((1.028, 1.030)), regulated((1.3, 1.4))
    assert narrow.state.tap == approx([0.975]) and "Hunting" in str(narrow)
    assert narrow.hunting["element"].tolist() == ["tap changer 1-2 circuit 1"]
    assert far.state.tap == approx([0.85]) and far.hunting.empty


def test_parallel_units_share_the_steps_and_a_gang_keeps_one_position():
    def taps(**more):
        units = [regulator(1, 2, band=(1.03, 1.05), id=id, **more) for id in "ab"]
        return imbd.power_flow(grid(units, [Load(2, 1.0, 0.5)]), regulate=True).state.tap

    assert np.ptp(taps()) < 0.0126 and max(taps()) < 0.97
    assert np.ptp(taps(gang="both")) == 0 and max(taps(gang="both")) < 0.97
    assert taps(locked=True) == approx([1, 1])


def test_a_shifter_holds_its_flow_and_a_continuous_shunt_its_voltage():
    shifts = replace(Control.evenly(-0.3, 0.3, 61), band=Band(0.7, 0.8, "real power"))
    branches = [Branch(1, 2, 0, 0.1, id="a", phase_shifter=shifts), Branch(1, 2, 0, 0.1, id="b")]
    bank = Bank(((1, 2.0),), "continuous", band=Band(1.02, 1.02, bus=2))
    network = grid(branches, [Load(2, 1.0, 0.3)], [SwitchedShunt(2, bank)])
    result = imbd.power_flow(network, regulate=True)
    assert 70 <= result.branches["p_from_mw"].iloc[0] <= 80
    assert result.state.vm[1] == approx(1.02, abs=2e-6) and result.violations.empty


def test_what_is_in_its_band_or_held_by_a_plant_stays():
    network = grid([replace(regulator(1, 2), ratio=0.991)], [Load(2, 0.0)])
    assert imbd.power_flow(network, regulate=True).state.tap == approx([0.991])
    held = network.add(Generator(2, voltage_set_point=0.97))
    assert imbd.power_flow(held, regulate=True).moves.empty
    bare = imbd.power_flow(grid([Branch(1, 2, 0, 0.1)], []), regulate=True)
    assert any("none regulates" in notice for notice in bare.notices)
