"""`limit_operations`, on models whose periods their user has linked."""

import itertools
import pickle

import feeders
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_imbd as imbd

WANTED = [0.2, 2.9, 3.2, 0.1, 1.8]


def tracking(domain=None):
    """A variable that would follow `WANTED`, from 0."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), domain=domain or pyo.Reals, bounds=(0, 3))
    if domain is None:
        imbd.discrete(m.x, [0, 1, 2, 3], prior=0)
    m.miss = pyo.Objective(expr=sum((m.x[t] - wanted) ** 2 for t, wanted in enumerate(WANTED)))
    return m


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("imbd").solve(m))
    return np.array([x.value for x in m.x.values()])


def least_miss(is_allowed):
    paths = map(np.array, itertools.product(range(4), repeat=5))
    return min(((path - WANTED) ** 2).sum() for path in paths if is_allowed(path))


def steps(path):
    return abs(np.diff(path, prepend=0))


@pytest.mark.slow
def test_each_new_limit_replaces_the_last_and_is_met_at_the_least_cost():
    m = tracking()
    for cap in (0, 6, 3):
        imbd.limit_operations(m.x, cap)
        assert steps(solved(m)).sum() <= cap
        assert m.miss() == approx(least_miss(lambda path, cap=cap: steps(path).sum() <= cap))
    assert len(list(m.component_data_objects(pyo.Var))) == 5


def test_changes_and_their_length_are_capped_on_a_copy_with_integers():
    m = tracking(pyo.Integers)
    imbd.limit_operations(m.x, 2, max_step=2, start=0, by_steps=False)
    m = pickle.loads(pickle.dumps(m.clone()))
    solved(m)
    best = least_miss(lambda path: np.count_nonzero(steps(path)) <= 2 and steps(path).max() <= 2)
    assert m.miss() == approx(best)


def test_fixed_periods_and_periods_that_are_tied_count():
    m = tracking()
    m.x[2].fix(1)
    m.cycle = pyo.Constraint(expr=m.x[4] == m.x[0])
    imbd.limit_operations(m.x, 3)
    path = solved(m)
    assert steps(path).sum() <= 3 and path[0] == path[4]
    assert m.miss() == approx(
        least_miss(lambda p: steps(p).sum() <= 3 and p[2] == 1 and p[0] == p[4])
    )
    imbd.limit_operations(m.x, 0)
    outcome = imbd.Homotopy(m).solve()
    assert outcome.status == "infeasible" and "more operations" in outcome.message


@pytest.mark.slow
def test_a_grids_blocks_come_near_the_exact_schedule():
    networks = feeders.periods_of(0, 4)
    m = feeders.on_blocks(networks)
    imbd.limit_operations(m.hour, 2)
    results = imbd.solve(m)
    assert results.objective == approx(feeders.optimum(networks, [2] * 3), rel=5e-3)
    ratios = [block.tap[0, 1, "1"].value for block in m.hour.values()]
    assert abs(np.diff(ratios, prepend=1)).sum() == approx(2 * 0.0125)
    imbd.limit_operations(m.hour, 0)
    assert "limit on operations" in imbd.result_of(m).message
    results = imbd.solve(m)
    assert results.status == "infeasible" and "limits on operations" in results.message


def test_what_cannot_be_counted_is_refused():
    m, other = tracking(), tracking()
    m.free, m.parts = pyo.Var([0, 1]), pyo.Block([0, 1])
    for periods, cap, message in [
        (m.free, 1, "is continuous"),
        (m.x[0], 1, "for each period"),
        ([], 1, "one or more"),
        (m.x, -1, "max_operations"),
        (m.parts, 1, "build_model"),
        ([m.x[0], other.x[1]], 1, "model"),
    ]:
        with pytest.raises(imbd.InputError, match=message):
            imbd.limit_operations(periods, cap)
