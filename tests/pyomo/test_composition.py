import copy
import pickle

import pyomo.environ as pyo
import pytest
from user_models import (
    best_by_enumeration,
    declarations,
    device_choices,
    grid,
    objective,
    plain_solve,
    pump_choices,
    pumps,
    solve,
    values,
    with_suffixes,
    worst_violation,
)

import pyomo_imbd as imbd
from pyomo_imbd.nlp.compile.model import CompiledModel

SHIFTER, LINE = (3, 4, "1"), (4, 5, "1")
LOAD_SHAPE = (0.6, 1.0, 1.5)


@pytest.fixture
def compilations(monkeypatch):
    made, compile_model = [], CompiledModel.__init__

    def counted(self, *arguments):
        made.append(self)
        compile_model(self, *arguments)

    monkeypatch.setattr(CompiledModel, "__init__", counted)
    return made


def assert_optimal_for_its_settings(m):
    """Another solver, with the devices fixed, finds the same objective."""
    assert worst_violation(m) < 1e-5
    choices = [(variable, [variable.value]) for variable, _ in device_choices(m)]
    assert objective(m) == pytest.approx(best_by_enumeration(m, choices), rel=1e-5)


def three_periods(sharing):
    network, m = imbd.example("grid6"), pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, 2)
    m.hour = pyo.Block(m.hours)
    m.discharge = pyo.Var(m.hours, bounds=(-0.4, 0.4), initialize=0)
    m.stored = pyo.Var(m.hours, bounds=(0, 0.6), initialize=0.1)
    m.same = pyo.ConstraintList()
    for t, b in m.hour.items():
        first = m.hour[0] if t and sharing == "share_devices" else None
        imbd.build_model(network, block=b, share_devices=first)
        b.cost.deactivate()
        b.shift[SHIFTER].fix(0.0)
        for bus in b.buses:
            b.pd[bus] *= LOAD_SHAPE[t]
        b.p_injection[6] += m.discharge[t]
        if t and sharing == "equations":
            for (mine, _), (its, _) in zip(*map(device_choices, (b, m.hour[0])), strict=True):
                m.same.add(mine == its)

    @m.Constraint(m.hours)
    def charge(m, t):
        before = m.stored[t - 1] if t else 0.1
        return m.stored[t] == before - m.discharge[t] - 0.02 * m.discharge[t] ** 2

    m.total = pyo.Objective(expr=sum(b.cost.expr for b in m.hour.values()))
    return m


@pytest.fixture(scope="module")
def best_of_three_periods():
    m = three_periods("share_devices")
    return best_by_enumeration(m, device_choices(m.hour[0]))


@pytest.mark.slow
@pytest.mark.parametrize("sharing", ["share_devices", "equations"])
def test_three_periods_with_a_battery_and_shared_taps(sharing, best_of_three_periods):
    m = three_periods(sharing)
    solve(m)
    assert worst_violation(m) < 1e-5
    assert objective(m) == pytest.approx(best_of_three_periods, rel=1e-4)
    assert m.discharge[0].value < -0.1 < 0.1 < m.discharge[2].value
    for t in m.hours:
        assert m.hour[t].tap.extract_values() == m.hour[0].tap.extract_values()
        assert all(v.value in settings for v, settings in device_choices(m.hour[t]))
    assert [p.name for p in m.component_objects(pyo.Param) if "nu" in p.name] == ["nu1", "nu2"]


@pytest.mark.slow
def test_a_stepped_series_capacitor():
    """A new line from bus 1 to bus 5, lossless, whose reactance a capacitor takes down."""
    m, steps = grid(), [0.0, 0.2, 0.4, 0.6]
    m.shift[SHIFTER].fix(0.0)
    m.shunt.fix(0.3)
    m.compensation = pyo.Var(initialize=0.0)
    imbd.discrete(m.compensation, steps)
    x = 0.5 * (1 - m.compensation)
    for near, far in ((1, 5), (5, 1)):
        product, angle = m.vm[near] * m.vm[far], m.va[near] - m.va[far]
        m.p_injection[near] -= product * pyo.sin(angle) / x
        m.q_injection[near] -= (m.vm[near] ** 2 - product * pyo.cos(angle)) / x
    m.new_rating = pyo.Constraint(expr=m.p_injection[5] <= 1.1)
    best = best_by_enumeration(m, [(m.compensation, steps), *device_choices(m)])
    solve(m)
    assert m.compensation.value in steps[1:]
    assert worst_violation(m) < 1e-5
    assert objective(m) == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("demand", [1.2, 3.3, 5.1])
