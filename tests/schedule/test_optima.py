"""Schedules of small feeders, against enumeration and dynamic programming."""

import itertools
from dataclasses import replace
from math import inf

import feeders
import numpy as np
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.rounding.trajectories.dynamic_programming import PositionGraph, TrajectorySpace
from pyomo_imbd.studies.schedule import search


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "shape"), [(0, {}), (4, {"regulator": True, "banks": 1, "positions": 5})]
)
def test_the_optimum_is_found_at_every_cap_that_has_one(seed, shape):
    networks = feeders.periods_of(seed, 4, **shape)
    free, exact = feeders.optimum(networks, [inf] * 3), []
    while not exact or exact[-1] > free:
        cap = len(exact)
        exact.append(feeders.optimum(networks, [cap] * 3))
        plan = imbd.schedule(networks, max_operations=cap)
        if exact[-1] == inf:
            assert plan.status == "infeasible" and "the cap is to blame" in plan.message
        else:
            assert plan.status == "solved" and plan.operations.max() <= cap
            assert plan.losses_mwh == approx(exact[-1], rel=1e-3)
    assert exact[0] == inf and len(exact) > 2


@pytest.mark.slow
def test_steps_prices_durations_and_a_devices_own_cap_all_count():
    network = feeders.feeder(2)
    bank, other = network.switched_shunts
    banks = [replace(bank, bank=replace(bank.bank, max_operations=1)), other]
    network = network.replace(switched_shunts=banks)
    periods = zip([0.3, 0.7, 1.0, 0.4], [6, 0.5, 2, 4], strict=True)
    networks = [feeders.scaled(network, factor, interval_hours=h) for factor, h in periods]
    rules = {"max_step": 1, "move_cost": 0.002}
    plan = imbd.schedule(networks, max_operations=3, objective="losses", **rules)
    exact = feeders.optimum(networks, [3, 1, 3], **rules)
    assert exact > 1.003 * feeders.optimum(networks, [3, 3, 3], move_cost=0.002)
    assert plan.objective == approx(exact, rel=1e-4)
    assert plan.objective == approx(plan.losses_mwh + 0.002 * plan.operations.sum())


@pytest.mark.slow
def test_with_no_other_search_it_still_beats_every_single_change(monkeypatch):
    monkeypatch.setattr(search, "_MOST_COMBINATIONS", 0)
    monkeypatch.setattr(search.ScheduleSearch, "_descend", lambda *_: None)
    monkeypatch.setattr(search.ScheduleSearch, "_blocks", lambda _: ())
    networks = feeders.periods_of(3, 3, band=(0.9, 1.04))
    table = sum(map(feeders.losses, networks))
    best = min(table[:, 0, 0].min(), table[4, :, 0].min(), table[4, 0, :].min())
    assert best < table[4, 0, 0] < inf
    assert imbd.schedule(networks, max_operations=4).losses_mwh == approx(best, rel=1e-5)


@pytest.mark.slow
def test_the_search_for_many_devices_comes_near(monkeypatch):
    monkeypatch.setattr(search, "_MOST_COMBINATIONS", 0)
    monkeypatch.setattr(search.ScheduleSearch, "_blocks", lambda _: ())
    networks = feeders.periods_of(1, 4)
    plan = imbd.schedule(networks, max_operations=3)
    assert plan.losses_mwh == approx(feeders.optimum(networks, [3] * 3), rel=5e-3)


@pytest.mark.parametrize("seed", range(20))
def test_a_devices_cheapest_trajectory_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    starts, caps = random.integers(1, 3, 2).tolist(), random.integers(1, 5, 2).tolist()
    by_steps, max_step, price = seed % 2 == 0, [1, 2, inf][seed % 3], 0.05
    costs = random.uniform(size=(4, 4))

    def total(path):
        steps = [abs(np.diff([start, *path])) for start in starts]
        counts = np.sum(steps if by_steps else np.sign(steps), axis=1)
        is_allowed = (counts <= caps).all() and np.max(steps) <= max_step
        return costs[range(4), path].sum() + price * counts.sum() if is_allowed else inf

    graph = PositionGraph.of(range(4), starts, caps, by_steps, max_step)
    positions = TrajectorySpace([graph], price).cheapest(
        4, lambda *_: costs[:, None, graph.indices]
    )
    best = min(map(total, itertools.product(range(4), repeat=4)))
    assert total(graph.indices[positions[:, 0]]) == approx(best)
