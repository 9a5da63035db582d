"""`result_of`, and `solve` on a model of several blocks."""

import pyomo.environ as pyo
import pytest
from pytest import approx
from user_models import declarations, grid, plain_solve, pumps, solve, values

import pyomo_imbd as imbd

TAP = 1, 3, "1"


def two_hours(weight=1.0):
    day = pyo.ConcreteModel()
    day.hour = pyo.Block([0, 1])
    for t in (0, 1):
        grid(block=day.hour[t], share_devices=day.hour[0] if t else None).cost.deactivate()
    day.hour[1].pd[6] *= 0.7
    day.total = pyo.Objective(expr=weight * sum(b.cost.expr for b in day.hour.values()))
    return day


@pytest.fixture(scope="module")
def solved_day():
    day = two_hours()
    solve(day)
    return day


@pytest.fixture
def day(solved_day):
    return solved_day.clone()


@pytest.mark.slow
def test_a_solved_block_gives_its_tables_and_is_left_alone(solved_day):
    before, block = (values(solved_day), declarations(solved_day)), solved_day.hour[1]
    result = imbd.result_of(block)
    with pytest.raises(imbd.InputError, match=r"hour\[1\] is one block.*result_of"):
        imbd.solve(block)
    assert (values(solved_day), declarations(solved_day)) == before
    assert (result.status, result.matches_network, result.iterations) == ("solved", True, 0)
    assert result.objective == approx(pyo.value(block.cost.expr))
    assert result.branches.loc[TAP, "ratio"] == block.tap[TAP].value

    alone = imbd.solve(result.state.store_in(result.network), fixed=True)
    assert list(result.buses["price"]) == approx(list(alone.buses["price"]), rel=1e-3)


@pytest.mark.slow
def test_solve_gives_a_result_for_each_block(solved_day, tmp_path):
    day = two_hours(weight=0.5)
    fresh, checked = imbd.solve(day, out=tmp_path), imbd.result_of(solved_day)
    for results in (fresh, imbd.load_result(tmp_path)):
        assert (results.status, list(results)) == ("solved", ["hour[0]", "hour[1]"])
        assert results.objective == approx(pyo.value(day.total)) == approx(checked.objective / 2)
        assert results.table["objective"].sum() == approx(checked.objective)
        prices = results[day.hour[1]].buses["price"]
        assert list(prices) == approx(list(checked["hour[1]"].buses["price"]), rel=1e-3)
        assert "2 blocks: solved" in str(results)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"format_version": 1', '"format_version": 2', "upgrade"), ('"blocks"', '"b"', "damaged")],
)
def test_a_record_that_cannot_be_read_is_bad_input(solved_day, tmp_path, old, new, message):
    imbd.result_of(solved_day).save(tmp_path)
    record = tmp_path / "blocks.json"
    record.write_text(record.read_text().replace(old, new))
    with pytest.raises(imbd.InputError, match=message):
        imbd.load_result(tmp_path)


def test_blocks_with_no_solution_say_where_power_is_missing():
    day = two_hours()
    day.hour[1].pd[6] = 50
    results = imbd.solve(day)
    assert (results.status, results.objective) == ("infeasible", None)
    assert "bus 6" in {finding.element for finding in results["hour[1]"].diagnosis}
    assert "infeasible" in str(results)


@pytest.mark.slow
def test_only_a_block_that_stands_alone_is_solved_alone(day):
    day.hour[1].cost.activate()
    with pytest.raises(imbd.InputError, match=r"shares hour.*with"):
        imbd.solve(day.hour[1])
    m = pyo.ConcreteModel()
    m.a, m.b = grid(), grid()
    assert imbd.solve(m.a).objective == approx(imbd.solve(imbd.example("grid6")).objective)


def nudge(variable, by):
    variable.set_value(variable.value + by, skip_validation=True)


SPOILS = {
    "p_balance": lambda b: b.pd.store_values({6: 0.2}),
    "ohm": lambda b: nudge(b.va[4], 1e-4),
    "vm": lambda b: b.vmax.store_values({4: 0.9}),
    "floor": lambda b: b.add_component("floor", pyo.Constraint(expr=b.vm[4] >= 1.2)),
    "root": lambda b: b.add_component("root", pyo.Constraint(expr=pyo.sqrt(-b.vm[4]) >= 0)),
    "has no value": lambda b: b.vm[4].set_value(None),
    "ohm_": lambda b: b.in_service.store_values({TAP: 0}),
}


@pytest.mark.parametrize("named", SPOILS)
def test_values_that_are_no_solution_are_not_called_one(named, day):
    SPOILS[named](day.hour[1])
    for result in (imbd.result_of(day.hour[1]), imbd.result_of(day)["hour[0]"]):
        assert (result.status, result.objective, len(result.buses)) == ("failed", None, 0)
        assert named in str(result)
    assert imbd.result_of(day.hour[0]).status == "solved"


def test_an_unsolved_model_fails_and_a_sub_problem_is_no_solution():
    m = grid()
    assert imbd.result_of(m).status == "failed"
    m.nu1 = 0.5
    assert plain_solve(m)
    assert (imbd.result_of(m).status, m.nu1.value) == ("failed", 0.5)


@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_another_solvers_point_is_relaxed_until_its_settings_are_available(formulation):
    m = grid(formulation=formulation)
    assert plain_solve(m)
    result = imbd.result_of(m)
    assert (result.status, result.objective) == ("relaxed", approx(pyo.value(m.cost)))
    m = grid(formulation=formulation, fixed=True)
    assert plain_solve(m)
    result = imbd.result_of(m)
    assert (result.status, result.optimality_error) == ("solved", None)
    assert result.buses["price"].isna().all()


def test_prices_are_given_only_while_the_multipliers_fit():
    m = grid()
    solved = imbd.solve(m)
    assert list(imbd.result_of(m).buses["price"]) == approx(list(solved.buses["price"]))
    for price in m.price.values():
        price.value *= 2
    stale = imbd.result_of(m)
    assert stale.status == "solved"
    assert stale.buses["price"].isna().all()


@pytest.mark.parametrize("other", [pumps, lambda: imbd.example("grid6"), lambda: two_hours().hour])
def test_what_holds_no_opf_is_refused(other):
    with pytest.raises(imbd.InputError, match="build_model"):
        imbd.result_of(other())
