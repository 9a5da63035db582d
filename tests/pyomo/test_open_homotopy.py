"""The homotopy in the user's hands: its parameters, its sub-problems and its points."""

import dataclasses
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from random_networks import with_everything

import pyomo_imbd as imbd
from pyomo_imbd.nlp.solvers.pyomo_solver import find_solver


@pytest.fixture(scope="module")
def pounce():
    pytest.importorskip("pounce")
    return find_solver("asl:pounce")


def grid(formulation="polar"):
    return imbd.build_model(imbd.example("grid6"), formulation=formulation)


def worst_error(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return max(-min(row.lslack(), row.uslack()) for row in rows)


def rounded(m, **options):
    run = imbd.Homotopy(m, **options)
    assert run.stage1().status == "relaxed"
    return run, run.round("nearest")


def steps_of(m, **options):
    seen = []
    assert imbd.Homotopy(m, callback=seen.append, **options).solve().status == "solved"
    return seen


@pytest.mark.parametrize("formulation", ["polar", "iv"])
@pytest.mark.parametrize("nu1", [1, 0.5, 0.1])
def test_another_solver_solves_the_sub_problem_at_the_users_nu1(pounce, formulation, nu1):
    m = grid(formulation)
    m.nu1 = nu1
    pyo.assert_optimal_termination(pounce.solve(m))
    demand = (1 - 0.99 * nu1) * sum(m.pd.extract_values().values())
    assert sum(m.pg.extract_values().values()) == pytest.approx(demand, rel=0.03, abs=0.01)
    assert max(abs(slack.value) for slack in m.homotopy.p_slack.values()) < 2e-3


@pytest.mark.slow
def test_the_users_factors_are_put_back_whatever_the_ending():
    def fail(step):
        assert (m.nu1.value, m.nu2.value) == (0.5, 0.25)
        step.value(m.cost)
        raise RuntimeError("the user's own")

    m, plain = grid(), imbd.solve(grid()).objective
    m.nu1, m.nu2 = 0.5, 0.25
    with pytest.raises(RuntimeError, match="the user's own"):
        imbd.solve(m, callback=fail)
    assert imbd.solve(m).objective == pytest.approx(plain)
    run, settings = rounded(m)
    run.subproblem(settings)
    assert imbd.solve(m, time_limit=1e-9, start="flat").status == "failed"
    assert (m.nu1.value, m.nu2.value) == (0.5, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "effect", "factor"),
    [
        ("shorting", 100, lambda m, step: abs(step.value(m.va[4] - m.va[1])), 11 / 101),
        ("load_shed", 0.75, lambda m, step: sum(step.value(m.pg).values()), 0.5),
        ("slack_weight", 1e4, lambda m, step: step.value(m.homotopy.p_slack[4]), 0.1),
    ],
)
def test_a_parameter_changes_the_path_and_not_the_answer(name, value, effect, factor):
    m = grid()
    m.homotopy.load_shed = 0.5
    before = steps_of(m)
    usual = effect(m, before[0])
    m.homotopy.component(name).value = value
    after = steps_of(m, start="flat")
    assert effect(m, after[0]) / usual == pytest.approx(factor, rel=0.15)
    assert after[-1].objective == pytest.approx(before[-1].objective, rel=1e-6)


def test_the_margins_widen_the_limits():
    m = imbd.build_model(imbd.read(imbd.example("grid6"), voltage=(0.99, 1.01)))
    m.nu1, m.homotopy.limit_margin, m.homotopy.voltage_margin = 1, 0.5, 0.2
    unit = m.generators.first()
    assert m.pg[unit].ub == pytest.approx(0.01 * m.pmax[unit].value + 0.5)
    assert m.vm[4].bounds == pytest.approx((0.8, 1.2))


@pytest.mark.slow
@pytest.mark.parametrize("paper", [False, True])
def test_both_factors_follow_their_schedules(paper):
    schedules = {"nu1_schedule": [0.9, 0.5, 0.1], "nu2_schedule": [1, 0.8, 0.3, 0]}
    steps = steps_of(grid(), paper=paper, rounding="nearest", **schedules)
    assert [step.nu1 for step in steps if step.nu1] == [1, 0.9, 0.5, 0.1]
    assert [step.nu2 for step in steps if step.nu2] == [0.8, 0.3]


@pytest.mark.parametrize("schedule", [[0.2, 0.5], [1.5], [-0.1], ["half"], [float("nan")], 0.5j])
def test_a_schedule_must_fall_from_one_to_zero(schedule):
    with pytest.raises(imbd.InputError, match="nu1_schedule"):
        imbd.Homotopy(grid(), nu1_schedule=schedule)


def with_own_terms():
    """A maximum, a kink, a long sum of settings, an integer, and names that Stage II wants too."""
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(14), domain=pyo.Integers, bounds=(0, 5))
    m.part = pyo.Block(["a", "b"])
    m.part["b"].x, m.dual = pyo.Var(bounds=(0, 40)), pyo.Var(bounds=(-3, 3))
    m.nu2 = pyo.Param(initialize=2.0, mutable=True)
    m.square = pyo.Constraint(expr=sum(m.n.values()) ** 2 / 50 + m.dual**2 == m.part["b"].x)
    misfit = sum((n - 0.23 * k) ** 2 for k, n in m.n.items()) + abs(m.dual - m.nu2)
    m.gain = pyo.Objective(expr=100 - misfit - 0.3 * m.part["b"].x, sense=pyo.maximize)
    return m


