"""The Pyomo model against the network's own equations, which share no code with it."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from random_networks import with_everything

import pyomo_imbd as imbd
from pyomo_imbd.network import State, physics, verification
from pyomo_imbd.opf.transfer import load_state

pytestmark = pytest.mark.parametrize("formulation", ["polar", "iv"])


def random_state(network, seed):
    """Far from balanced, with every device on one of its settings and the tie's ends together."""
    rng, state = np.random.default_rng(seed), State.stored_in(network)
    for device in network.devices:
        getattr(state, device.kind)[device.index] = rng.choice(device.settings.values)
    outputs = "pg", "qg", "dc_p", "dc_q_from", "dc_q_to"
    arrays = {name: rng.uniform(0, 1, len(getattr(state, name))) for name in outputs}
    vm, va = rng.uniform(0.9, 1.1, len(state.vm)), rng.uniform(-0.2, 0.2, len(state.vm))
    vm[4], va[4] = vm[3], va[3]
    return replace(state, vm=vm, va=va, tie_flow=np.array([0.3 - 0.2j]), **arrays)


def values(component):
    return np.array([pyo.value(getattr(item, "body", item)) for item in component.values()])


@pytest.mark.parametrize("seed", range(8))
def test_the_equations_agree_at_any_point(seed, formulation):
    network = with_everything(seed)
    state, m = random_state(network, seed), imbd.build_model(network, formulation=formulation)
    load_state(m, network, state)
    flows = physics.flows(network, state)

    assert values(m.ohm_real) + 1j * values(m.ohm_imaginary) == pytest.approx(0, abs=1e-10)
    assert values(m.p_from) + 1j * values(m.q_from) == pytest.approx(flows.from_end)
    assert values(m.p_to) + 1j * values(m.q_to) == pytest.approx(flows.to_end)
    surplus = values(m.p_balance) + 1j * values(m.q_balance)
    if formulation == "iv":
        surplus = (values(m.vr) + 1j * values(m.vi)) * surplus.conj()
    assert surplus == pytest.approx(-flows.mismatch)
    assert pyo.value(m.cost) == pytest.approx(physics.cost(network, state))


@pytest.mark.parametrize("in_current", [False, True])
@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_rating_binds_exactly_at_the_larger_end_flow(margin, in_current, formulation):
    network = with_everything(0)
    state = random_state(network, 0)
    flows = physics.flows(network, state)
    ends = (
        abs(flow) / state.vm[network.places("branches", bus)] ** in_current
        for flow, bus in ((flows.from_end, "from_bus"), (flows.to_end, "to_bus"))
    )
    ratings = zip(network.branches, np.maximum(*ends) * (1 + margin), strict=True)
    rated = [replace(branch, rating=size, current_limited=in_current) for branch, size in ratings]
    network = network.replace(branches=rated)
    m = imbd.build_model(network, formulation=formulation)
    load_state(m, network, state)
    slack = [min(m.thermal_from[key].uslack(), m.thermal_to[key].uslack()) for key in m.rated]
    assert (np.sign(slack) == np.sign(margin)).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_solution_meets_every_constraint_of_the_network(seed, formulation):
    network = with_everything(seed)
    result = imbd.solve(network, formulation=formulation)
    assert result.status == "solved", result.message
    assert verification.max_violation(network, result.state) < 2e-6
    assert verification.settings_available(network, result.state)
    assert result.state.tap[3] == pytest.approx(result.state.tap[4])
    assert result.state.tap[9] == network.branches[9].ratio


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bus", "part", "column"), [(2, "p", "price"), (9, "p", "price"), (3, "q", "reactive_price")]
)
def test_a_price_is_the_slope_of_the_cost_in_load(bus, part, column, formulation):
    network, step = with_everything(1), 1e-3

    def solved(extra):
        loaded = network.add(imbd.Load(bus, id="extra", **{part: extra}))
        return imbd.solve(loaded, fixed=True, formulation=formulation)

    slope = (solved(step).objective - solved(-step).objective) / (2 * step * network.base_mva)
    assert solved(0).buses.loc[bus, column] == pytest.approx(slope, rel=1e-3, abs=1e-4)
