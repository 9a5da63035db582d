"""A failure names its cause, in the user's own numbers and units."""

import random
from dataclasses import replace

import planted_faults
import pyomo.environ as pyo
import pytest
from random_networks import coarse, with_everything

import pyomo_imbd as imbd
from pyomo_imbd import Bank, Branch, Bus, DcLine, FixedShunt, Generator, Load, SwitchedShunt
from pyomo_imbd.network.faults import obvious_faults


@pytest.fixture(scope="module")
def go617(shared):
    return imbd.read(shared / "cases/go/617")


def assert_named(findings, labels):
    assert labels & {finding.element for finding in findings[:3]}, findings


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["heavy_load", "cut_off_load", "absorbing_generator"])
@pytest.mark.parametrize("seed", range(8))
def test_a_plain_fault_is_named_without_solving(go617, fault, seed):
    network, labels = getattr(planted_faults, fault)(go617, random.Random(seed))
    result = imbd.solve(network)
    assert (result.status, result.objective, result.iterations) == ("infeasible", None, 0)
    assert result.diagnosis[0].element in labels


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "seed"),
    [
        ("heavy_load_behind_a_bottleneck", 0),
        ("reactive_load", 1),
        ("weak_generator", 0),
        ("tight_rating", 3),
        ("tight_rating_in_a_mesh", 1),
    ],
)
def test_the_least_violating_point_names_a_fault(go617, fault, seed):
    network, labels = getattr(planted_faults, fault)(go617, random.Random(seed))
    # A model is solved with no look for obvious faults.
    result = imbd.solve(imbd.build_model(network))
    assert (result.status, result.objective) == ("infeasible", None)
    assert "local" in result.message
    assert_named(result.diagnosis, labels)


def feeder(*elements, rating=0.5):
    """A lossless line from a large generator to bus 20."""
    line = Branch(10, 20, x=1e-3, rating=rating)
    source = Generator(10, 0, 2, -2, 2, imbd.Polynomial((0, 1000)))
    return imbd.Network([Bus(10), Bus(20)], [line], [source]).add(*elements)


@pytest.mark.parametrize(
    ("network", "kind", "element", "amount", "unit"),
    [
        (feeder(Bus(30), Load(30, 0.2)), "load cut off from any source", "bus 30", 20, "MW"),
        (feeder(Load(20, 2.5), rating=9), "load above capacity", "the island of bus 20", 50, "MW"),
        (feeder(Load(20, 0.6, 0.45)), "load above what its branches", "bus 20", 25, "MVA"),
        (feeder(Load(20, q=0.7)), "reactive demand above what", "bus 20", 20, "MVA"),
        (
            feeder(Bus(30, 1.05, 0.95), Load(30, 0.1)),
            "crossed voltage limits",
            "bus 30",
            0.1,
            "p.u.",
        ),
        (feeder(Generator(20, 0.3, 0.1)), "crossed real", "generator 1 at bus 20", 20, "MW"),
    ],
)
def test_an_obvious_fault_has_its_amount(network, kind, element, amount, unit):
    first = imbd.solve(network).diagnosis[0]
    assert first.kind.startswith(kind)
    assert first[1:] == (element, pytest.approx(amount), unit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "elements",
    [
        [Load(20, 0.6), Generator(20, 0, 0.15)],
        [Load(20, 0.6), Load(20, -0.15, id="2")],
        [Load(20, 0.6), DcLine(10, 20, 0, 0.15)],
        [Load(20, 0.6), DcLine(20, 10, -0.15, 0)],
        [Load(20, 0.6), Branch(10, 20, x=1e-3, id="2")],
        [Load(20, p_admittance=0.6)],
        [Load(20, q=0.6), FixedShunt(20, b=0.09)],
        [Load(20, q=0.6), SwitchedShunt(20, Bank(((1, 0.09),)))],
        [Load(20, q=0.6), Generator(20, 0, 0, 0, 0.15)],
    ],
)
def test_a_bus_that_can_just_be_served_is_no_obvious_fault(elements):
    assert imbd.solve(feeder(*elements)).status == "solved"


@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_the_missing_power_is_the_load_less_the_rating(formulation):
    m = imbd.build_model(feeder(Load(20, 0.8)), formulation=formulation)
    missing, limit = imbd.solve(m).diagnosis[:2]
    assert missing == ("real power missing", "bus 20", pytest.approx(30, abs=0.1), "MW")
    assert limit == ("flow at its rating", "line 10-20 circuit 1", 50, "MVA")


def test_a_broken_constraint_of_the_user_is_named_and_their_devices_are_no_fault():
    m = imbd.build_model(feeder(Load(20, 0.8)))
    m.p_injection[20] += 0.1
    m.thermal_from.deactivate()
    m.thermal_to.deactivate()
    m.floor = pyo.Constraint(expr=m.vm[20] >= 1.15)
    findings = imbd.solve(m).diagnosis
    assert findings[0] == ("constraint broken", "floor", pytest.approx(0.05, abs=1e-3), "p.u.")
    assert not [f for f in findings if f.kind == "overload" or "missing" in f.kind]


def test_a_numerical_failure_says_where_it_happened_and_what_to_try():
    result = imbd.solve(coarse(0), solver_options={"max_iter": 1})
    assert (result.status, result.objective) == ("failed", None)
    assert "Stage I at nu1 = " in result.message and "try another" in result.message


def test_unbounded_limits_are_no_fault():
    network = with_everything(0)
    buses = [replace(bus, vmin=0.0, vmax=float("inf")) for bus in network.buses]
    assert obvious_faults(network) == obvious_faults(network.replace(buses=buses)) == []


@pytest.mark.parametrize(
    "elements",
    [
        [Load(30)],
        [FixedShunt(30, g=0.1, b=0.1)],
        [SwitchedShunt(30, Bank(((1, 0.1),)), b=0.1)],
        [Bus(31), Branch(30, 31, 0.01, 0.1, charging=0.05)],
    ],
)
def test_an_island_with_no_load_and_no_source_is_left_out_with_a_notice(elements):
    result = imbd.solve(feeder(Load(20, 0.2), Bus(30), *elements))
    assert (result.objective, result.adjusted) == (pytest.approx(200), 0)
    assert any("left out" in notice for notice in result.notices)


def test_a_generator_with_no_reactive_range_is_named():
    generator = Generator(1, pmax=2.0, qmin=0.0, qmax=0.0)
    buses, line = [Bus(1, reference=True), Bus(2)], Branch(1, 2, r=0.01, x=0.05)
    network = imbd.Network(buses, [line], [generator], [Load(2, p=0.2, q=0.1)])
    result = imbd.solve(imbd.build_model(network))
    assert result.status == "infeasible"
    assert_named(result.diagnosis, {generator.label})
