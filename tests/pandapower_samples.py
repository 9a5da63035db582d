"""Seeded small nets that use much of what `runpp` reads, and a comparison with its results."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandapower as pp
from pytest import approx

LINE = "149-AL1/24-ST1A 110.0"
OPTIONS = {
    "calculate_voltage_angles": [False, "auto"],
    "consider_line_temperature": [True],
    "distributed_slack": [True],
    "enforce_p_lims": [True],
    "neglect_open_switch_branches": [True],
    "switch_rx_ratio": [0.5],
    "trafo3w_losses": ["mv", "lv", "star"],
    "trafo_loading": ["power"],
    "trafo_model": ["pi"],
    "voltage_depend_loads": [False],
}
_empty = cache(pp.create_empty_network)


def grid(buses, *lines, sources=(0,)):
    """`lines` are (from, to, km, parallel)."""
    net = deepcopy(_empty())
    pp.create_buses(net, buses, 110.0)
    for bus in sources:
        pp.create_ext_grid(net, bus, 1.02)
    for start, end, km, parallel in lines:
        pp.create_line(net, start, end, km, LINE, parallel=parallel, max_loading_percent=100)
    return net


def ring():
    net = grid(3, (0, 1, 40, 1), (1, 2, 40, 1), (0, 2, 40, 1))
    pp.create_transformer(net, 2, pp.create_bus(net, 20), "40 MVA 110/20 kV")
    pp.create_load(net, 3, 25, 8)
    pp.create_load(net, 1, 30, 5)
    return net


def random_net(seed, options=OPTIONS):
    """A ring at 110 kV with a chord, and two substations that a cable and a coupler can join."""
    random = np.random.default_rng(seed)
    between, pick = random.uniform, lambda values: values[random.integers(len(values))]
    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3)]
    net = grid(5, *[(*pair, between(5, 40), pick([1, 2])) for pair in ends])
    net.sn_mva = pick([1.0, 100.0])
    net.ext_grid["va_degree"] = between(-5, 5)
    if random.random() < 0.4:
        pp.create_ext_grid(net, 2, 1.015, net.ext_grid.va_degree[0] - 1, slack_weight=2)
    for bus in 0, 3:
        limits = {"min_p_mw": 0, "max_p_mw": pick([15, 200])}
        pp.create_gen(net, bus, 20, 1.02, scaling=0.9, slack_weight=pick([0, 1.5]), **limits)
    pp.create_buses(net, 4, [20, 20, 20, 10])
    taps = {"tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5}
    taps |= {"tap_step_degree": 0, "tap_changer_type": "Ratio", "max_loading_percent": 100}
    pp.create_transformer_from_parameters(
        *(net, 1, 5, 25, pick([110, 115]), pick([20, 21]), 0.3, 12, 14, 0.2, 150),
        **taps | {"tap_side": pick(["hv", "lv"]), "tap_pos": pick(range(-3, 4))},
        df=pick([1, 0.9]),
    )
    pp.create_transformer3w_from_parameters(
        *(net, 4, 6, 8, pick([110, 115]), pick([20, 21]), 10.5, 40, 25, 15, 10, 11, 12),
        *(0.3, 0.31, 0.32, 30, 0.2, 150, 30),
        **taps | {"tap_side": pick(["hv", "mv", "lv"]), "tap_pos": pick(range(-3, 4))},
    )
    cable = pp.create_line(net, 5, 7, 8, "NA2XS2Y 1x185 RM/25 12/20 kV", max_loading_percent=100)
    pp.create_switch(net, 7, cable, "l", closed=pick([True, False]))
    pp.create_switch(net, 6, 7, "b", z_ohm=pick([0, 0.3]))
    pp.create_switch(net, 3, 5, "l", closed=pick([True, False]))
    for bus, most in {1: 60, 2: 60, 4: 60, 5: 18, 7: 15}.items():
        pp.create_load(net, bus, between(0.3, 1) * most, between(0, 0.3) * most)
    pp.create_load(net, 8, 6, 2, const_z_p_percent=40, const_i_q_percent=30)
    pp.create_sgen(net, 5, 6, 1, min_p_mw=0, max_p_mw=4)
    pp.create_shunt(net, 2, -3, 0.01, step=2, max_step=4)
    net.line["temperature_degree_celsius"] = between(20, 80, len(net.line))
    net.line["alpha"] = 0.0039
    chosen = {name: pick(values) for name, values in options.items() if random.random() < 0.3}
    pp.set_user_pf_options(net, **chosen)
    return net


def runpp(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=30, **options)


def assert_agrees(result, net, within=1e-6):
    """With the result tables of `net`."""
    theirs = net.res_bus.dropna()
    ours = result.buses.loc[theirs.index]
    assert ours.vm.to_numpy() == approx(theirs.vm_pu.to_numpy(), abs=within)
    turned = (ours.va_deg - theirs.va_degree + 180) % 360 - 180
    assert turned.to_numpy() == approx(0, abs=100 * within)


def by_id(table, column):
    return table.reset_index().groupby("id")[column].max()
