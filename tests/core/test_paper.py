"""The paper's own cases. These are the slow tests."""

import random
from dataclasses import replace

import numpy as np
import pytest
from go_checker import checked_cost

import pyomo_imbd as imbd
from pyomo_imbd.opf.transfer import state_at
from pyomo_imbd.subproblems.solver import SubproblemSolver


@pytest.mark.slow
def test_a_star_is_solved_within_our_own_limit(shared, tmp_path):
    """The paper's cost is 535,700."""
    case = shared / "cases/paper/AStar"
    assert checked_cost(shared, case, imbd.solve(case), tmp_path) <= 532_700


@pytest.mark.slow
def test_the_published_method_solves_a_star_as_the_paper_does(shared, tmp_path):
    case = shared / "cases/paper/AStar"
    result = imbd.solve(case, paper=True)
    assert checked_cost(shared, case, result, tmp_path) <= 535_700
    assert result.percent_adjusted == pytest.approx(25.6, abs=5)


@pytest.mark.slow
def test_a_dive_on_e_costs_less_than_round_and_resolve(shared, tmp_path):
    """`tools/peer.py` ends at 97,732."""
    case = shared / "cases/paper/E"
    assert checked_cost(shared, case, imbd.solve(case), tmp_path) <= 97_729


@pytest.mark.slow
def test_a_is_solved_with_its_tap_priors_scrambled(shared, tmp_path):
    case, rng = shared / "cases/paper/A", random.Random(0)
    network = imbd.read(case)
    branches = list(network.branches)
    for tap in (device for device in network.devices if device.kind == "tap"):
        branches[tap.index] = replace(tap.element, ratio=rng.choice(tap.settings.values))
    result = imbd.solve(network.replace(branches=branches), gap=0.015)
    assert checked_cost(shared, case, result, tmp_path) <= 537_700


@pytest.mark.slow
def test_at_nu1_of_one_the_grid_is_as_good_as_shorted(shared, monkeypatch):
    network = imbd.read(shared / "cases/paper/B")
    m, solve, points = imbd.build_model(network), SubproblemSolver.solve, []

    def recording(*args, **options):
        solved = solve(*args, **options)
        points.append(solved.point)
        return solved

    monkeypatch.setattr(SubproblemSolver, "solve", recording)
    run = imbd.Homotopy(m)
    outcome = run.stage1()
    assert outcome.status == "relaxed"
    assert (run.steps[0].nu1, run.steps[0].converged) == (1, True)

    def spread_and_losses(point, nu1):
        outcome.program.model.load(point.x)
        m.nu1.value = nu1
        losses = sum(m.p_from[key]() + m.p_to[key]() for key in m.branches)
        return np.array([np.ptp(state_at(m, network, outcome.program.model, point.x).va), losses])

    first, last = spread_and_losses(points[0], 1), spread_and_losses(outcome.point, 0)
    assert (abs(first) < last / 10).all(), (first, last)
