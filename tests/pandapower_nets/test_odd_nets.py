"""Small nets with one oddity each. The values are from `runopp`, or `runpp` at every setting."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.network import Band

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:invalid value:RuntimeWarning"
)

LINE = "149-AL1/24-ST1A 110.0"
TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0}
RATIO = {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}


@pytest.fixture(scope="module")
def empty():
    return pp.create_empty_network()


@pytest.fixture
def net(empty):
    net = deepcopy(empty)
    pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    return net


def substation(net, **changes):
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    data = TAP | RATIO | changes
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 12, 14, 0.07, **data)
    pp.create_line(net, 1, 2, 6, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 2, 9, 4)
    return net


def chain(net):
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_lines(net, [0, 1], [1, 2], 20, LINE)
    pp.create_load(net, 1, 30, 8)
    return net


def three_winding(net, **tap):
    pp.create_buses(net, 2, [20, 10], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_loads(net, [1, 2], [15, 8], [5, 3])
    data = 110, 20, 10, 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1
    tap = TAP | {"tap_pos": -3, "tap_at_star_point": True} | tap
    pp.create_transformer3w_from_parameters(net, 0, 1, 2, *data, **tap)
    return net


def noticed(case, words):
    return any(words in notice for notice in case.notices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"shift_degree": 150}, {}),
        ({}, {"voltage": (0.95, 1.05)}),
        ({"tap_changer_type": None, "tap_pos": 3, "shift_degree": 150}, {}),  # As SimBench's.
    ],
)
def test_a_substation_s_optimum(net, changes, options, tmp_path):
    result = imbd.solve(substation(net, **changes), out=tmp_path, **options)
    assert (result.objective, result.buses.vm[0]) == approx((462.543, 1), abs=1e-3)
    assert noticed(result, "tap_changer_type") == ("tap_changer_type" in changes)
    assert result.network.devices[0].prior == 1
    again = pp.from_json(str(tmp_path / "solved.json"))
    assert (again.trafo.tap_pos[0], again.trafo.tap_changer_type[0]) == (-4, "Ratio")


@pytest.mark.parametrize("column", ["tap_side", "tap_neutral", "tap_step_percent", "tap_m"])
def test_no_tap_changer_is_dropped_in_silence(net, column):
    trafo = substation(net).trafo
    trafo[[name for name in trafo if name.startswith(column)]] = np.nan
    network = imbd.read(net)
    assert not network.devices and noticed(network, column)


def test_a_shunt_s_losses_go_with_its_steps(net):
    pp.create_shunt(substation(net), 2, -1, p_mw=0.05, step=0, max_step=5)
    result = imbd.solve(net)
    # The difference is the iron loss, which does not follow the tap here.
    assert result.objective == approx(462.589, abs=0.05) and result.state.shunt[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_a_lossy_shunt_that_is_worth_its_losses(net, formulation):
    pp.create_shunt(chain(net), 1, -3, p_mw=0.005, step=5, max_step=5)
    result, drawn = imbd.solve(net, formulation=formulation), []
    for step in range(6):
        net.shunt["step"] = step
        pp.runpp(net, numba=False)
        drawn.append(net.res_ext_grid.p_mw[0])
    assert 0 < np.argmin(drawn) < 5 and result.objective == approx(50 * min(drawn), abs=1e-3)
    assert imbd.power_flow(net).generators.p_mw.iloc[0] == approx(drawn[-1])


def test_the_grid_keeps_its_angle(net):
    chain(net).ext_grid["va_degree"] = 30.0
    result = imbd.solve(net)
    pp.runpp(net, numba=False)
    assert result.buses.va_deg.tolist() == approx(net.res_bus.va_degree.tolist(), abs=1e-4)


def test_controllers_give_bands(net):
    pp.create_shunt(substation(net), 2, -1, max_step=5)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.control.DiscreteShuntController(net, 0, 1.0, tol=0.25)
    bands = [device.settings.band for device in imbd.read(net).devices]
    assert bands == [Band(0.99, 1.01, "voltage", 1), Band(0.75, 1.25, "voltage", 2)]


def test_a_generator_with_no_limits_or_cost_keeps_its_schedule(net):
    pp.create_gen(chain(net), 2, 10, vm_pu=1.01)
    result = imbd.solve(net)
    assert result.generators.p_mw.iloc[1] == approx(10) and noticed(result, "max_p_mw")
    assert [unit.voltage_set_point for unit in result.network.generators] == [1, 1.01]


def test_an_idle_dc_line_runs_backward(net):
    pp.create_buses(chain(net), 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line(net, 3, 4, 5, LINE)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 4), "ext_grid", 20)
    pp.create_load(net, 3, 40)
    reach = {
        f"{end}_q_{side}_mvar": q for end, q in (("min", -9), ("max", 9)) for side in ("from", "to")
    }
    pp.create_dcline(net, 2, 3, 0, 5, 0, 1, 1, max_p_mw=20, **reach)
    result = imbd.solve(net)
    (link,) = result.network.dc_lines
    assert (link.from_bus, result.state.dc_p[0]) == (3, approx(20))
    assert noticed(result, "p_mw of 0")
    # `runopp` finds 1695.10, by giving a line that runs backward a loss of -0.95 MW.
    assert result.objective == approx(1695.10 + 50 * 1.0 + 20 * 0.95, abs=0.1)


def test_voltage_dependent_loads(net, tmp_path):
    chain(net).ext_grid["vm_pu"] = 1.06
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    constant = deepcopy(net)
    pp.set_user_pf_options(constant, voltage_depend_loads=False)
    assert imbd.solve(constant).objective == approx(1513.885, abs=1e-3)
    pp.create_sgen(net, 1, 25)
    with pytest.warns(UserWarning, match="load0 shares bus 1 .* net load"):
        imbd.solve(net, out=tmp_path)


def test_a_star_point_tap_that_runpp_ignores_starts_at_neutral(net, tmp_path):
    result = imbd.solve(three_winding(net, **RATIO), fixed=True, out=tmp_path)
    assert result.buses.vm[1] == approx(0.9659, abs=1e-4) and noticed(result, "tap_step_degree")
    assert (tmp_path / "solved.json").exists()


def test_the_tables_are_saved_where_runpp_fails(net, tmp_path):
    three_winding(net, tap_changer_type="Ideal", tap_step_degree=2)
    with pytest.warns(UserWarning, match="power flow fails"):
        imbd.solve(net, fixed=True, out=tmp_path)
    assert imbd.load_result(tmp_path).status == "solved"


def test_a_loading_limit_of_zero_is_none(net):
    chain(net).line["max_loading_percent"] = [100.0, 0.0]
    assert imbd.solve(net).objective == approx(1515.684, abs=1e-3)


def test_a_converter_s_stand_in_for_no_rating_is_named(net):
    substation(net).trafo[["sn_mva", "max_loading_percent"]] = 99.999, 100.0
    assert noticed(imbd.read(net), "99.999")
    net.trafo["max_loading_percent"] = 0.0
    assert not noticed(imbd.read(net), "99.999")
