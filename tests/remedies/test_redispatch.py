import numpy as np
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Network, Polynomial


def two_areas(rating, price=100.0):
    """Bus 1 sends 90 MW to bus 2 over two lines without losses. Unit 3 has no need to move."""
    cost = Polynomial((0.0, price))
    units = [
        Generator(1, 0, 3, -3, 3, cost, p=0.0, voltage_set_point=1.0),
        Generator(2, 0, 3, -3, 3, cost, p=0.4, voltage_set_point=1.0),
        Generator(3, 0, 0.2, -3, 3, cost, p=0.2, voltage_set_point=1.0),
    ]
    lines = [Branch(1, 2, x=0.01, rating=rating, id=id) for id in "12"]
    buses = [Bus(1, 1, 1, reference=True), Bus(2, 1, 1), Bus(3)]
    return Network(buses, [*lines, Branch(2, 3, x=0.01)], units, [Load(2, 1.5)])


def test_an_overload_is_moved_from_the_power_flow_and_not_from_the_file(tmp_path):
    result = imbd.solve(two_areas(0.3), objective="redispatch", out=tmp_path)
    assert result.status == "solved" and "MW of redispatch" in str(result)
    assert result.objective == approx(60, abs=0.01) == result.to_dict()["redispatch_mw"]
    assert result.redispatch_mw == approx(result.objective)
    real = result.moves.query("kind == 'real power'").sort_index()
    assert np.allclose(real[["before", "after"]], [[90, 60], [40, 70]], atol=0.01)
    assert result.buses["price"].isna().all()
    assert imbd.load_result(tmp_path).to_dict() == result.to_dict()


def test_a_grid_within_its_limits_keeps_its_dispatch():
    result = imbd.solve(two_areas(0.5), objective="redispatch", soft=True)
    assert result.status == "solved" and result.objective == approx(0, abs=0.01)
    assert "real power" not in set(result.moves["kind"])


def test_a_secure_solve_without_costs_names_the_objective():
    network, lost = two_areas(0.5), ["line 1-2 circuit 1"]
    assert any(
        "--objective redispatch" in n for n in imbd.solve(network, contingencies=lost).notices
    )
    result = imbd.solve(network, contingencies=lost, objective="redispatch")
    assert result.status == "solved" and result.objective == approx(80, abs=0.3)
    assert not any("--objective" in notice for notice in result.notices)


@pytest.mark.parametrize(
    "study",
    [
        lambda network: imbd.solve(network, objective="redispatch", commit=True),
        lambda network: imbd.solve(network, objective="redispatch", bound="cone"),
        lambda network: imbd.schedule([network, network], objective="redispatch"),
    ],
)
def test_what_cannot_count_redispatch_refuses_it(study):
    with pytest.raises(imbd.InputError, match="redispatch"):
        study(two_areas(0.5))
