"""Schedules of small feeders, against enumeration and dynamic programming."""

from math import inf

import feeders
import pytest
from pytest import approx

import pyomo_imbd as imbd


def periods_of(seed, count=5, **shape):
    network = feeders.feeder(seed, **shape)
    return [feeders.scaled(network, factor) for factor in feeders.day(seed, count)]


@pytest.mark.parametrize("seed", [0, 1])
def test_the_optimum_is_found_at_every_cap_that_has_one(seed):
    networks = periods_of(seed)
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
