"""The default rounding against enumeration of every setting."""

from dataclasses import replace
from unittest.mock import patch

import pytest
from random_networks import cheapest_by_enumeration, coarse

import pyomo_imbd as imbd
from pyomo_imbd.rounding import tuning

ROUND_AND_RESOLVE = {"rounding": "nearest", "no_stage2": True}


def assert_near_the_best(network):
    """By branch and bound, as so small a network is solved, and by the search of a large one."""
    cheapest, branched = cheapest_by_enumeration(network), imbd.solve(network)
    with patch.object(tuning, "SMALL_VARIABLES", 0):
        searched = imbd.solve(network)
    for result in (branched, searched):
        assert result.status == "solved", result.message
        assert result.objective == pytest.approx(cheapest, rel=1e-4)
    assert 10 < (searched.path.stage == "search").sum() != (branched.path.stage == "search").sum()
    return branched


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 10])
def test_it_finds_the_best_where_the_nearest_settings_are_dear(seed):
    network = coarse(seed)
    best = assert_near_the_best(network)
    assert imbd.solve(network, **ROUND_AND_RESOLVE).objective > 1.01 * best.objective


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 11])
def test_it_finds_the_best_where_the_nearest_settings_are_infeasible(seed):
    network = coarse(seed)
    assert_near_the_best(network)
    plain = imbd.solve(network, **ROUND_AND_RESOLVE)
    assert (plain.status, plain.objective) == ("failed", None)
    assert "relaxed problem is feasible" in plain.message


@pytest.mark.slow
def test_max_moves_chooses_the_devices_that_are_worth_most():
    network = coarse(10)
    result = imbd.solve(network, max_moves=1)
    assert result.adjusted == 1
    assert result.objective == pytest.approx(cheapest_by_enumeration(network, 1), rel=1e-3)


def test_a_strategy_of_the_user_decides_the_settings():
    def highest(relaxation):
        return [values[-1] for values in relaxation.available]

    network = coarse(0)
    network = network.replace(branches=[replace(b, rating=9.0) for b in network.branches])
    network = network.replace(buses=[replace(bus, vmin=0.7, vmax=1.3) for bus in network.buses])
    result = imbd.solve(network, rounding=highest)
    assert result.status == "solved", result.message
    assert all(result.state.setting(d) == d.settings.values[-1] for d in network.devices)
