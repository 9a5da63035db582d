"""With its binaries fixed, a model is that of the network without those branches and units."""

import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from random_networks import with_everything

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Generator, Piecewise, Polynomial
from pyomo_imbd.declarations.roles import Connectivity, role_of
from pyomo_imbd.network import Band
from pyomo_imbd.network.switching import with_states

FORMULATIONS = pytest.mark.parametrize("formulation", ["polar", "iv"])
TIE, ANGLE_LIMITED = (4, 5, "1"), (5, 6, "1")


def decided(network, opened=(), off=(), **options):
    m = imbd.build_model(network, switchable="all", commit=True, **options)
    for binaries, zeros in ((m.closed, opened), (m.committed, off)):
        for key, binary in binaries.items():
            binary.fix(int(key not in zeros))
    return m


def without(network, opened=(), off=()):
    gone = [e for e in (*network.branches, *network.generators) if e.key in (*opened, *off)]
    return network.remove(*gone)


@pytest.mark.slow
@FORMULATIONS
@pytest.mark.parametrize(
    ("opened", "off", "options"),
    [
        ([], [], {}),
        ([TIE], [(6, "2")], {}),
        ([ANGLE_LIMITED, (2, 3, "1")], [(8, "1")], {"soft": True}),
        ([(2, 6, "1")], [(6, "2")], {"objective": "losses"}),
    ],
)
def test_fixed_binaries_give_the_optimum_of_what_is_left(formulation, opened, off, options):
    network, options = with_everything(1), options | {"fixed": True, "formulation": formulation}
    found = imbd.solve(m := decided(network, opened, off, **options))
    expected = imbd.solve(without(network, opened, off), **options)
    assert found.status == expected.status == "solved" and found.matches_network
    assert found.objective == pytest.approx(expected.objective, rel=2e-5)
    assert {branch.key for branch in found.network.open_branches} == set(opened)
    assert [unit.key for unit in found.network.idle_generators] == off
    for key in opened:
        ends = [pyo.value(flow[key]) for flow in (m.p_from, m.q_from, m.p_to, m.q_to)]
        assert ends == pytest.approx([0] * 4, abs=1e-7)


@pytest.mark.slow
@FORMULATIONS
def test_a_branch_that_is_partly_closed_has_that_share_of_its_admittances(formulation):
    network, share = with_everything(2), 0.4
    line = network.find(Branch, 2, 3)
    m = decided(network, fixed=True, formulation=formulation)
    m.closed[line.key].domain = pyo.UnitInterval
    m.closed[line.key].fix(share)
    pyo.assert_optimal_termination(pyo.SolverFactory("imbd").solve(m))
    scaled = {name: getattr(line, name) * share for name in ("charging", "from_shunt", "to_shunt")}
    weaker = network.change(line, r=line.r / share, x=line.x / share, **scaled)
    assert pyo.value(m.cost) == pytest.approx(imbd.solve(weaker, fixed=True).objective, rel=1e-6)


