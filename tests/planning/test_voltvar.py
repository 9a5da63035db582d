"""The volt/var study, against phasors, enumeration, and the power flow of what it prescribes."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from raw_text import Raw
from small_grids import TAPS, TWINS, feeder, least_losses, phasors

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.studies import voltvar as study


@pytest.fixture(scope="module")
def grid30():
    return imbd.voltvar(imbd.example())


def with_moves(network, moves):
    """What a planner would type in."""
    devices = {device.label: device for device in network.devices}
    for name, move in moves.iterrows():
        if move["kind"] == "voltage":
            bus = int(name.split()[3].rstrip(","))
            for unit in (unit for unit in network.generators if unit.bus == bus):
                network = network.change(unit, voltage_set_point=move["after"])
        else:
            field, scale = {
                "tap": ("ratio", 1),
                "shift": ("shift", np.pi / 180),
                "shunt": ("b", 0.01),
            }[move["kind"]]
            network = network.change(devices[name].element, **{field: scale * move["after"]})
    return network


def test_before_and_after_are_those_of_phasors_and_enumeration():
    result = imbd.voltvar(feeder(TWINS, band=(0.98, 1.0)))
    assert result.status == "solved" and result.devices["final"].nunique() == 1
    voltages, losses, _ = phasors(result.before.buses.loc[3, "vm"], (1, 1), TWINS)
    assert (voltages[0], losses) == approx((1.0, result.before.losses_mw))
    best = least_losses(zip(TAPS, TAPS, strict=True), (0.98, 1.0), twins=TWINS)
    assert result.losses_mw == approx(best, rel=1e-4) and best < losses
    assert (
        result.moves["steps"].dropna().tolist() == [round((result.state.tap[1] - 1) / 0.0125)] * 2
    )


@pytest.mark.slow
def test_the_moves_lead_from_before_to_after(grid30):
    before = imbd.power_flow(imbd.example())
    assert (
        grid30.before.losses_mw == approx(before.losses_mw)
        and grid30.losses_mw < 0.95 * before.losses_mw
    )
    held = (grid30.generators["p_mw"] - before.generators["p_mw"]).abs() < 1e-6
    assert (~held).sum() == 1
    after = imbd.power_flow(with_moves(imbd.example(), grid30.moves))
    assert after.state.vm == approx(grid30.state.vm, abs=2e-4)
    assert after.losses_mw == approx(grid30.losses_mw, rel=1e-4)


def test_the_summary_has_both_sides_and_the_moves(grid30):
    text, figures = str(grid30), grid30.to_dict()
    for result, side in ((grid30.before, "before"), (grid30, "after")):
        units = result.generators
        assert figures[side]["reserve_up_mvar"] == approx(
            (units["qmax_mvar"] - units["q_mvar"]).sum()
        )
        assert figures[side]["lowest_voltage"] == result.buses["vm"].min()
    assert re.search(rf"Losses, MW +{grid30.before.losses_mw:.2f} +{grid30.losses_mw:.2f} +-", text)
    assert all(name in text for name in grid30.moves.index)
    assert "white-space: pre" in grid30._repr_html_()


def test_it_is_saved_and_drawn(grid30, tmp_path):
    pytest.importorskip("matplotlib").use("agg")
    grid30.save(tmp_path)
    loaded = imbd.load_result(tmp_path)
    assert str(loaded) == str(grid30) and loaded.moves.equals(grid30.moves)
    assert (tmp_path / "moves.csv").read_text().count("\n") == len(grid30.moves) + 1
    voltages, _ = imbd.plot.before_after(loaded).axes
    drawn = {dots.get_label(): dots for dots in voltages.collections}
    for label, result in (("Before", grid30.before), ("After", grid30)):
        assert sorted(drawn[label].get_offsets()[:, 1]) == sorted(result.buses["vm"])
    with pytest.raises(imbd.InputError, match="no before"):
        imbd.plot.before_after(grid30.before)


@pytest.mark.slow
def test_the_command_and_the_flow_of_its_solved_case(tmp_path, capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    raw = Raw().bus(4, 230.0, kind=2).generator(1).generator(4, remote=2).line(1, 4).line(2, 3)
    raw.transformer((4, 2), {"cod": 1, "bus": 3, "n": 9}).load(3, 40.0, 50.0, parts=(9, 0, 0, 0))
    (case := tmp_path / "case.raw").write_text(raw.text())
    flow, found = run("flow", case), run("voltvar", case, "--out", tmp_path / "out")
    assert found["before"]["violations"] == flow["violations"]
    assert found["before"]["losses_mw"] == approx(flow["losses_mw"])
    assert len(found["violations"]) < len(flow["violations"])
    assert "plant at bus 4, holding bus 2" in [move["element"] for move in found["moves"]]
    again = run("flow", tmp_path / "out" / "solved.raw")
    assert again["losses_mw"] == approx(found["losses_mw"], rel=1e-4)
    unbanded = run("voltvar", case, "--no-bands")
    assert unbanded["losses_mw"] < found["losses_mw"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "kind"),
    [
        ({"pmax": 0.0}, "real output"),
        ({"pmin": 0.9}, "real output"),
        ({"qmin": 0.0, "qmax": 0.0}, "reactive output"),
    ],
)
def test_a_slack_beyond_its_limits_is_listed_and_stops_nothing(unit, kind):
    result = imbd.voltvar(feeder(unit=unit))
    assert result.status == "violating"
    assert list(result.violations["kind"]) == [f"{kind} out of limits"]
    assert result.losses_mw == approx(least_losses((tap,) for tap in TAPS), rel=1e-3)


def test_a_swing_bus_needs_no_machine(tmp_path):
    result = imbd.voltvar(Raw().line(1, 2).line(2, 3).load(3).read(tmp_path))
    assert result.status == "solved" and result.losses_mw < result.before.losses_mw


def test_one_violation_is_not_traded_for_several():
    """Raising the source would lift bus 4 by more than it puts bus 1 over its limit."""
    limits = {1: (0.9, 1.0), 2: (0.9, 1.03), 3: (0.9, 1.1), 4: (0.95, 1.1)}
    network = imbd.Network(
        [imbd.Bus(number, *limits[number], reference=number == 1) for number in limits],
        [imbd.Branch(1, 2, 1e-3, 1e-3), imbd.Branch(1, 3, 1e-3, 1e-3), imbd.Branch(3, 4, 0.1, 0.3)],
        [imbd.Generator(1, voltage_set_point=0.99)],
        [imbd.Load(4, 0.58, 0.29)],
    )
    assert len(imbd.solve(network, soft=True, objective="losses").violations) > 1
    result = imbd.voltvar(network)
    (before,), (after,) = (each.violations["amount"] for each in (result.before, result))
    assert after < before - 0.01 and result.buses.loc[1, "vm"] == approx(1.0)


@pytest.mark.slow
def test_twins_stay_split_where_no_common_position_is_as_good():
    network = feeder(TWINS, band=(0.9975, 0.998), limits=(0.9, 1.1))
    network = network.change(network.buses[0], vmin=1.0, vmax=1.0)
    for twin, ratio in zip(network.branches[1:], TAPS[6:8], strict=True):
        network = network.change(twin, ratio=ratio)
    vm = imbd.power_flow(network).buses.loc[3, "vm"]
    network = network.change(network.buses[2], vmin=vm - 1e-3, vmax=vm + 1e-3)
    result = imbd.voltvar(network, bands=False)
    assert result.status == "solved" and result.moves.empty
    assert any("Every device is held" in notice for notice in result.notices)


@pytest.mark.slow
def test_the_case_s_own_state_is_the_last_resort(monkeypatch):
    solve = study.solve_case

    def spoilt(network, request):
        found = solve(network, request)
        return replace(found, state=replace(found.state, vm=found.state.vm + 0.1))

    monkeypatch.setattr(study, "solve_case", spoilt)
    result = imbd.voltvar(feeder())
    assert result.status == "solved" and "own state" in result.message and result.moves.empty
    assert result.losses_mw == result.before.losses_mw


def test_a_case_without_a_power_flow_is_still_studied():
    result = imbd.voltvar(feeder(unit={"voltage_set_point": 0.3}))
    assert result.status == "solved" and result.before is None
    assert any("no before" in notice for notice in result.notices)


def test_without_soft_limits_it_may_be_infeasible():
    result = imbd.voltvar(feeder(rating=0.6), soft=False)
    assert result.status == "infeasible" and result.to_dict()["after"] is None
    with pytest.raises(imbd.InputError, match="takes a case"):
        imbd.voltvar(imbd.build_model(feeder()))


@pytest.mark.slow
def test_wecc_loses_less_and_the_change_of_its_load_is_given(shared):
    case = shared / "cases/planning/wecc240.raw"
    before, result = imbd.power_flow(case), imbd.solve(case, hold_dispatch=True)
    assert result.status == "solved" and result.losses_mw < 0.95 * before.losses_mw
    served = result.buses["load_mw"].sum()
    assert result.losses_mw == approx(result.generators["p_mw"].sum() - served)
    change, way, own = re.search(
        r"([\d,.]+) MW (\w+) is served than the ([\d,.]+)", str(result).replace(",", "")
    ).groups()
    assert float(own) == approx(138_770, abs=1)
    assert float(own) + float(change) * (1 if way == "more" else -1) == approx(served, abs=0.1)


def test_out_of_time_it_returns_the_power_flow_and_says_why():
    network = imbd.example("grid6")
    late, flow = imbd.voltvar(network, time_limit=1e-6), imbd.power_flow(network)
    assert (late.status, late.stopped) == (flow.status, "time limit") and late.moves.empty
    assert list(late.buses["vm"]) == approx(list(flow.buses["vm"])) and "time limit" in str(late)
