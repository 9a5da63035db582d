"""A shift that drives no current round a loop changes no flow, and so no cost."""

import math
import random
from dataclasses import replace
from math import radians

import numpy as np
import pyomo.environ as pyo
import pytest
from random_networks import coarse, with_everything

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Control, Generator, Load, Polynomial
from pyomo_imbd.network import State, phases, verification
from pyomo_imbd.opf.transfer import load_state
from pyomo_imbd.subproblems.program import Program

both_formulations = pytest.mark.parametrize("formulation", ["polar", "iv"])
STEPS = range(-180, 361, 15)


def feeder(*branches):
    """Cheap power at bus 1, and dear power and load at the last bus."""
    last = max(max(branch.key[:2]) for branch in branches)
    return imbd.Network(
        [Bus(number, 0.95, 1.05, reference=number == 1) for number in range(1, last + 1)],
        branches,
        [
            Generator(1, 0, 3, -2, 2, Polynomial((0, 1000, 50))),
            Generator(last, 0, 0.3, -0.2, 0.2, Polynomial((0, 3000))),
        ],
        [Load(last, 0.8, 0.2)],
    )


def transformer(start, end, degrees, **fields):
    return Branch(start, end, 0.002, 0.03, shift=radians(degrees), **fields)


def turned(network, angles):
    """The same grid, with each bus turned by its angle in degrees through its branches' shifts."""

    def shifted(branch):
        step = radians(angles.get(branch.from_bus, 0) - angles.get(branch.to_bus, 0))
        control = branch.phase_shifter
        table = branch.correction
        if table and table.by == "shift":
            table = replace(table, settings=tuple(s + step for s in table.settings))
        return replace(
            branch,
            shift=branch.shift + step,
            phase_shifter=control
            and replace(control, values=tuple(v + step for v in control.values)),
            correction=table,
            angle_min=branch.angle_min + step,
            angle_max=branch.angle_max + step,
        )

    return network.replace(branches=[shifted(branch) for branch in network.branches])


def cost(case, **options):
    result = imbd.solve(case, **options)
    assert result.status == "solved", result.message
    return pytest.approx(result.objective, rel=1e-5)


@both_formulations
@pytest.mark.parametrize("circuits", ["1", "12"], ids=["radial", "parallel"])
@pytest.mark.slow
def test_the_cost_is_the_same_under_every_shift(circuits, formulation):
    network = feeder(*(transformer(1, 2, 0, id=id) for id in circuits), transformer(2, 3, 0))
    right, rng = cost(network), random.Random(circuits + formulation)
    for degrees in STEPS:
        start = rng.choice([{}, {"start": "case"}, {"no_stage1": True}])
        shifted = turned(network, {2: -degrees, 3: -degrees})
        result = imbd.solve(shifted, formulation=formulation, **start)
        assert (result.status, result.objective) == ("solved", right), (degrees, start)


@both_formulations
@pytest.mark.parametrize(
    "options", [{}, {"fixed": True}, {"start": "case"}, {"no_stage1": True}], ids=str
)
@pytest.mark.slow
def test_a_meshed_grid_with_every_element_can_be_turned_bus_by_bus(options, formulation):
    network, rng = with_everything(1), random.Random(str(options) + formulation)
    shifted = turned(network, {bus: rng.choice(STEPS) for bus in range(2, 9)})
    result = imbd.solve(shifted, formulation=formulation, **options)
    assert (result.status, result.objective) == ("solved", cost(network, **options))


@pytest.mark.slow
def test_taps_in_a_loop_of_shifting_transformers_end_at_the_same_settings():
    plain, shifted = (imbd.solve(turned(coarse(0), dict.fromkeys((3, 4, 5), a))) for a in (0, -150))
    assert shifted.status == "solved"
    assert shifted.devices.final.tolist() == plain.devices.final.tolist()


@pytest.mark.slow
@both_formulations
@pytest.mark.parametrize(
    "shifts",
    [
        [(1, 2, 150), (1, 2, -210)],
        [(1, 2, 150), (2, 1, 210)],
        [(1, 2, 150), (2, 3, 30), (1, 3, 180)],
        [(1, 2, 150), (2, 3, 30), (1, 3, -180)],
        [(1, 2, 360), (1, 2, 0)],
        [(bus, bus + 1, 150) for bus in range(1, 6)],
    ],
    ids=str,
)
def test_shifts_may_add_up_to_whole_turns(shifts, formulation):
    plain, shifted = (
        feeder(*(transformer(a, b, on * s, id=str(k)) for k, (a, b, s) in enumerate(shifts)))
        for on in (0, 1)
    )
    assert imbd.solve(shifted, formulation=formulation).objective == cost(plain)