def test_a_minlp_with_no_grid(demand):
    m = pumps()
    m.demand = demand
    best = best_by_enumeration(m, pump_choices(m))
    solve(m)
    assert all(variable.value in allowed for variable, allowed in pump_choices(m))
    assert worst_violation(m) < 1e-6
    assert objective(m) == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_a_binary_that_commits_a_generator():
    m, unit = grid(), (5, "1")
    m.on = pyo.Var(domain=pyo.Binary)
    m.at_most = pyo.Constraint(expr=m.pg[unit] <= 2.5 * m.on)
    m.at_least = pyo.Constraint(expr=m.pg[unit] >= 0.5 * m.on)
    m.cost.expr += 300 * m.on
    m.shift[SHIFTER].fix(0.0)
    m.shunt.fix(0.3)
    best = best_by_enumeration(m, [(m.on, (0, 1)), *device_choices(m)])
    solve(m)
    assert m.on.value in (0, 1)
    assert objective(m) == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_a_constraint_and_an_objective_of_ones_own(formulation):
    m = grid(formulation=formulation)
    m.floor = pyo.Constraint(expr=m.vm[4] >= 1.01)
    m.export = pyo.Constraint(expr=m.p_from[LINE] <= 0.2)
    m.cost.deactivate()
    m.losses = pyo.Objective(expr=sum(m.p_from[k] + m.p_to[k] for k in m.branches))
    solve(m)
    assert objective(m) == pytest.approx(pyo.value(sum(m.pg.values()) - sum(m.pd.values())), 1e-4)
    assert worst_violation(m) < 1e-5
    held = [(variable, [variable.value]) for variable, _ in device_choices(m)]
    assert objective(m) == pytest.approx(best_by_enumeration(m, held), abs=1e-5)


@pytest.mark.slow
def test_deactivating_our_limits_and_fixing_a_device():
    m = grid()
    m.rating[2, 6, "1"] = 1.5
    m.tap[1, 3, "1"].fix(1.013)
    solve(m)
    limited = objective(m)
    m.thermal_from.deactivate()
    m.thermal_to.deactivate()
    solve(m)
    assert objective(m) < 0.9 * limited
    assert m.tap[1, 3, "1"].value == 1.013
    assert_optimal_for_its_settings(m)