@pytest.mark.slow
@FORMULATIONS
def test_an_open_branch_has_no_rating_angle_limit_or_band(formulation):
    network = imbd.example("grid6")
    unmet = [Band(1.3, 1.4, "voltage", 2), Band(5, 6, "real power")]
    taps = [replace(imbd.Control.evenly(0.9, 1.1, 3), band=band) for band in unmet]
    limits = {"rating": 1e-3, "angle_min": 1.0, "angle_max": 1.1}
    extra = [
        Branch(1, 2, 0.01, 0.1, 0.5, id=f"x{k}", tap_changer=tap, **limits)
        for k, tap in enumerate(taps)
    ]
    options = {"bands": True, "formulation": formulation}
    m = decided(network.add(*extra), [branch.key for branch in extra], **options)
    found = imbd.solve(m)
    assert found.status == "solved"
    assert found.objective == pytest.approx(imbd.solve(network, **options).objective, rel=5e-4)
    assert [m.tap[branch.key].value for branch in extra] == pytest.approx([1, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "unit",
    [
        {"cost": Polynomial((900, 100, 5)), "reactive_cost": Polynomial((40, 1))},
        {"cost": Piecewise(((0.2, 700), (0.3, 800), (0.4, 950), (0.5, 1200)))},
        {"cost": Piecewise(((-0.5, -900), (-0.2, -700), (0, 50))), "pmin": -0.5, "pmax": -0.1},
        {"cost": Polynomial((5, 1)), "capability": ((-1.0, 0.2, -0.25),), "qmin": -math.inf},
    ],
)
def test_a_unit_costs_its_curve_when_on_and_nothing_when_off(unit):
    network = imbd.example("grid6")
    extra = replace(Generator(3, 0.2, 0.5, 0.05, 0.2, id="x"), **unit)
    for off, expected in (([], network.add(extra)), ([extra.key], network)):
        found = imbd.solve(m := decided(network.add(extra), off=off, fixed=True))
        assert found.status == "solved" and found.model_objective is None
        assert pyo.value(m.cost) == pytest.approx(imbd.solve(expected, fixed=True).objective, 1e-5)
    assert [m.pg[extra.key].value, m.qg[extra.key].value] == pytest.approx([0, 0], abs=1e-6)


def test_a_changed_limit_holds_for_a_unit_that_may_be_shut_down():
    network = imbd.example("grid6")
    m = decided(network, fixed=True)
    unit = max(network.generators, key=lambda unit: -unit.cost(1.0))
    most = 0.9 * imbd.solve(m).generators.p_mw[unit.key]
    m.pmax[unit.key] = most / network.base_mva
    found = imbd.solve(m).generators.loc[unit.key]
    assert [found.p_mw, found.pmax_mw] == pytest.approx([most, most])


def test_no_switch_may_split_the_grid():
    ring = [Branch(a, b, 0.01, 0.1) for a, b in ((1, 2), (2, 3), (3, 1), (3, 4), (4, 5))]
    twin = replace(ring[-1], id="2")
    network = imbd.Network([imbd.Bus(k) for k in range(1, 6)], [*ring, twin], [Generator(1)])
    m = imbd.build_model(network, switchable="all", commit=True)
    assert [key for key, closed in m.closed.items() if closed.fixed] == [(3, 4, "1")]
    assert m.committed[1, "1"].fixed
    m = imbd.build_model(network, switchable=[ring[0], (3, 2, 1), "line 4-5 circuit 2"])
    ends = role_of(m.closed, Connectivity).ends
    assert [len(set(nodes)) for nodes in ends.values()] == [2, 2, 1]
    assert set(ends[1, 2, "1"]) == set(ends[2, 3, "1"])


def test_a_tie_between_islands_is_closed_only_to_feed_a_load():
    buses = [imbd.Bus(k, reference=k != 2) for k in (1, 2, 3)]
    ties = [Branch(1, 2, 0.01, 0.1), Branch(2, 3, 0.01, 0.1)]
    units = [Generator(k, cost=Polynomial((0, 10))) for k in (1, 3)]
    network = imbd.Network(buses, (), units, [imbd.Load(2, 0.5)], open_branches=ties)
    found = imbd.solve(network, switchable="all")
    assert found.status == "solved" and found.to_dict()["closed"] == [ties[0].label]
    assert any(ties[1].label in notice and "stay open" in notice for notice in found.notices)
    with pytest.raises(imbd.InputError, match="line 2-3 circuit 1 is open between two islands"):
        imbd.build_model(with_states(network, {ties[0].key: 1}), switchable=ties)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"switchable": [(1, 99, "1")]}, r"\(1, 99, '1'\) is not one that the network has"),
        ({"switchable": [Generator(1)]}, "generator 1 at bus 1 is not one"),
        ({"switchable": "some"}, "must be 'all' or a list"),
        ({"commit": ["generator 9 at bus 1"]}, "commit: 'generator 9 at bus 1' is not one"),
        ({"max_switches": 2}, "max_switches needs switchable"),
        ({"switchable": "all", "max_switches": -1}, "0 or more"),
    ],
)
def test_bad_choices_are_refused(options, cause):
    with pytest.raises(imbd.InputError, match=cause):
        imbd.build_model(imbd.example("grid6"), **options)


def test_a_variable_in_in_service_is_refused():
    m = imbd.build_model(imbd.example("grid6")).clone()
    m.z, key = pyo.Var(domain=pyo.Binary, initialize=1), m.branches.first()
    for state in (m.z, 1 - m.z):
        with pytest.raises(imbd.InputError, match="switchable"):
            m.in_service[key] = state
        with pytest.raises(imbd.InputError, match="switchable"):
            m.in_service[key].set_value(state)
    assert m.in_service[key].value == 1
