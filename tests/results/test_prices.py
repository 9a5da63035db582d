"""The prices of ratings, and the duals that pass between a model and a result."""

import pyomo.environ as pyo
import pytest

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Polynomial

LINE = 1, 2, "1"


def congested(rating=0.6, by_current=False, local=2.0):
    """The cheap unit is behind a rating."""
    branches = [
        Branch(1, 2, 0.02, 0.1, 0.02, rating, current_limited=by_current),
        Branch(2, 3, 0.02, 0.1, 0.02, 5.0),
    ]
    units = [
        Generator(1, 0, 3, -1, 1, Polynomial((0, 1000, 50))),
        Generator(3, 0, local, -1, 1, Polynomial((0, 3000, 80))),
    ]
    return imbd.Network([Bus(k, 0.94, 1.06) for k in (1, 2, 3)], branches, units, [Load(2, 1, 0.2)])


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["polar", "iv"])
@pytest.mark.parametrize("by_current", [False, True])
def test_a_ratings_price_is_what_one_more_mva_saves(formulation, by_current):
    low, found, high = (
        imbd.solve(congested(0.6 + more / 100, by_current), formulation=formulation)
        for more in (-0.5, 0, 0.5)
    )
    saved = low.objective - high.objective
    assert saved > 15
    assert found.branches.price.tolist() == pytest.approx([saved, 0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["polar", "iv"])
@pytest.mark.parametrize("by_current", [False, True])
def test_a_broken_ratings_price_includes_that_of_the_violation(formulation, by_current):
    def solved(rating):
        m = imbd.build_model(congested(rating, by_current, 0.2), soft=True, formulation=formulation)
        return imbd.solve(m), pyo.value(m.cost)

    (_, low), (found, _), (_, high) = map(solved, (0.595, 0.6, 0.605))
    assert found.status == "violating"
    assert found.branches.price[LINE] == pytest.approx(low - high, rel=1e-3)


def test_a_ratings_price_is_money_whatever_the_objectives_unit(tmp_path):
    m = imbd.build_model(congested())
    m.cost.expr = -m.cost.expr / 1000
    m.cost.sense = pyo.maximize
    expected = imbd.solve(congested(), out=tmp_path).branches.price[LINE]
    assert imbd.solve(m).branches.price[LINE] == pytest.approx(expected, rel=1e-4)
    assert imbd.load_result(tmp_path).branches.price[LINE] == expected
    assert imbd.solve(congested(), objective="losses").branches.price.isna().all()


def test_the_duals_are_those_of_the_last_solve():
    m = imbd.build_model(congested())
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("imbd").solve(m)
    m.pd[2], m.price[3, "1"] = 1.2, 45
    price = imbd.solve(m).buses.price[2]
    assert price > 45 and m.dual[m.p_balance[2]] / 100 == pytest.approx(price)


@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_result_of_takes_the_duals_that_are_imported_while_they_fit(formulation):
    network = congested()
    first = imbd.build_model(network, formulation=formulation)
    first.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("imbd").solve(first))
    # As another solver would leave it: with values and duals, and no solve of ours.
    m = imbd.build_model(network, formulation=formulation)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for variable in first.component_data_objects(pyo.Var):
        m.find_component(variable).set_value(variable.value, skip_validation=True)
    assert imbd.result_of(m).buses.price.isna().all()
    for row, dual in first.dual.items():
        m.dual[m.find_component(row)] = dual
    found, expected = imbd.result_of(m), imbd.solve(network)
    assert found.buses.price.tolist() == pytest.approx(expected.buses.price.tolist(), rel=1e-4)
    assert found.branches.price[LINE] == pytest.approx(expected.branches.price[LINE], rel=1e-4)
    m.price[3, "1"] = 45
    stale = imbd.result_of(m)
    assert stale.status == "solved" and stale.buses.price.isna().all()