@pytest.mark.slow
@both_formulations
@pytest.mark.parametrize(
    ("shift", "centre"), [(10, 10), (150, 150), (180, 180), (-210, -210), (330, -30)]
)
def test_an_angle_limit_counts_the_shift_and_binds(shift, centre, formulation):
    def limited(shift, centre):
        limits = {"angle_min": radians(centre - 1), "angle_max": radians(centre + 1)}
        return feeder(transformer(1, 2, shift, **limits))

    result = imbd.solve(limited(shift, centre), formulation=formulation)
    assert (result.status, result.objective) == ("solved", cost(limited(0, 0)))
    unlimited = imbd.solve(feeder(transformer(1, 2, shift)))
    assert result.objective > 1.1 * unlimited.objective
    excess = verification.excesses(limited(shift, centre), unlimited.state)["angle"].amounts
    assert 0 < excess[0] < radians(1)


@pytest.mark.slow
@both_formulations
@pytest.mark.parametrize("prior", [150, 0])
def test_a_shifter_may_range_about_a_vector_group(prior, formulation):
    def pair(centre, prior):
        control = Control.evenly(radians(centre - 2), radians(centre + 2), 5)
        weak = transformer(1, 2, centre, rating=0.2)
        return feeder(weak, transformer(1, 2, prior, id="2", phase_shifter=control))

    right = cost(pair(0, 0))
    for start in "flat", "case":
        assert imbd.solve(pair(150, prior), formulation=formulation, start=start).objective == right


@pytest.mark.slow
@both_formulations
@pytest.mark.parametrize("stored", ["solved", "wrapped", "without shifts", "of the plain grid"])
def test_a_stored_solution_is_loaded_as_a_solution(stored, formulation):
    limits = {"angle_min": -0.5, "angle_max": 0.5}
    plain = feeder(*(transformer(bus, bus + 1, 0, **limits) for bus in (1, 2, 3)))
    network = turned(plain, {2: -179, 3: -179, 4: -389})
    state = imbd.solve(plain).state
    va = state.va - np.radians([0, 179, 179, 389]) * (stored in ("solved", "wrapped"))
    if stored != "of the plain grid":
        va = phases.wrapped(va) if stored == "wrapped" else va
        state = replace(state, va=va, shift=State.stored_in(network).shift)
    m = imbd.build_model(network, formulation=formulation)
    load_state(m, network, state)
    for row in m.component_data_objects(pyo.Constraint):
        assert min(row.lslack(), row.uslack()) > -1e-5, row.name


@both_formulations
def test_the_initial_values_are_as_good_as_without_shifts(formulation):
    """So any other solver starts as near to the solution."""

    def residuals(network):
        program = Program(imbd.build_model(network, formulation=formulation))
        return np.linalg.norm(program.rows(program.initial))

    shifted = turned(coarse(1), {2: 90, 3: -150, 4: 180, 5: 180})
    assert residuals(shifted) == pytest.approx(residuals(coarse(1)))


@both_formulations
def test_blocks_each_have_their_own_angles(formulation):
    plain, m = feeder(transformer(1, 2, 0)), pyo.ConcreteModel()
    m.grids = pyo.Block([150, -90])
    for degrees, block in m.grids.items():
        imbd.build_model(turned(plain, {2: -degrees}), block=block, formulation=formulation)
        block.cost.deactivate()
    m.total = pyo.Objective(expr=sum(block.cost.expr for block in m.grids.values()))
    pyo.assert_optimal_termination(pyo.SolverFactory("imbd").solve(m))
    assert pyo.value(m.total) / 2 == cost(plain)
    for degrees, block in m.grids.items():
        assert math.degrees(pyo.value(block.va[2])) == pytest.approx(-degrees, abs=2)


def test_small_shifts_and_shifters_in_a_loop_leave_the_start_flat():
    network = feeder(transformer(1, 2, 40), transformer(1, 2, 0, id="2"), transformer(2, 3, 10))
    assert set(imbd.build_model(network).va.extract_values().values()) == {0}
