import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Network
from pyomo_imbd.network import Band, Bank
from pyomo_imbd.network.criteria import Criteria, VoltageRule
from pyomo_imbd.network.outages import Analysis, every_single_outage
from pyomo_imbd.workers import screening

COLUMNS = [
    "contingency",
    "kind",
    "element",
    "name",
    "base_kv",
    "area",
    "before",
    "after",
    "limit",
    "percent",
    "new",
]
WEAK, SPUR = "line 1-2 circuit a", "line 3-4 circuit 1"


def two_areas():
    """The spur is overloaded whatever happens, and circuit a is so that an outage adds to it."""
    places = [(138, 1, "NORTH"), (138, 1, "MILL"), (240, 2, "SOUTH"), (25, 2, "TOWN")]
    buses = [
        Bus(k, 0.95, 1.05, k == 1, base_kv=kv, area=area, zone=10 * k, name=name)
        for k, (kv, area, name) in enumerate(places, 1)
    ]
    branches = [
        Branch(1, 2, 0.01, 0.2, rating=0.3, id="a", current_limited=True),
        Branch(1, 2, 0.01, 0.2, rating=0.6, id="b", name="OLD ROAD"),
        Branch(1, 3, 0.001, 0.01, rating=0.5, emergency_rating=2.0, id="a"),
        Branch(1, 3, 0.001, 0.01, rating=0.5, id="b"),
        Branch(3, 4, 0.01, 0.05, rating=0.2),
    ]
    loads = [Load(2, 0.8, 0.25), Load(3, 0.3), Load(4, 0.4)]
    return Network(buses, branches, [Generator(1, 0, 5, voltage_set_point=1.0)], loads)


def broken_by(network, label, **criteria):
    state = imbd.power_flow(network).state
    analysis = Analysis(network, state, scheduled=True, criteria=Criteria(**criteria))
    (contingency,) = [each for each in every_single_outage(network) if each.label == label]
    return {tuple(limit) for limit, _ in analysis.after(contingency).broken()}


def test_each_row_is_the_power_flow_without_that_element():
    network = two_areas()
    result = imbd.power_flow(network, contingencies=network.branches[:4])
    found = result.outage_violations
    assert list(found.columns) == COLUMNS
    for lost in network.branches[:4]:
        rows = found[found["contingency"] == lost.label].set_index("element")
        rest = imbd.power_flow(network.remove(lost))
        loadings = [each.branches["loading_percent"] for each in (result, rest)]
        expected = {}
        for branch in network.remove(lost).branches:
            before, after = (each[branch.key] * branch.rating for each in loadings)
            if after > (limit := 100 * (branch.emergency_rating or branch.rating)):
                expected[branch.label] = [before, after, limit, 100 * after / limit, before < limit]
        for bus, vm in rest.buses["vm"][rest.buses["vm"] < 0.95].items():
            expected[f"bus {bus}"] = [result.buses["vm"][bus], vm, 0.95, vm / 0.0095, True]
        assert set(rows.index) == set(expected)
        for element, values in expected.items():
            assert rows.loc[element, COLUMNS[6:]].tolist() == approx(values, rel=1e-4)
    assert found["new"].is_monotonic_decreasing
    assert found.iloc[0, :6].tolist() == [
        WEAK,
        "overload",
        "line 1-2 circuit b",
        "OLD ROAD",
        138,
        1,
    ]
    assert set(found[found["element"] == SPUR]["name"]) == {"SOUTH - TOWN"}
    assert "Worse" in str(result) and "(OLD ROAD), from 7" in str(result)


def test_the_intact_grid_has_the_same_columns_and_limits_come_before_bands():
    network = two_areas()
    band = Band(1.2, 1.3, bus=2)
    network = network.add(imbd.SwitchedShunt(2, Bank(((1, 0.1),), band=band)))
    result = imbd.power_flow(network)
    found = result.violations
    assert list(found.columns) == ["kind", "element", "amount", "unit", *COLUMNS[3:]]
    assert found["element"].tolist() == [SPUR, WEAK, "bus 2"]
    assert found["limit"].tolist() == approx([20, 30, 1.2])
    assert found["percent"][1] == approx(result.branches["loading_percent"][1, 2, "a"])
    assert found["after"][2] == approx(result.buses["vm"][2])


def test_criteria_choose_what_counts():
    network, other = two_areas(), "line 1-2 circuit b"
    low, weak, spur = ("low voltage", 1), ("thermal", 0), ("thermal", 4)
    assert broken_by(network, other) == {low, weak, spur}
    assert broken_by(network, other, new_only=True) == {low, weak}
    assert broken_by(network, other, new_only=True, loading_margin=2.0) == {low}
    assert broken_by(network, other, buses=(3, 4), branches=((3, 4, "1"),)) == {spur}
    assert broken_by(network, other, ratings=(((1, 2, "a"), 1.0),)) == {low, spur}
    rules = {"voltages": (VoltageRule(0.9, 1.1),), "changes": (VoltageRule(0.02, np.inf),)}
    assert broken_by(network, other, **rules) == {("voltage drop", 1), weak, spur}


def test_the_table_is_saved_and_loaded(tmp_path):
    result = imbd.power_flow(two_areas(), contingencies="all", out=tmp_path)
    loaded = imbd.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.outage_violations, result.outage_violations)
    saved = pd.read_csv(tmp_path / "outage_violations.csv")
    assert saved["after"].tolist() == approx(result.outage_violations["after"].tolist())
    assert str(loaded) == str(result)
    assert list(imbd.power_flow(two_areas()).outage_violations.columns) == COLUMNS


def test_too_many_repeats_of_the_intact_grid_are_counted_and_not_listed(monkeypatch):
    whole = imbd.power_flow(two_areas(), contingencies="all")
    monkeypatch.setattr(screening, "MOST_REPEATED", 3)
    short = imbd.power_flow(two_areas(), contingencies="all")
    pd.testing.assert_frame_equal(short.contingencies, whole.contingencies)
    rows = short.outage_violations
    assert SPUR not in set(rows["element"]) and WEAK in set(rows["element"])
    assert any("leaves out" in notice for notice in short.notices)
    assert not any("leaves out" in notice for notice in whole.notices)


@pytest.mark.parametrize("rating", [0.6, 2.0])
def test_compare_has_the_values_of_what_came(rating):
    network = two_areas()
    first = imbd.power_flow(network.change(network.branches[1], rating=3.0), contingencies=[WEAK])
    second = imbd.power_flow(
        network.change(network.branches[1], rating=rating), contingencies=[WEAK]
    )
    came = imbd.compare(first, second).outage_violations
    expected = second.outage_violations.query("element == 'line 1-2 circuit b'")
    assert len(came) == (rating < 1) and came["after"].tolist() == expected["after"].tolist()
