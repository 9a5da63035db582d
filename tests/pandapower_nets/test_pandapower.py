"""pandapower's own power flow is the oracle."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from matpower_samples import mismatch_mva

import pyomo_imbd as imbd
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.network import Generator, State

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

TAP = {"tap_neutral": 1, "tap_min": -3, "tap_max": 4, "tap_pos": 2, "tap_changer_type": "Ratio"}


@pytest.fixture(scope="module")
def template():
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in {7: 110, 3: 110, 12: 20, 13: 20, 14: 20, 40: 10}.items():
        pp.create_bus(net, kv, index=index)
    pp.create_ext_grid(net, 7, vm_pu=1.02, va_degree=5)
    pp.create_line_from_parameters(net, 7, 3, 30, 0.1, 0.4, 9, 0.5, parallel=2, g_us_per_km=1)
    pp.create_line_from_parameters(net, 12, 13, 5, 0.2, 0.1, 250, 0.3, max_loading_percent=80)
    pp.create_transformer_from_parameters(
        net, 3, 12, 25, 115, 21, 0.4, 12, 14, 0.3, 150, "hv", tap_step_percent=1.5, **TAP
    )
    pp.create_transformer3w_from_parameters(
        *(net, 7, 13, 40, 112, 20.5, 10, 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.2, 150, 30),
        **TAP | {"tap_side": "mv", "tap_step_percent": 1.2, "tap_step_degree": 0},
    )
    pp.create_switch(net, 13, 14, "b")
    pp.create_load(net, 14, 9, 3, scaling=1.1)
    pp.create_load(net, 40, 4, 1, const_z_p_percent=30, const_i_q_percent=50)
    pp.create_sgen(net, 12, 2, 0.5)
    pp.create_gen(net, 3, 5, 1.015, min_p_mw=0, max_p_mw=8)
    pp.create_shunt(net, 12, q_mvar=-0.5, vn_kv=21, step=2, max_step=5)
    return net


@pytest.fixture
def net(template):
    return deepcopy(template)


def solved(net):
    pp.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-10)
    return read(net)


def put(table, **cells):
    def change(net):
        for column, value in cells.items():
            net[table][column] = value

    return change


def with_characteristic(net):
    row = {"id_characteristic": 0, "step": 2, "voltage_ratio": 1.03, "angle_deg": 1.0}
    net["trafo_characteristic_table"] = pd.DataFrame([row | {"vk_percent": 13, "vkr_percent": 0.5}])
    put("trafo", tap_dependency_table=True, id_characteristic_table=0)(net)


SECOND_TAP = {name.replace("tap", "tap2"): value for name, value in TAP.items()}
CHANGERS = {
    "hv": put("trafo"),
    "lv": put("trafo", tap_side="lv"),
    "shifter": put("trafo", tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=1.0),
    "lv shifter in percent": put("trafo", tap_changer_type="Ideal", tap_side="lv"),
    "second": put(
        "trafo", **SECOND_TAP | {"tap2_changer_type": "Ideal"}, tap2_side="lv", tap2_step_degree=1.0
    ),
    "three-winding hv": put("trafo3w", tap_side="hv"),
    "star point": put("trafo3w", tap_at_star_point=True),
    "hv star point": put("trafo3w", tap_side="hv", tap_at_star_point=True),
}
OTHERS = {
    "oblique": put("trafo", tap_step_degree=60.0),
    "characteristic": with_characteristic,
    "parallel": put("trafo", parallel=2, leakage_reactance_ratio_hv=0.3),
    "lossy shunt": put("shunt", p_mw=0.01),
    "switch impedance": put("switch", z_ohm=0.2),
    "unsupplied": put("switch", closed=False),
    "open line": lambda net: pp.create_switch(net, 12, 1, "l", closed=False),
    "open hv": lambda net: pp.create_switch(net, 3, 0, "t", closed=False),
    "open lv": lambda net: pp.create_switch(net, 12, 0, "t", closed=False),
    "open winding": lambda net: pp.create_switch(net, 7, 0, "t3", closed=False),
    "dead bus": lambda net: put("bus", in_service=net.bus.index != 12)(net),
    "impedance": lambda net: pp.create_impedance(net, 7, 3, 0.01, 0.1, 50, bf_pu=0.01, gt_pu=0.02),
    "motor": lambda net: pp.create_motor(net, 12, 1, 0.8, efficiency_percent=90),
    "storage": lambda net: pp.create_storage(net, 12, 1, 5, q_mvar=0.2, controllable=True),
    "ward": lambda net: pp.create_xward(net, 12, 1, 0.5, 0.3, 0.2, 1, 20, 1.01),
    "dc": lambda net: pp.create_dcline(net, 13, 12, -2, 1.5, 0.02, 1.02, 1.02),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CHANGERS, *OTHERS])
def test_pandapowers_solution_balances_here(net, name):
    (CHANGERS | OTHERS)[name](net)
    assert mismatch_mva(solved(net)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example_multivoltage", "case89pegase"])
def test_pandapowers_own_networks(name):
    assert mismatch_mva(solved(getattr(pandapower.networks, name)())) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGERS)
def test_each_setting_is_a_position_and_is_written_as_that(net, name):
    CHANGERS[name](net)
    put("trafo", pfe_kw=0.0)(net)
    put("trafo3w", pfe_kw=0.0)(net)
    network = read(net)
    assert len(network.devices) == 3 + (name == "second")
    put("trafo", tap_pos=-2, **{"tap2_pos": 0} if name == "second" else {})(net)
    put("trafo3w", tap_pos=4)(net)
    put("shunt", step=5)(net)
    moved = solved(net)
    state = State.stored_in(moved)
    for device in network.devices:
        assert device.settings.nearest(state.setting(device)) == pytest.approx(
            state.setting(device)
        )
    # Iron losses are the one part that does not follow the tap; see docs/formats.md.
    assert mismatch_mva(state.store_in(network)) < 1e-5
    again = pp.from_json_string(network.source.solved_files(network, state)["solved.json"].decode())
    assert (again.trafo.tap_pos[0], again.trafo3w.tap_pos[0], again.shunt.step[0]) == (-2, 4, 5)


def test_a_net_that_cannot_hold_the_solution_is_not_written(net):
    network = solved(net)
    state = State.stored_in(network)
    with pytest.warns(UserWarning, match="not written"):
        assert not network.source.solved_files(network, replace(state, shunt=state.shunt + 1))


def test_limits_and_costs(net):
    load = pp.create_load(net, 12, 1, controllable=True, min_p_mw=0, max_p_mw=4)
    pp.create_pwl_cost(net, load, "load", [[0, 2, -50], [2, 4, -10]])
    pp.create_poly_cost(net, 0, "gen", 20, 3, cp2_eur_per_mw2=0.5, cq1_eur_per_mvar=2)
    network = read(net)
    assert [bus.number for bus in network.buses if not bus.star] == [7, 3, 12, 13, 14, 40]
    assert (network.buses[0].vmin, network.buses[0].vmax, network.references) == (1.02, 1.02, [7])
    assert network.branches[1].rating * 10 == pytest.approx(0.8 * 0.3 * 20 * 3**0.5)
    unit, flexible = network.find(Generator, 3), network.find(Generator, 12)
    assert (unit.pmax, unit.cost(0.4), unit.reactive_cost(0.1)) == pytest.approx((0.8, 91, 2))
    assert (flexible.pmin, flexible.pmax, flexible.cost(-0.3)) == pytest.approx((-0.4, 0, -110))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_svc(net, 12, 1, -10, 1.0, 130), "static var"),
        (lambda net: pp.create_impedance(net, 7, 3, 0.01, 0.1, 50, xtf_pu=0.2), "asymmetric"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="y"), "trafo_model"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf"),
        (put("load", bus=99), "net.load, index 0, field bus"),
        (put("line", length_km=np.nan), "net.line, index 0, field length_km"),
        (put("ext_grid", in_service=False), "no external grid"),
    ],
)
def test_refusals(net, change, cause):
    change(net)
    with pytest.raises(InputError, match=cause):
        read(net)


@pytest.mark.slow
def test_the_optimum_is_pandapowers():
    net = pandapower.networks.case30()
    result = imbd.solve(net, fixed=True)
    pp.runopp(net, numba=False)
    assert result.objective == pytest.approx(net.res_cost, rel=1e-4)


@pytest.mark.slow
def test_a_solved_net_has_our_voltages_in_pandapowers_power_flow(net, tmp_path):
    put("trafo", tap_side="lv")(net)
    result = imbd.solve(net, out=tmp_path)
    assert result.status == "solved"
    again = pp.from_json(str(tmp_path / "solved.json"))
    pp.runpp(again, numba=False)
    np.testing.assert_allclose(again.res_bus.vm_pu, result.buses["vm"][again.bus.index], atol=1e-4)


def test_asymmetric_elements_are_summed_as_runpp_sums_them(net):
    pp.create_asymmetric_load(net, 12, 0.9, 0.2, q_c_mvar=0.4, scaling=0.8)
    pp.create_asymmetric_sgen(net, 13, p_b_mw=0.5, q_a_mvar=0.1)
    network = solved(net)
    assert mismatch_mva(network) < 1e-6
    assert any("summed over their phases: 2" in notice for notice in network.notices)
