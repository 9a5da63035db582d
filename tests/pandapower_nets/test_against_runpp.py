"""Power flows and outages against `runpp` and `run_contingency`."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import SplineCharacteristic
from pandapower_samples import OPTIONS, assert_agrees, by_id, grid, random_net, ring, runpp
from pytest import approx

import pyomo_imbd as imbd

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_same_flow(net):
    result = imbd.power_flow(net, no_reactive_limits=True)
    runpp(net)
    assert_agrees(result, net)
    output, loading = by_id(result.generators, "p_mw"), by_id(result.branches, "loading_percent")
    for table in "ext_grid", "gen":
        for index, mw in net[f"res_{table}"].p_mw.items():
            assert output[f"{table}{index}"] == approx(mw, abs=1e-4)
    for table in "line", "trafo", "trafo3w":
        for index, percent in net[f"res_{table}"].loading_percent.items():
            if np.isfinite(ours := loading.get(f"{table}{index}", np.nan)):
                assert ours == approx(percent, abs=1e-3)
    return result


def noticed(net, words):
    return any(words in notice for notice in imbd.read(net).notices)


def outage(net, element):
    return (
        imbd.power_flow(net, contingencies="all").contingencies.filter(like=element, axis=0).iloc[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_a_random_net_s_voltages_outputs_and_loadings(seed):
    assert assert_same_flow(random_net(seed)).branches.loading_percent.count() >= 9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_random_net_s_outages(seed):
    net = random_net(seed, {name: OPTIONS[name] for name in OPTIONS if name != "distributed_slack"})
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.5, 1.5
    for table in "line", "trafo", "trafo3w":
        net[table]["max_loading_percent_nminus1"] = 75.0
    rows = imbd.power_flow(net, contingencies="all").contingencies
    cases = {"line": {"index": [0, 1, 2, 3, 4]}}
    theirs = run_contingency(net, cases, numba=False, raise_errors=True)["line"]
    for index in cases["line"]["index"]:
        status = rows.filter(like=f"line{index}", axis=0).status.item()
        assert status == ("insecure" if theirs["causes_overloading"][index] else "secure")


def test_each_part_with_a_source_is_checked():
    net = grid(5, (0, 1, 5, 2), (1, 2, 5, 2), (2, 3, 5, 2), (3, 4, 40, 1), sources=(0, 4))
    pp.create_loads(net, [1, 3], [5, 92], [1, 20])
    row = outage(net, "line2")
    assert (row.status, row.load_lost_mw) == ("insecure", 0)
    for percent, status in (114.4, "secure"), (114.2, "insecure"):
        net.line["max_loading_percent"] = percent
        net.bus["min_vm_pu"] = 0.8
        assert outage(net, "line2").status == status


@pytest.mark.parametrize(("percent", "status"), [(83.1, "secure"), (82.9, "insecure")])
def test_two_external_grids_keep_their_angles_after_an_outage(percent, status):
    net = grid(3, *[(0, 1, 20, 1)] * 2, *[(1, 2, 20, 1)] * 2, sources=(0, 2))
    pp.create_load(net, 1, 220, 20)
    net.line["max_loading_percent"] = percent
    assert outage(net, "line0").status == status


@pytest.mark.parametrize("column", ["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
def test_limits_for_outages(column):
    net = grid(2, *[(0, 1, 20, 1)] * 2)
    pp.create_load(net, 1, 95, 15)
    assert outage(net, "line0").status == "insecure"
    net.line[column] = 120.0
    assert outage(net, "line0").status == "secure"
    net.bus["min_vm_nminus1_pu"] = 1.0
    assert outage(net, "line0").status == "insecure"


def test_a_static_generator_that_is_cut_off_is_lost_generation():
    net = grid(3, (0, 1, 10, 1), (1, 2, 10, 1))
    pp.create_load(net, 1, 30, 5)
    pp.create_sgen(net, 2, 20)
    row = outage(net, "line1")
    assert (row.load_lost_mw, row.generation_lost_mw) == approx((0, 20))


def off_nominal_pair():
    net = grid(1)
    net.ext_grid["vm_pu"] = 1.0
    pp.create_load(net, pp.create_bus(net, 20.0), 23.5, 4)
    for _ in range(2):
        pp.create_transformer_from_parameters(net, 0, 1, 25, 115, 21, 0.3, 12, 14, 0.07)
    return net


@pytest.mark.parametrize(("percent", "status"), [(103.2, "secure"), (103.0, "insecure")])
def test_a_winding_s_rated_current_is_at_its_own_voltage(percent, status):
    net = off_nominal_pair()
    net.trafo["max_loading_percent"] = percent
    assert outage(net, "trafo0").status == status


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_an_optimum_loads_a_transformer_as_pandapower_counts(formulation, tmp_path):
    net = off_nominal_pair()
    net.trafo["max_loading_percent"] = 40.0
    limits = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, controllable=True, **limits), "sgen", 90)
    result = imbd.solve(net, formulation=formulation, out=tmp_path)
    again = pp.from_json(str(tmp_path / "solved.json"))
    assert result.status == "solved"
    assert again.res_trafo.loading_percent.tolist() == approx([40, 40], abs=1e-3)


def distributed(net):
    pp.create_gen(net, 1, 10, vm_pu=1.01, slack_weight=1)
    pp.set_user_pf_options(net, distributed_slack=True)


def neglected(net):
    cable = pp.create_line(net, 2, 1, 40, "N2XS(FL)2Y 1x300 RM/35 64/110 kV")
    pp.create_switch(net, 1, cable, "l", closed=False)
    pp.set_user_pf_options(net, neglect_open_switch_branches=True)


def without_angles(net):
    pp.set_user_pf_options(net, calculate_voltage_angles=False)


def beside_the_grid(net):
    pp.create_gen(net, 0, 10, vm_pu=1.02, min_p_mw=0, max_p_mw=100)
    net.ext_grid["max_p_mw"] = 100.0


def edited_angle(net):
    pp.create_ext_grid(net, 1, vm_pu=1.02, va_degree=3)
    runpp(net)
    net.ext_grid.loc[1, "va_degree"] = -2


def slacks_at_one_bus(net):
    pp.create_ext_grid(net, 0, vm_pu=1.02, slack_weight=3)
    # From a DC start, `runpp` would share evenly first.
    pp.set_user_pf_options(net, init="flat", calculate_voltage_angles=False)


def clipped_reactive_power(net):
    pp.create_sgen(net, 1, 5, 9, scaling=0.5, min_q_mvar=-2, max_q_mvar=2)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def splines(net):
    curve = SplineCharacteristic(net, [-9, 0, 9], [14.0, 16.2, 21.0])
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo[["tap_pos", "vk_percent_characteristic"]] = 4, curve.index
    net.trafo["tap_dependent_impedance"] = True


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        *(distributed, neglected, without_angles, beside_the_grid, edited_angle),
        *(slacks_at_one_bus, clipped_reactive_power, splines),
    ],
)
def test_a_ring_with_one_oddity(change):
    net = ring()
    change(net)
    assert_same_flow(net)


def test_the_slack_takes_up_what_an_outage_loses():
    net = grid(3, (0, 1, 10, 1), (1, 2, 10, 1))
    net.ext_grid["max_p_mw"] = 200.0
    pp.create_load(net, 1, 120)
    for bus in 1, 2:
        pp.create_gen(net, bus, 25, 1.0, min_p_mw=0, max_p_mw=200, min_q_mvar=0, max_q_mvar=0)
    assert outage(net, "line1").status == "insecure"  # 95 MW come over a line of 90.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.set_user_pf_options(net, ac=False, delta_q=1), "followed: delta_q, ac."),
        (lambda net: pp.set_user_pf_options(net, pf_options_nminus1={}), "pf_options_nminus1"),
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=False), "no_reactive_limits"),
        (lambda net: pp.create_switch(net, 0, 0, "l", in_ka=0.1), "in_ka"),
        (lambda net: pp.create_load(net, 1, 2, const_z_p_percent=50), "such as bus 1"),
        (lambda net: net.trafo.insert(0, "tap_dependent_impedance", True), "tap_dependent_imp"),
    ],
)
def test_what_is_not_followed_is_named(change, words):
    net = ring()
    pp.set_user_pf_options(net, numba=False, delta_q=0)
    assert not noticed(net, words) and not noticed(net, "user_pf_options")
    change(net)
    assert noticed(net, words)
