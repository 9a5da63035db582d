"""What a result says of a model whose objective or equations its user has changed."""

import json
from pathlib import Path

import pyomo.environ as pyo
import pytest
from made_results import solved
from matplotlib import pyplot
from pytest import approx
from user_models import declarations, grid

import pyomo_imbd as imbd
from pyomo_imbd.studies.sweeps import Run, Sweep

CAUTION = "equations are not its network"
MONEY = {
    "negative": (lambda m: -m.cost.expr, pyo.maximize),
    "thousands": (lambda m: m.cost.expr / 1000, pyo.minimize),
    "profit in a year": (lambda m: 8760 * (1e4 - m.cost.expr), pyo.maximize),
    "logarithm": (lambda m: pyo.log(m.cost.expr), pyo.minimize),
}


def under(objective, sense=pyo.minimize, more_mw=0.0):
    """With the devices held, as they are for a price."""
    m = grid(fixed=True)
    m.pd[6] += more_mw / 100
    m.cost.deactivate()
    m.own = pyo.Objective(expr=objective(m), sense=sense)
    before = declarations(m)
    result = imbd.solve(m)
    assert (result.status, declarations(m)) == ("solved", before)
    return result


def slope(objective):
    more, less = (under(objective, more_mw=mw).model_objective for mw in (0.5, -0.5))
    return more - less


@pytest.fixture(scope="module")
def plain():
    return imbd.solve(grid(fixed=True))


def test_an_unchanged_model_gets_no_caution(plain):
    assert (plain.matches_network, plain.model_objective, plain.notices) == (True, None, [])
    assert "Checked" in str(plain)


@pytest.mark.slow
@pytest.mark.parametrize("name", MONEY)
def test_prices_are_money_however_the_cost_is_scaled(name, plain):
    buses = under(*MONEY[name]).buses
    for column in ("price", "reactive_price"):
        assert list(buses[column]) == approx(list(plain.buses[column]), rel=2e-3, abs=2e-3)


@pytest.mark.slow
def test_prices_include_a_tax_beside_the_cost():
    def taxed(m):
        return (m.cost.expr + 700 * sum(m.pg.values())) / 50

    result = under(taxed)
    assert result.buses.loc[6, "price"] == approx(50 * slope(taxed), rel=2e-3)
    assert "other terms" in result.notices[0]


@pytest.mark.slow
def test_another_objective_gives_marginals_and_no_prices(tmp_path):
    def losses(m):
        return 100 * sum(m.p_from[k] + m.p_to[k] for k in m.branches)

    under(losses).save(tmp_path)
    result = imbd.load_result(tmp_path)
    assert result.buses[["price", "reactive_price"]].isna().all(axis=None)
    assert result.buses.loc[6, "marginal_objective"] == approx(slope(losses), rel=1e-2)
    assert result.model_objective == approx(result.branches["loss_mw"].sum(), rel=1e-4)
    assert "no prices" in result.notices[0]
    assert "per MWh" not in str(result)
    assert "price" not in imbd.plot.network(result).get_suptitle()
    assert imbd.plot.path(result).axes[1].get_ylabel() == "The model's objective"
    pyplot.close("all")


def test_generators_that_count_unequally_give_no_prices():
    def favoured(m):
        return sum(k * m.price[unit] * m.pg[unit] for k, unit in enumerate(m.generators, 1))

    assert under(favoured).buses["price"].isna().all()


@pytest.mark.slow
def test_other_equations_are_named_wherever_the_result_is_shown(tmp_path):
    m = grid()
    m.q_balance[6].deactivate()
    fresh = imbd.solve(m, out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["matches_network"] is False
    for result in (fresh, imbd.load_result(tmp_path)):
        assert (result.status, result.matches_network) == ("solved", False)
        assert "Checked" not in str(result)
        sweep = Sweep([Run("changed", None, result)])
        shown = [str(result), repr(result), result._repr_html_(), str(sweep), sweep._repr_html_()]
        assert all(CAUTION in text for text in shown)
    for draw in (imbd.plot.path, imbd.plot.voltages, imbd.plot.settings, imbd.plot.network):
        assert CAUTION in draw(fresh).get_suptitle()
    pyplot.close("all")


def test_format_1_loads_whole_and_keeps_its_caution(tmp_path):
    folder = Path(__file__).parent / "format1"
    then, record = (json.loads((folder / f"{n}.json").read_text()) for n in ("summary", "result"))
    now = imbd.load_result(folder).to_dict()
    for key, saved in then.items():
        assert now[key] == (approx(saved) if isinstance(saved, float) else saved), key
    assert (now["optimality_error"], now["stopped"], now["matches_network"]) == (None, None, True)

    record["solution"]["fields"]["notices"] = [f"The model's {CAUTION}'s: by 0.3 p.u."]
    (tmp_path / "result.json").write_text(json.dumps(record))
    (tmp_path / "summary.json").touch()
    assert imbd.load_result(tmp_path).matches_network is False


def test_the_ending_is_saved(tmp_path):
    solved(optimality_error=3e-3, stopped="stalled").save(tmp_path)
    result = imbd.load_result(tmp_path)
    assert (result.optimality_error, result.stopped) == (3e-3, "stalled")
    assert "optimality error 3.0e-03" in str(result)


def test_a_rescaled_model_is_refused():
    m = grid()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.pg] = 100
    with pytest.raises(imbd.InputError, match="propagate_solution"):
        imbd.solve(pyo.TransformationFactory("core.scale_model").create_using(m, rename=False))
