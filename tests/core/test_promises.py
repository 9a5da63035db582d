"""What a user may count on, whatever the network."""

import signal
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest
from random_networks import coarse, scaled, with_everything

import pyomo_imbd as imbd
from pyomo_imbd import Bank, Branch, Bus, Control, SwitchedShunt
from pyomo_imbd.network.verification import settings_available
from pyomo_imbd.subproblems import stopping


@pytest.fixture(scope="module")
def example():
    return imbd.solve(imbd.example())


@pytest.mark.slow
@pytest.mark.parametrize("network", [coarse(6), coarse(10), with_everything(2)], ids=repr)
def test_the_result_is_never_dearer_than_fixed_even_from_the_best_settings(network):
    best = imbd.solve(network)
    assert best.objective <= imbd.solve(network, fixed=True).objective
    again = best.state.store_in(network)
    assert imbd.solve(again).objective <= imbd.solve(again, fixed=True).objective * (1 + 1e-7)


@pytest.mark.slow
def test_the_same_input_gives_the_same_result(example):
    again = imbd.solve(imbd.example())
    assert (again.objective, again.iterations) == (example.objective, example.iterations)
    assert again.buses.equals(example.buses) and again.devices.equals(example.devices)


@pytest.fixture(params=["time limit", "interrupted"])
def stop_at(request, monkeypatch):
    """Solve, and after a given step press Ctrl-C or put the clock past the time limit."""

    def solve(network, last):
        steps = []

        def callback(step):
            steps.append(step)
            if len(steps) == last and request.param == "interrupted":
                signal.raise_signal(signal.SIGINT)
            elif len(steps) == last:
                monkeypatch.setattr(stopping, "time", SimpleNamespace(perf_counter=lambda: 1e18))

        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            result = imbd.solve(network, time_limit=1e6, callback=callback)
        finally:
            assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
        assert request.param in result.message
        assert not any(step.iterations for step in steps[last:])
        return result

    return solve


def test_a_stop_before_any_solution_is_a_failure_that_says_where(stop_at):
    result = stop_at(coarse(6), 2)
    assert (result.status, result.objective) == ("failed", None)
    assert "Stage I at nu1 = " in result.message


@pytest.mark.slow
def test_a_stop_during_the_search_gives_the_best_verified_point(stop_at):
    network = coarse(6)
    result = stop_at(network, len(imbd.solve(network).path) - 2)
    assert result.status == "solved"
    assert result.max_violation < 5e-6 and settings_available(network, result.state)


def test_a_time_limit_of_zero_does_no_work():
    result = imbd.solve(coarse(6), time_limit=0)
    assert (result.status, result.iterations) == ("failed", 0)


@pytest.mark.slow
def test_max_moves_is_kept_and_more_moves_cost_no_more(example):
    results = {most: imbd.solve(example.network, max_moves=most) for most in (0, 1, 3, 99)}
    assert all(result.adjusted <= most for most, result in results.items())
    costs = [result.objective for result in results.values()]
    assert all(fewer >= more * (1 - 1e-4) for fewer, more in pairwise(costs))
    assert costs[0] == pytest.approx(imbd.solve(example.network, fixed=True).objective)
    assert costs[0] > costs[1]
    assert costs[-1] == pytest.approx(example.objective, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [0.95, 1.0, 1.04])
@pytest.mark.parametrize("seed", [0, 6])
def test_a_device_that_gains_nothing_stays_where_it_was(seed, prior):
    """A tap to an empty bus, and a shunt beside a generator with reactive power to spare."""
    stub = Branch(1, 9, 0.01, 0.1, ratio=prior, tap_changer=Control.evenly(0.9, 1.1, 21))
    shunt = SwitchedShunt(1, Bank(((8, 0.02),)), b=0.02)
    result = imbd.solve(coarse(seed).add(Bus(9, 0.8, 1.2), stub, shunt))
    assert result.adjusted > 0
    assert (result.state.tap[-1], result.state.shunt[-1]) == pytest.approx((prior, 0.02))


@pytest.fixture(scope="module", params=["example", "617"])
def solved(request):
    if request.param == "example":
        return request.getfixturevalue("example")
    return imbd.solve(request.getfixturevalue("shared") / "cases/go/617")


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_warm_start_needs_at_most_half_the_iterations(solved, factor):
    network = scaled(solved.state.store_in(solved.network), factor)
    flat = imbd.solve(network)
    for start in ("case", solved):
        warm = imbd.solve(network, start=start)
        assert warm.objective == pytest.approx(flat.objective, rel=1e-3)
        assert warm.iterations <= flat.iterations / 2


@pytest.mark.slow
def test_a_start_from_a_result_is_quicker_though_the_priors_are_tried_too(solved):
    network = scaled(solved.network, 1.01)
    flat, warm = imbd.solve(network), imbd.solve(network, start=solved)
    assert warm.objective == pytest.approx(flat.objective, rel=1e-3)
    assert warm.iterations < flat.iterations


def test_a_start_from_poor_settings_does_not_keep_them():
    network = imbd.example()
    warm = imbd.solve(network, start="case")
    assert warm.objective == pytest.approx(imbd.solve(network).objective, rel=5e-4)


@pytest.mark.slow
def test_forgetting_priors_makes_the_file_s_settings_irrelevant():
    network = coarse(6)
    taps = [replace(b, ratio=0.92) if b.tap_changer else b for b in network.branches]
    shunts = [replace(shunt, b=shunt.bank.values[-1]) for shunt in network.switched_shunts]
    other = network.replace(branches=taps, switched_shunts=shunts)
    one, two = (imbd.solve(each, forget_priors=True) for each in (network, other))
    assert [device.prior for device in two.network.devices] == pytest.approx([1, 1, 1, 0])
    assert one.status == "solved"
    assert (one.objective, one.iterations) == (two.objective, two.iterations)