CHANGES = {
    "load": lambda m: m.pd[6].set_value(1.7),
    "price": lambda m: m.price[1, "1"].set_value(25.0),
    "output limit": lambda m: m.pmax[1, "1"].set_value(3.2),
    "voltage limit": lambda m: m.vmax[1].set_value(1.0),
    "rating": lambda m: m.rating[2, 6, "1"].set_value(2.4),
    "bound": lambda m: m.pg[5, "1"].setlb(0.2),
    "fixed device": lambda m: m.tap[2, 6, "1"].fix(1.03),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_new_data_neither_recompiles_nor_starts_cold(change, compilations):
    m, fresh, steps = grid(), grid(), []
    solve(m)
    before = objective(m)
    change(m)
    solve(m, callback=steps.append)
    assert len(compilations) == 1
    assert all(step.nu1 == 0 for step in steps)
    change(fresh)
    solve(fresh)
    assert objective(m) == pytest.approx(objective(fresh), rel=1e-4)
    assert objective(m) != pytest.approx(before, rel=1e-4)


@pytest.mark.slow
def test_a_warm_start_saves_iterations():
    m = grid("grid30")
    solve(m)
    for load in m.pd.values():
        load.value *= 1.01
    cold = solve(m.clone()).solver.iterations
    assert solve(m).solver.iterations < cold


RESTRUCTURINGS = {
    "new constraint": lambda m: m.add_component("c", pyo.Constraint(expr=m.pg[5, "1"] >= 1)),
    "changed constraint": lambda m: m.own.set_value(m.pg[5, "1"] >= 0.9),
    "deactivated constraint": lambda m: m.own.deactivate(),
    "deleted constraint": lambda m: m.del_component(m.own),
    "changed injection": lambda m: m.p_injection[6].set_value(0.5 * m.vm[6]),
    "changed objective": lambda m: m.cost.set_value(m.cost.expr + 900 * m.pg[1, "1"]),
    "new discrete variable": lambda m: imbd.discrete(m.pg[5, "1"], [0.0, 0.8, 1.6]),
    "new domain": lambda m: setattr(m.pg[5, "1"], "domain", pyo.Integers),
    "new sense": lambda m: m.cost.set_sense(pyo.maximize),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", RESTRUCTURINGS.values(), ids=RESTRUCTURINGS)
def test_a_change_of_structure_is_noticed(change):
    m, fresh = grid(), grid()
    for model in (m, fresh):
        model.own = pyo.Constraint(expr=model.pg[5, "1"] >= 0.5)
    solve(m)
    before = objective(m)
    for model in (m, fresh):
        change(model)
        solve(model)
    assert worst_violation(m) < 1e-5
    assert objective(m) == pytest.approx(objective(fresh), rel=1e-3)
    assert objective(m) != pytest.approx(before, rel=1e-2)


COPIES = {
    "clone": lambda m: m.clone(),
    "deepcopy": copy.deepcopy,
    "pickle": lambda m: pickle.loads(pickle.dumps(m)),
}


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("build", [grid, pumps, lambda: grid(formulation="iv")])
def test_a_copy_made_before_or_after_a_solve_is_a_model_of_its_own(build, duplicate):
    m = with_suffixes(build())
    early = duplicate(m)
    solve(m)
    late, solution = duplicate(m), values(m)
    assert values(late) == solution
    for other in (early, late):
        solve(other)
        assert objective(other) == pytest.approx(objective(m), rel=1e-6)
    assert values(m) == solution


@pytest.mark.parametrize("duplicate", [COPIES["clone"], COPIES["pickle"]])
def test_a_copy_of_periods_still_shares_its_devices(duplicate):
    m = pyo.ConcreteModel()
    m.day, m.night = pyo.Block(), pyo.Block()
    grid(block=m.day)
    grid(block=m.night, share_devices=m.day)
    other = duplicate(m)
    assert other.night.shift[SHIFTER] is other.day.shift[SHIFTER] is not m.day.shift[SHIFTER]


@pytest.mark.slow
def test_a_failed_solve_leaves_the_model_untouched_and_usable():
    m = grid()
    m.on = pyo.Var(domain=pyo.Binary, initialize=1)
    m.tap[1, 3, "1"].fix(1.0)
    m.impossible = pyo.Constraint(expr=m.vm[4] >= 1.5 + m.on)
    before = declarations(m), values(m)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("imbd").solve(m))
    assert (declarations(m), values(m)) == before
    m.impossible.deactivate()
    solve(m)
    assert_optimal_for_its_settings(m)


def test_an_exception_in_a_callback_leaves_the_model_untouched():
    def fail(step):
        if 0 < step.nu1 < 1:
            raise ZeroDivisionError

    m = grid()
    before = declarations(m), values(m)
    with pytest.raises(ZeroDivisionError):
        solve(m, callback=fail)
    assert (declarations(m), values(m)) == before


def test_the_model_is_an_ordinary_nlp_to_other_solvers():
    m, ours = grid(), grid()
    assert plain_solve(m)
    solve(ours, relaxed=True)
    assert objective(ours) == pytest.approx(objective(m), rel=1e-6)


@pytest.mark.slow
def test_the_steps_one_at_a_time():
    m, whole, seen = grid("grid30"), grid("grid30"), []
    run = imbd.Homotopy(m, callback=seen.append)
    with pytest.raises(imbd.InputError, match="stage1"):
        run.round()
    relaxed = run.stage1()
    assert (relaxed.status, relaxed.objective) == ("relaxed", pytest.approx(objective(m)))
    assert any(v.value not in settings for v, settings in device_choices(m, "grid30"))
    settings = run.round()
    final = run.stage2(settings)
    assert final.status == "solved"
    assert [m.find_component(name).value for name in run.relaxation.names] == list(settings)
    solve(whole)
    assert final.objective == pytest.approx(objective(whole), rel=1e-9)
    assert final.objective > relaxed.objective
    assert list(run.path["nu1"]) == [step.nu1 for step in seen]
    assert (seen[0].nu1, seen[-1].nu1) == (1, 0)


@pytest.mark.slow
def test_stage_two_takes_any_available_settings_and_no_others():
    m = grid()
    run = imbd.Homotopy(m)
    run.stage1()
    for choice in (1, 0):
        settings = [
            available[choice] if "shunt" in name else nearest
            for name, available, nearest in zip(
                run.relaxation.names,
                run.relaxation.available,
                run.relaxation.nearest(),
                strict=True,
            )
        ]
        assert run.stage2(settings).status == "solved"
        assert m.shunt[6, "1"].value == pytest.approx(0.3 * choice)
        assert_optimal_for_its_settings(m)
    with pytest.raises(imbd.InputError, match="not one of the settings"):
        run.stage2([setting + 0.011 for setting in settings])


def test_a_rounding_strategy_of_ones_own():
    def toward_zero(relaxation):
        pairs = zip(relaxation.values, relaxation.available, strict=True)
        return [max(s for s in settings if s <= value + 1e-6) for value, settings in pairs]

    relaxed, m = pumps(), pumps()
    solve(relaxed, relaxed=True)
    solve(m, rounding=toward_zero)
    for (variable, allowed), (loose, _) in zip(*map(pump_choices, (m, relaxed)), strict=True):
        assert variable.value == max(s for s in allowed if s <= loose.value + 1e-4)


def test_solve_takes_a_model_and_gives_its_tables():
    m = grid()
    m.battery = pyo.Var(bounds=(0, 0.3))
    m.p_injection[6] += m.battery
    m.pd[5] = 1.4
    m.price[1, "1"] = 22.0
    result = imbd.solve(m)
    assert (result.status, list(result.notices)) == ("solved", [])
    assert result.objective == pytest.approx(objective(m), rel=1e-6)
    assert result.max_violation < 1e-5
    assert m.battery.value == pytest.approx(0.3, abs=1e-5)
    with pytest.raises(imbd.InputError, match="SolverFactory"):
        imbd.solve(pumps())


@pytest.mark.slow
@pytest.mark.parametrize("how", ["attached", "rule", "cloned"])
def test_blocks_that_were_built_elsewhere(how):
    m, alone, steps = pyo.ConcreteModel(), grid(), []
    if how == "attached":
        m.a, m.b = grid(), grid(block=pyo.Block(concrete=True))
    elif how == "rule":
        m.a, m.b = (pyo.Block(rule=lambda b: grid(block=b)) for _ in range(2))
    else:
        m.a, m.b = alone.clone(), alone.clone()
    m.a.cost.deactivate()
    m.b.cost.deactivate()
    m.total = pyo.Objective(expr=m.a.cost.expr + m.b.cost.expr)
    solve(m, callback=steps.append)
    solve(alone)
    assert objective(m) == pytest.approx(2 * objective(alone), rel=1e-4)
    assert steps[0].objective < 0.3 * objective(m)


@pytest.mark.slow
def test_one_block_of_a_larger_model_can_be_solved_alone():
    m, alone = pyo.ConcreteModel(), grid()
    m.case = pyo.Block([1, 2])
    for block in m.case.values():
        grid(block=block)
    before = values(m.case[2])
    solve(m.case[1])
    solve(alone)
    assert objective(m.case[1]) == pytest.approx(objective(alone), rel=1e-6)
    assert values(m.case[2]) == before


def test_a_block_that_borrows_devices_rounds_them_when_their_owner_is_switched_off():
    m = pyo.ConcreteModel()
    m.day, m.night = pyo.Block(), pyo.Block()
    grid(block=m.day)
    grid(block=m.night, share_devices=m.day)
    m.day.deactivate()
    solve(m)
    assert all(variable.value in settings for variable, settings in device_choices(m.night))