def two_periods():
    m, network = pyo.ConcreteModel(), imbd.example("grid6")
    m.hour = pyo.Block([1, 2])
    imbd.build_model(network, block=m.hour[1])
    imbd.build_model(network, block=m.hour[2], share_devices=m.hour[1])
    for block in m.hour.values():
        block.cost.deactivate()
    m.hour[2].pd[4] = 0.9 * m.hour[2].pd[4].value
    m.total = pyo.Objective(expr=sum(block.cost.expr for block in m.hour.values()))
    return m


MODELS = {
    "polar": grid,
    "iv": lambda: grid("iv"),
    "everything": lambda: imbd.build_model(with_everything(0)),
    "blocks": two_periods,
    "own terms": with_own_terms,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_stage_two_is_a_plain_model_from_the_rounded_point_to_the_answer(pounce, name, caplog):
    m = MODELS[name]()
    run, settings = rounded(m)
    sub, relaxed = run.subproblem(settings), m.clone()
    for variable, setting in zip(run.relaxation.names, settings, strict=True):
        assert sub.find_component(variable).value == pytest.approx(setting)
    (objective,) = sub.component_data_objects(pyo.Objective, active=True)
    assert objective.sense == m.find_component(objective.name).sense

    assert sub.nu2.value == 1 and worst_error(sub) < 1e-9
    at_the_rounded_point = objective()
    sub.nu2 = 0
    assert worst_error(sub) > 1e-3
    sub.nu2 = 1
    pyo.assert_optimal_termination(pounce.solve(sub))
    assert objective() == pytest.approx(at_the_rounded_point, rel=1e-5)
    sub.nu2 = 0
    pyo.assert_optimal_termination(pounce.solve(sub))
    for variable in m.component_data_objects(pyo.Var):
        assert variable.value == relaxed.find_component(variable.name).value
    assert objective() == pytest.approx(run.stage2(settings).objective, rel=1e-6)
    assert not caplog.records


def test_the_sub_problem_has_the_models_names_and_none_of_its_components():
    m = grid()
    run, settings = rounded(m)
    sub = run.subproblem(settings).clone()
    assert list(sub.buses) == list(m.buses)
    assert sub.vm.extract_values() == pytest.approx(m.vm.extract_values())
    line = m.branches.first()
    assert sub.p_from[line]() == pytest.approx(m.p_from[line]())
    for row in m.component_data_objects(pyo.Constraint):
        body = sub.find_component(row.name).body
        leaves = [*identify_variables(body), *identify_mutable_parameters(body)]
        assert all(leaf.model() is sub for leaf in leaves)


def test_the_residuals_are_what_rounding_leaves_and_can_be_changed():
    m = grid()
    run, settings = rounded(m)
    sub = run.subproblem(settings)
    for name, setting in zip(run.relaxation.names, settings, strict=True):
        m.find_component(name).value = setting
    name = max(sub.primal_residual, key=lambda name: abs(sub.primal_residual[name].value))
    error = pyo.value(m.find_component(name).body)
    assert sub.primal_residual[name].value == pytest.approx(error, abs=1e-6)
    sub.nu2, sub.primal_residual[name] = 0.5, 3.0
    assert pyo.value(sub.find_component(name).body) == pytest.approx(error - 1.5, abs=1e-6)


def test_a_row_that_the_settings_alone_break_stays_in_the_sub_problem():
    m = with_own_terms()
    m.few = pyo.Constraint(expr=m.n[12] + m.n[13] <= 7)
    run, settings = rounded(m)
    assert not run.subproblem(settings).few.active
    assert run.subproblem([5] * 14).few.active


def test_a_sub_problem_needs_stage_one_and_available_settings():
    run = imbd.Homotopy(grid())
    with pytest.raises(imbd.InputError, match=r"stage1\(\) must succeed first"):
        run.subproblem([])
    run.stage1()
    with pytest.raises(imbd.InputError, match="is not one of the settings of"):
        run.subproblem(run.relaxation.values + 1e-4)


def test_a_callback_reads_each_point_by_the_models_own_variables():
    m = grid()
    steps = steps_of(m, nu1_schedule=[0.5])
    demand = sum(m.pd.extract_values().values())
    for step in steps[:3]:
        output = sum(step.value(m.pg).values())
        assert output == pytest.approx((1 - 0.99 * step.nu1) * demand, rel=0.03, abs=0.02)
        assert step.value(m.nu1) == step.nu1
        assert step.value(m.p_balance[4].body) == pytest.approx(0, abs=step.violation + 1e-12)
    last = steps[-1]
    assert last.value(m.vm) == last.value("vm") == m.vm.extract_values()
    assert last.value(m.vm[4]) == last.value("vm[4]") == m.vm[4].value
    assert last.value(m.cost) == pytest.approx(last.objective)
    other = grid()
    for wrong in ("nothing", m.p_balance, m.buses, other.vm[4]):
        with pytest.raises(imbd.InputError, match=r"not a variable|another model"):
            last.value(wrong)


def test_a_step_is_compared_and_stored_without_its_point():
    seen = []
    run = imbd.Homotopy(grid(), callback=seen.append)
    run.solve()
    assert seen == run.steps == pickle.loads(pickle.dumps(seen))
    assert list(vars(seen[0])) == list(dataclasses.asdict(seen[0])) == list(run.path)
    with pytest.raises(imbd.InputError, match="callback"):
        run.steps[0].value("vm")
