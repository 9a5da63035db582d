import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_results import as_stored, infeasible, solution, solved, strict_json, two_buses
from pytest import approx

from pyomo_imbd import network as grid
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.summary import network_facts, of_network

ELEMENT_TABLES = ["buses", "generators", "branches", "devices", "dc_lines"]


def test_headline_figures():
    result = solved()
    assert result.objective == approx(1110)
    assert result.relaxed_objective == approx(1100)
    assert (result.adjusted, result.percent_adjusted) == (1, 50)
    assert (result.iterations, result.interval_hours) == (35, 0.25)
    assert result.max_violation < 1e-12
    assert result.losses_mw == approx(5)
    figures = result.to_dict()
    assert figures.pop("violations") == [] and result.violations.empty
    for key, value in figures.items():
        assert getattr(result, key) == value


def test_violation_is_recomputed_from_the_network():
    state = replace(solution().state, pg=np.array([1.13]))
    assert solved(state=state).max_violation == approx(0.03)


def test_tables_are_in_the_users_units():
    result = solved()
    assert list(result.buses.index) == [70, 3]
    bus = result.buses.loc[3, ["va_deg", "load_mw", "load_mvar", "price", "reactive_price"]]
    assert list(bus) == approx([30, 50, 15, 24, 0.1])
    assert list(result.buses["at_limit"]) == [True, False]
    assert list(result.generators.loc[(70, "NA"), ["p_mw", "cost"]]) == approx([55, 1110])
    branch = result.branches.loc[70, 3, "01"]
    assert list(branch[["p_from_mw", "p_to_mw", "loss_mw"]]) == approx([55, -50, 5])
    assert (branch["loading_percent"], branch["at_limit"]) == (approx(100), True)
    assert list(result.path["iterations"]) == [7, 20, 5, 3]


def test_a_current_limit_scales_with_voltage():
    branch = replace(two_buses().branches[0], current_limited=True)
    row = solved(two_buses(branches=[branch])).branches.iloc[0]
    assert (row["loading_percent"], row["at_limit"]) == (approx(100 / 1.045), False)


def test_devices_give_prior_relaxed_and_final_settings():
    tap, shunt = (row for _, row in solved().devices.iterrows())
    assert list(tap[["prior", "relaxed", "final", "position"]]) == approx([1, 0.96, 0.95, 1])
    assert list(shunt[["prior", "final", "high"]]) == approx([14.5, 15, 20])
    assert (shunt["blocks"], shunt["position"], shunt["unit"]) == ("1 1", 2, "Mvar")
    assert (tap["moved"], shunt["moved"]) == (True, False)


def test_a_device_held_between_positions_has_not_moved_and_has_no_position():
    result = as_stored(two_buses())
    assert result.adjusted == 0
    assert pd.isna(result.devices["position"].iloc[1])


def test_dc_lines_lose_power_and_star_points_are_not_buses():
    network = grid.Network(
        [grid.Bus(1), grid.Bus(2), grid.Bus(3, star=True)],
        dc_lines=[grid.DcLine(1, 2, p=0.5, q_to=0.1, loss_fixed=0.01, loss_share=0.1)],
    )
    result = as_stored(network)
    assert list(result.buses.index) == [1, 2]
    link = result.dc_lines.loc[(1, 2, "1"), ["p_from_mw", "p_to_mw", "q_to_mvar", "loss_mw"]]
    assert list(link) == approx([50, -44, -10, 6])
    assert result.percent_adjusted == 0
    assert "no device is free" in str(result)


@pytest.mark.parametrize("result", [infeasible(), solved(status="failed", state=None, path=())])
def test_a_failure_is_never_shown_as_a_solution(result):
    assert result.objective is result.adjusted is result.percent_adjusted is None
    for name in ELEMENT_TABLES:
        table = getattr(result, name)
        assert table.empty
        assert list(table.columns) == list(getattr(solved(), name).columns)
    for text in (str(result), result._repr_html_()):
        assert "no solution found" in text
        assert "per hour" not in text


def test_json_is_strict_whatever_the_solver_left():
    state = replace(solution().state, vm=np.array([math.nan, 1.0]))
    finding = Finding("overload", "bus 3", np.float64("inf"), "MW")
    with np.errstate(invalid="ignore"):
        content = solved(status="failed", state=state, diagnosis=[finding]).to_dict()
    content = strict_json(json.dumps(content))
    assert content["max_violation"] is None
    assert content["diagnosis"] == [
        {"kind": "overload", "element": "bus 3", "amount": None, "unit": "MW"}
    ]


def test_the_summary_says_what_an_engineer_asks_first():
    text = str(solved())
    for fact in (
        "1,110.00 per hour, 277.50 per interval of 15 minutes",
        "a gap of 0.909 %",
        "5.0 MW of losses",
        "1 of 2 devices: 1 tap changer",
        "1.0000 (bus 3) to 1.0450 (bus 70)",
        "1 rating: transformer 70-3 circuit 01",
        "1 upper voltage limit: bus 70",
    ):
        assert fact in text
    assert "bus 3: missing power, 12.5 MW" in str(infeasible())


def test_names_stay_text_in_html_and_on_a_terminal():
    network = two_buses(notices=["<script>alert(1)</script>"])
    for page in (solved(network)._repr_html_(), of_network(network).html()):
        assert "&lt;i&gt;pair" in page
        assert "&lt;script&gt;" in page
        assert "<script>" not in page
    assert "\x1b" not in str(solved(two_buses(name="\x1b[2J")))


def test_network_facts():
    facts = network_facts(two_buses())
    assert (facts["buses"], facts["tap_changers"], facts["switched_shunts"]) == (2, 1, 1)
    assert (facts["load_mw"], facts["load_mvar"]) == approx((50, 15))
    assert facts["stored_mismatch_mva"] == approx(math.hypot(50, 0.5))
    assert facts["stored_mismatch_at"] == "bus 3"


def test_a_result_can_be_sent_to_another_process():
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(solved())).buses, solved().buses)
