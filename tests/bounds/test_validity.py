"""No bound is above the cost of a point that exists."""

import itertools
import math
import random
from dataclasses import fields, replace

import numpy as np
import pytest
from bound_networks import about_a_point, every_choice, varied, with_few_choices
from random_networks import cheapest_by_enumeration, coarse

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Control, Generator, Load, Piecewise, Polynomial
from pyomo_imbd.bounds import posing
from pyomo_imbd.bounds.certificate import certify, certify_infeasible
from pyomo_imbd.bounds.cliques import extension
from pyomo_imbd.bounds.relaxation import graph_of, relax
from pyomo_imbd.bounds.solver import multipliers_of
from pyomo_imbd.bounds.sources import lower_hull
from pyomo_imbd.network import Correction
from pyomo_imbd.network.objectives import objective_at
from pyomo_imbd.network.switching import with_states
from pyomo_imbd.network.verification import max_violation, settings_available
from pyomo_imbd.options import Posing


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_a_point_that_is_hemmed_in_by_its_limits_is_not_cut_off(seed):
    state, network = about_a_point(varied(seed), seed)
    if max_violation(network, state) > 1e-9:  # It is outside a capability curve.
        units = [replace(unit, capability=()) for unit in network.generators]
        network = network.replace(generators=units)
    assert max_violation(network, state) < 1e-9 and settings_available(network, state)
    objective, options = ("cost", "losses")[seed % 2], {}
    if seed % 4 == 3:
        spare = Branch(1, 6, 0.01, 0.05, 0.1, id="spare", angle_min=0.5, angle_max=0.6)
        idle = Generator(3, 5, 6, 1, 2, Polynomial((900, 1)), capability=((1, 1, -1),))
        network = network.replace(open_branches=[spare], idle_generators=[idle])
        options = {"switchable": [spare, network.branches[1]], "commit": True}
    bound = imbd.lower_bound(network, "semidefinite", objective=objective, **options)
    assert bound.value <= objective_at(network, state, objective)


