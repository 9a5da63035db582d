"""A branch that is switched out, against the same network built without it."""

import pickle

import pyomo.environ as pyo
import pytest
from pytest import approx
from user_models import objective, plain_solve, solve

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Polynomial

FORMULATIONS = pytest.mark.parametrize("formulation", ["polar", "iv"])
TAP = imbd.Control((0.95, 1.0, 1.05))
OPENABLE = {
    "charged line": Branch(1, 3, 0.01, 0.1, 0.3, 0.6, from_shunt=0.02 - 0.01j),
    "transformer": Branch(1, 3, 0.002, 0.08, 0.1, ratio=1.0, shift=0.05, tap_changer=TAP),
    "tie": Branch(1, 3),
    "angle limit": Branch(1, 3, 0.01, 0.1, angle_min=0.01, angle_max=0.03),
    "one-sided angle limit": Branch(1, 3, 0.01, 0.1, angle_max=0.03),
}


def chain(*more):
    """Cheap power at bus 1, dear power at bus 3, and a load at 2 and at 3."""
    buses = [Bus(1, reference=True), Bus(2), Bus(3)]
    lines = [Branch(1, 2, 0.02, 0.1, 0.02), Branch(2, 3, 0.02, 0.1, 0.02)]
    units = [Generator(b, 0, 2, -1, 1, Polynomial((0, c, 50))) for b, c in [(1, 1000), (3, 3000)]]
    return imbd.Network(buses, lines, units, [Load(2, 0.4, 0.1), Load(3, 0.6, 0.1)]).add(*more)


@pytest.fixture(scope="module")
def without():
    return imbd.solve(chain())


@pytest.mark.slow
@FORMULATIONS
@pytest.mark.parametrize("kind", OPENABLE)
def test_an_open_branch_is_as_if_it_were_not_there(kind, formulation, without):
    branch = OPENABLE[kind]
    network = chain()
    m = imbd.build_model(
        network.replace(branches=[branch, *network.branches]), formulation=formulation
    )
    closed = imbd.solve(m)
    m.in_service[branch.key] = 0
    opened = imbd.solve(m)
    assert (opened.status, opened.matches_network) == ("solved", True)
    assert opened.objective == approx(without.objective, rel=1e-6) != closed.objective
    assert list(opened.branches.index) == list(without.branches.index)
    assert list(opened.buses["price"]) == approx(list(without.buses["price"]), rel=1e-3)
    assert opened.notices == [f"Switched out: {branch.label}."]
    assert pyo.value(m.p_from[branch.key]) == pyo.value(m.q_to[branch.key]) == 0

    compiled = m._imbd_memory.compiled
    m.in_service[branch.key].value = 1
    assert imbd.solve(m).objective == approx(closed.objective, rel=1e-6)
    assert m._imbd_memory.compiled is compiled


def test_a_model_that_opens_nothing_has_no_switch_in_its_equations():
    m = imbd.build_model(chain())
    m.in_service[1, 2, "1"] = 1
    assert [switch.value for switch in m.in_service.values()] == [1, 1]
    assert not any("in_service" in str(c.expr) for c in m.component_data_objects(pyo.Constraint))


@pytest.mark.slow
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_switches_alone_and_for_any_solver(copy, without):
    m = imbd.build_model(chain(OPENABLE["charged line"]))
    other = copy(m)
    other.in_service[1, 3, "1"] = False
    assert plain_solve(other)
    assert objective(other) == approx(without.objective, rel=1e-6)
    solve(m)
    assert objective(m) == approx(imbd.solve(chain(OPENABLE["charged line"])).objective)
    assert objective(m) != approx(without.objective, rel=1e-4)


@pytest.mark.slow
@FORMULATIONS
def test_an_island_with_a_generator_balances_on_its_own(formulation):
    network = chain()
    m = imbd.build_model(network, formulation=formulation)
    m.in_service[1, 2, "1"] = 0
    result, apart = imbd.solve(m), imbd.solve(network.remove(network.branches[0]))
    assert (result.status, result.matches_network, result.stopped) == ("solved", True, None)
    assert result.objective == approx(apart.objective, rel=1e-6)
    assert "island of bus 2, bus 3 must balance on its own" in result.notices[1]


@pytest.mark.slow
@FORMULATIONS
def test_a_load_that_is_cut_off_is_named(formulation):
    spur = Branch(3, 4, 0.01, 0.1, rating=1.0)
    m = imbd.build_model(chain(Bus(4), spur, Load(4, 0.2, 0.05)), formulation=formulation)
    m.in_service[spur.key] = 0
    result = imbd.solve(m)
    assert result.status == "infeasible"
    assert result.message.startswith("Switching splits the grid. The island of bus 4 has no gen")
    assert result.diagnosis[0][:3] == ("real power missing", "bus 4", approx(20, rel=1e-3))


@FORMULATIONS
def test_an_empty_bus_may_be_cut_off(formulation, without):
    spur = Branch(3, 4, 0.01, 0.1, 0.2)
    m = imbd.build_model(chain(Bus(4), spur), formulation=formulation)
    m.in_service[spur.key] = 0
    assert imbd.solve(m).objective == approx(without.objective, rel=1e-6)


@pytest.mark.slow
def test_the_saved_case_has_the_branch_out(tmp_path):
    network = imbd.example("grid30")
    m, line = imbd.build_model(network, fixed=True), network.branches[2]
    m.in_service[line.key] = 0
    assert imbd.solve(m, out=tmp_path).status == "solved"
    assert line.key not in imbd.load_result(tmp_path).branches.index
    saved = imbd.read(next(tmp_path.glob("solved*.raw")))
    assert [b.key for b in saved.branches] == [b.key for b in network.remove(line).branches]


@pytest.mark.parametrize("state", [0.5, -1, "0", float("nan")])
def test_a_switch_is_open_or_closed(state):
    m = imbd.build_model(chain())
    with pytest.raises(imbd.InputError, match="must be 0 or 1"):
        m.in_service[1, 2, "1"] = state
    assert m.in_service[1, 2, "1"].value == 1
