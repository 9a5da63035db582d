"""What only large grids take, on small feeders with the thresholds lowered, against enumeration."""

import itertools
from dataclasses import replace
from math import inf

import feeders
import loky
import numpy as np
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.rounding.trajectories import dynamic_programming, linked
from pyomo_imbd.rounding.trajectories.dynamic_programming import PositionGraph, TrajectorySpace
from pyomo_imbd.studies.schedule import horizon, search, workers
from pyomo_imbd.studies.schedule.periods import SharedModel
from pyomo_imbd.workers import executors

NETWORKS = feeders.periods_of(1, 4)


def calls_of(monkeypatch, owner, name):
    """The arguments of each later call, to show that a branch was taken."""
    calls, function = [], getattr(owner, name)

    def recorded(*arguments):
        calls.append(arguments)
        return function(*arguments)

    monkeypatch.setattr(owner, name, recorded)
    return calls


def excess(plan, networks, cap):
    """Over the exact optimum. The feeder's own power flow confirms the losses at the settings."""
    assert plan.status == "solved" and plan.operations.max() <= cap
    devices, lost = networks[0].devices, 0.0
    for network, result in zip(networks, plan.results, strict=True):
        at = [
            abs(np.subtract(d.settings.values, result.state.setting(d))).argmin() for d in devices
        ]
        lost += feeders.losses(network)[tuple(at)]
    assert plan.losses_mwh == approx(lost, rel=1e-5)
    return lost / feeders.optimum(networks, [cap] * len(devices)) - 1


@pytest.fixture
def large(monkeypatch):
    """Too many combinations to enumerate, and too many variables for more than a few solves."""
    monkeypatch.setattr(search, "_MOST_COMBINATIONS", 0)
    monkeypatch.setattr(search, "_EFFORT", 1)


@pytest.mark.slow
def test_admm_comes_near_and_a_gap_adds_block_coordinate_descent(large, monkeypatch):
    runs = calls_of(monkeypatch, search, "admm")
    blocks = calls_of(monkeypatch, search.ScheduleSearch, "_cutting_planes")
    assert excess(imbd.schedule(NETWORKS, max_operations=3), NETWORKS, 3) < 0.02
    assert len(runs) == 1 and not blocks
    assert excess(imbd.schedule(NETWORKS, max_operations=3, gap=1e-6), NETWORKS, 3) < 1e-4
    assert blocks


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_admm_finds_a_schedule_at_the_least_cap_that_has_one(large, seed):
    """It is a heuristic: with no search after it, the losses can be some percent too high."""
    networks = feeders.periods_of(seed, 4)
    cap = next(cap for cap in range(9) if feeders.optimum(networks, [cap] * 3) < inf)
    assert cap > 0 and excess(imbd.schedule(networks, max_operations=cap), networks, cap) < 0.03
    assert imbd.schedule(networks, max_operations=cap - 1).status == "infeasible"


def test_under_a_time_limit_the_cases_own_settings_are_there_to_fall_back_on(large):
    def interrupt(step):
        if step.stage == "rounding":
            raise KeyboardInterrupt

    networks = feeders.periods_of(3, 3, band=(0.9, 1.04))
    plan = imbd.schedule(networks, time_limit=1e4, callback=interrupt, on_interrupt="return")
    assert (plan.status, plan.stopped, plan.operations.sum()) == ("solved", "interrupt", 0)
    assert plan.losses_mwh == approx(sum(map(feeders.losses, networks))[4, 0, 0], rel=1e-5)


@pytest.mark.slow
def test_a_joint_recursion_that_is_too_large_gives_way_to_smaller_blocks(monkeypatch):
    monkeypatch.setattr(dynamic_programming, "_MOST_MEMORY", 200)
    runs = calls_of(monkeypatch, search, "admm")
    blocks = calls_of(monkeypatch, search.ScheduleSearch, "_cutting_planes")
    assert excess(imbd.schedule(NETWORKS, max_operations=3), NETWORKS, 3) < 5e-3
    sizes = [len(devices) for _, devices in blocks]
    assert runs and sizes[0] == 3 and max(sizes[1:]) == 2