def _multipliers(program, rng):
    """The solver's own, those of a solver that was stopped early, and spoiled ones."""
    found = multipliers_of(program, lambda: False)
    yield found
    for iterations in (1, 4, 9):
        count = itertools.count()
        yield multipliers_of(program, lambda: next(count) >= iterations)  # noqa: B023
    for size in (1e-9, 1e-5, 1e-2, 10):
        yield found * (1 + size * rng.standard_normal(len(found)))
        yield found + size * rng.standard_normal(len(found))
    yield from (-found, 1e90 * found, 1.001 * found)
    for bad in (np.nan, np.inf, 1e300):
        yield np.where(rng.random(len(found)) < 0.05, bad, found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_multipliers_prove_more_than_the_optimum_by_enumeration(seed):
    network = with_few_choices(varied(seed), seed)
    switchable = [network.branches[1].key] * (seed == 2)
    commit = [network.generators[-1].key] * (seed == 3)
    costs = (imbd.solve(each).objective for each in every_choice(network, switchable, commit))
    optimum = min(cost for cost in costs if cost is not None)
    problem = posing.problem_of(network, Posing(switchable=switchable, commit=commit))
    for cliques in (None, extension(graph_of(problem)[0])):
        program = relax(problem, cliques)
        tried = list(_multipliers(program, np.random.default_rng(seed)))
        bounds = [certify(program, each).within(2e-8) for each in tried]
        assert 0.97 * optimum < bounds[0] and max(bounds) <= optimum
        assert all(certify_infeasible(program, each).value <= 0 for each in tried)


@pytest.mark.slow
def test_the_hull_of_coarse_taps_proves_more_than_their_continuous_range_could():
    network = coarse(1)
    optimum = cheapest_by_enumeration(network)
    relaxed = imbd.solve(network, relaxed=True, bound="semidefinite")
    assert relaxed.lower_bound <= relaxed.objective
    assert relaxed.lower_bound < imbd.lower_bound(network).value <= optimum


@pytest.mark.parametrize("seed", range(20))
def test_the_hull_of_a_cost_is_convex_and_just_below_it(seed):
    u = random.Random(seed).uniform
    points = (0, 0), (1, 1000), (2, 1999.95), (3, 3500)  # Its price falls by a rounding.
    cost = Polynomial(tuple(u(-1000, 1000) for _ in range(seed % 6))) if seed else Piecewise(points)
    low, high = u(-1, 0.5), u(2, 3.5)
    powers, costs = lower_hull(cost, low, high)
    at = np.linspace(low, high, 2001)
    true = np.array([cost(p) for p in at], float)
    below = true - np.interp(at, powers, costs)
    assert 0 <= below.min() <= 1e-2 * np.ptp(true) + 1e-6
    assert (np.diff(np.diff(costs) / np.diff(powers)) > -1e-6).all()


def _two_buses(*branches, generators=None, load=None):
    generators = generators or [Generator(1, cost=Polynomial((0, 1000)))]
    buses = [Bus(1, 0.95, 1.05, reference=True), Bus(2, 0.95, 1.05)]
    return imbd.Network(buses, branches, generators, [load or Load(2, 1.0, 0.2)])


LINE = Branch(1, 2, 0.02, 0.1)
_DEARER = Generator(2, 0.3, 2, cost=Polynomial((400, 2000)))
_TABLE = Correction("tap", (0.9, 1.1), (2.0, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "options"),
    [
        (_two_buses(LINE), {}),
        (_two_buses(Branch(1, 2)), {}),
        (_two_buses(Branch(1, 2), Branch(2, 1, id="2", rating=0.1)), {}),
        (_two_buses(replace(LINE, shift=math.radians(150)), replace(LINE, shift=2.6, id="2")), {}),
        (_two_buses(replace(LINE, tap_changer=Control.evenly(0.9, 1.1, 5), correction=_TABLE)), {}),
        (_two_buses(LINE, load=Load(2, p_admittance=1.0, q_current=0.2)), {}),
        (_two_buses(LINE, generators=[Generator(1, -math.inf, id=k) for k in "12"]), {}),
        (_two_buses(LINE).add(_DEARER), {"commit": True}),
        (_two_buses(LINE).add(_DEARER), {"objective": "losses"}),
        (
            imbd.Network([Bus(1, 1, 1)], (), [Generator(1, cost=Polynomial((5, 7)))], [Load(1, 2)]),
            {},
        ),
    ],
)
def test_the_bound_of_a_tree_is_near_its_optimum(network, options):
    result = imbd.solve(network, bound="auto", **options)
    alone = imbd.lower_bound(network, **options).value
    assert result.objective - 2e-3 * max(result.objective, 1) <= alone <= result.objective


def test_a_load_that_follows_the_voltage_earns_no_credit_at_stand_in_costs():
    units = [Generator(1, cost=Polynomial((0, 100)))]
    result = imbd.solve(_two_buses(LINE, generators=units, load=Load(2, p_current=1)), bound="cone")
    assert result.solution.minimised == "generation"
    assert 0 <= result.certified_gap < 2e-3


def test_an_open_branch_that_may_close_counts():
    network = _two_buses(LINE, replace(LINE, id="2"))
    opened = with_states(network, {(1, 2, "2"): 0})
    best = imbd.solve(network).objective
    assert imbd.lower_bound(opened, switchable="all").value <= best < imbd.lower_bound(opened).value


@pytest.mark.slow
def test_impedance_corrections_are_not_left_out(shared):
    """A relaxation that ignores them is 0.005 % above this verified cost."""
    bound = imbd.lower_bound(shared / "cases/go/617", "cone")
    assert 0.995 * 24_350.1 < bound.value < 24_342.6


# What the relaxation does with each field: it `holds` it, `drops` a restriction with a notice, or
# it is `apart` from the problem of an OPF. Decide that in pyomo_imbd/bounds before adding one here.
FIELDS = {
    imbd.Network: {
        "holds": "buses branches generators loads fixed_shunts switched_shunts dc_lines base_mva "
        "open_branches idle_generators",
        "apart": "interval_hours name notices source",
    },
    Bus: {
        "holds": "number vmin vmax vm",
        "apart": "reference va base_kv name star origin emergency_vmin emergency_vmax area zone "
        "owner",
    },
    Load: {
        "holds": "bus p q p_current q_current p_admittance q_admittance",
        "apart": "id origin embedded",
    },
    imbd.FixedShunt: {"holds": "bus g b", "apart": "id origin"},
    imbd.SwitchedShunt: {"holds": "bus bank b g_per_b", "apart": "id origin"},
    Generator: {
        "holds": "bus pmin pmax qmin qmax cost reactive_cost capability q_per_p current_limited",
        "apart": "id p q origin voltage_set_point regulated_bus reactive_share participation "
        "responds reactive_offset slack_weight storage",
    },
    Branch: {
        "holds": "from_bus to_bus r x charging rating rating_factors ratio shift tap_changer "
        "phase_shifter correction from_shunt to_shunt current_limited angle_min angle_max "
        "switchable",
        "apart": "id transformer name origin emergency_rating",
    },
    imbd.DcLine: {
        "holds": "from_bus to_bus pmin pmax loss_fixed loss_share q_from_min q_from_max q_to_min "
        "q_to_max cost",
        "apart": "id p q_from q_to origin from_set_point to_set_point",
    },
    Control: {"holds": "values locked continuous", "drops": "gang band", "apart": "max_operations"},
    imbd.Bank: {
        "holds": "blocks switching locked",
        "drops": "gang band",
        "apart": "max_operations",
    },
    Correction: {"holds": "by settings factors"},
    Polynomial: {"holds": "coefficients"},
    Piecewise: {"holds": "points"},
}


@pytest.mark.parametrize("kind", FIELDS, ids=lambda kind: kind.__name__)
def test_every_field_is_classified(kind):
    assert {field.name for field in fields(kind)} == set(" ".join(FIELDS[kind].values()).split())


def test_every_option_is_classified():
    assert Posing.declared().keys() == posing.OPTIONS.keys()


def test_an_option_or_objective_that_is_not_classified_is_refused(monkeypatch):
    monkeypatch.delitem(posing.OPTIONS, "fixed")
    monkeypatch.setattr(posing, "OBJECTIVES", ("cost",))
    for name, value, word in (("fixed", True, "fixed"), ("objective", "losses", "losses")):
        with pytest.raises(imbd.InputError, match=f"no bound can be proved .* {word}"):
            imbd.lower_bound(_two_buses(LINE), **{name: value})