@pytest.mark.slow
def test_workers_start_unasked_only_with_enough_work_and_cores(monkeypatch):
    pools, networks = calls_of(monkeypatch, executors, "new_pool"), NETWORKS[:2]
    monkeypatch.setattr(workers, "_UNASKED_WORKERS", 2)
    for least_work, cores, started in [(13, 2, 0), (12, 1, 0), (12, 2, 2)]:
        monkeypatch.setattr(workers, "_LEAST_WORK", least_work)
        monkeypatch.setattr(loky, "cpu_count", lambda cores=cores: cores)
        assert excess(imbd.schedule(networks, max_operations=3), networks, 3) < 1e-3
        assert len(pools) == started


@pytest.mark.slow
@pytest.mark.parametrize(("recent", "models"), [(2, 2), (1, 3)])
def test_a_period_shares_only_a_recent_model(monkeypatch, recent, models):
    monkeypatch.setattr(horizon, "_RECENT_MODELS", recent)
    built = calls_of(monkeypatch, SharedModel, "relax")
    first, second, _, last = NETWORKS
    second = second.replace(branches=[replace(b, r=0.8 * b.r) for b in second.branches])
    networks = [first, second, last]
    assert excess(imbd.schedule(networks, max_operations=3), networks, 3) < 1e-3
    assert len(built) == models


@pytest.mark.slow
def test_a_large_linked_model_comes_near_in_its_few_trials(monkeypatch):
    monkeypatch.setattr(linked, "_EFFORT", 1)
    m = feeders.on_blocks(NETWORKS)
    imbd.limit_operations(m.hour, 3)
    assert imbd.solve(m).objective == approx(feeders.optimum(NETWORKS, [3] * 3), rel=0.02)


def within_cap(cap, start, count, periods):
    """Every trajectory over `count` positions that keeps the cap, with its operations."""
    every = np.array(list(itertools.product(range(count), repeat=periods)))
    operations = abs(np.diff(every, prepend=start)).sum(axis=1)
    return every[operations <= cap], operations[operations <= cap]


@pytest.mark.parametrize("most_work", [1, 50, 1e6])
def test_devices_in_batches_each_get_their_cheapest_trajectory(monkeypatch, most_work):
    monkeypatch.setattr(dynamic_programming, "_MOST_WORK", most_work)
    costs = np.random.default_rng(0).uniform(size=(4, 7, 4))
    space = TrajectorySpace([PositionGraph.of(range(4), [1], [3], True, inf)] * 7, 0.05)
    found = space.cheapest(4, lambda devices, _: costs[:, devices])
    every, operations = within_cap(3, 1, 4, 4)
    for device in range(7):
        totals = costs[range(4), device, every].sum(axis=1) + 0.05 * operations
        assert list(found[:, device]) == list(every[totals.argmin()])


@pytest.mark.parametrize("seed", range(5))
def test_the_joint_recursion_is_exact_or_declines(monkeypatch, seed):
    costs, caps = np.random.default_rng(seed).uniform(size=(4, 3, 3)), (2, 3)
    space = TrajectorySpace([PositionGraph.of(range(3), [1], [c], True, inf) for c in caps], 0.05)
    (ones, one_moves), (others, other_moves) = (within_cap(cap, 1, 3, 4) for cap in caps)
    totals = costs[range(4), ones[:, None], others].sum(axis=2)
    totals += 0.05 * (one_moves[:, None] + other_moves)
    found = space.cheapest_together([0, 1], costs)
    assert costs[(range(4), *found.T)].sum() + space.operations_cost(found) == approx(totals.min())
    monkeypatch.setattr(dynamic_programming, "_MOST_WORK", 10)
    assert space.cheapest_together([0, 1], costs) is None


@pytest.mark.parametrize(
    ("max_step", "offered"), [(inf, [0, 5, 7, 10, 15, 20]), (1, [5, 6, 7, 8, 9])]
)
def test_a_fine_device_offers_a_sample_of_settings_that_it_can_reach(
    monkeypatch, max_step, offered
):
    monkeypatch.setattr(dynamic_programming, "_MOST_POSITIONS", 5)
    graph = PositionGraph.of(range(21), [7], [inf], True, max_step)
    assert list(graph.indices) == offered
    found = TrajectorySpace([graph], 0.0).cheapest(3, lambda _, at: np.tile(-at, (3, 1, 1)))
    assert list(graph.indices[found[:, 0]]) == [
        min(7 + k * max_step, offered[-1]) for k in (1, 2, 3)
    ]
