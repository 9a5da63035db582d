"""Models that the compiler must rewrite, rescale or refuse. Right values are by hand."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression
from scipy.optimize import linprog
from user_models import objective, solve, with_suffixes

import pyomo_imbd as imbd
from pyomo_imbd.declarations.factors import factors
from pyomo_imbd.declarations.roles import devices
from pyomo_imbd.nlp.compile.functions import Functions
from pyomo_imbd.nlp.compile.model import CompiledModel

SCALING = pyo.TransformationFactory("core.scale_model")
both_solvers = pytest.mark.parametrize("solver", ["cyipopt", "asl:pounce"])


def near(expected):
    return pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-10, 10)), pyo.Var(bounds=(-10, 10))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    return m


@pytest.mark.parametrize("rename", [True, False])
@pytest.mark.parametrize("factor", [0.5, -3, 1e3])
def test_discrete_values_follow_a_scaled_variable(m, factor, rename):
    imbd.discrete(m.x, [1, 2, 5, 10], prior=2)
    m.cost = pyo.Objective(expr=(m.x - 4.2) ** 2)
    m.scaling_factor[m.x] = factor
    scaled = SCALING.create_using(m, rename=rename)
    solve(scaled)
    SCALING.propagate_solution(scaled, m)
    assert m.x.value == pytest.approx(5)
    x = m.x
    SCALING.apply_to(m, rename=rename)
    solve(m)
    assert x.value == pytest.approx(5 * factor)


def test_values_declared_after_scaling_are_taken_as_given(m):
    m.cost = pyo.Objective(expr=(m.x - 4.2) ** 2)
    m.scaling_factor[m.x] = 0.5
    SCALING.apply_to(m)
    imbd.discrete(m.scaled_x, [1, 2, 5])
    solve(m)
    assert m.scaled_x.value == 2
    SCALING.apply_to(m)
    with pytest.raises(imbd.InputError, match="scale the model once"):
        solve(m)


@pytest.mark.slow
def test_a_scaled_grid_costs_the_same():
    m = imbd.build_model(imbd.example())
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update({m.tap: 10, m.shunt: 2, m.vm: 2, m.homotopy.flow_real: 5})
    scaled = SCALING.create_using(m)
    m.scaling_factor[m.ohm_real] = 10
    solve(m)
    cost = objective(m)
    solve(scaled)
    SCALING.propagate_solution(scaled, m)
    assert objective(m) == pytest.approx(cost, rel=5e-4)
    for device in imbd.example().devices:
        setting = m.component(device.kind)[device.key].value
        assert setting == pytest.approx(device.settings.nearest(setting))


@both_solvers
def test_a_constraint_is_scaled_by_its_suffix(m, solver):
    m.tiny = pyo.Constraint(expr=1e-9 * m.y >= 3e-9 * m.p)
    m.cost = pyo.Objective(expr=m.y**2)
    compiled = CompiledModel(m)
    m.scaling_factor.update([(m.tiny, -1e9), (m.y, 7), (m.cost, 0.1)])
    assert not compiled.matches(m)
    solve(with_suffixes(m), solver=solver)
    assert m.y.value == near(3)
    assert m.dual[m.tiny] == near(6e9)
    m.scaling_factor[m.tiny] = 0
    with pytest.raises(imbd.InputError, match="scaling_factor of tiny"):
        solve(m)


@pytest.mark.parametrize(
    ("formula", "p", "slope", "curvature"),
    [
        (lambda m: m.x**m.p, 0, 0, 0),
        (lambda m: m.x**m.p, 1, 1, 0),
        (lambda m: m.x**m.p, 2, 0, 2),
        (lambda m: (m.x**m.p - 2) ** 2, 1, -4, 2),
        (lambda m: m.p * pyo.sqrt(m.x) + m.x, 0, 1, 0),
        (lambda m: (m.x**2) ** m.p, 1.5, 0, 0),
        (lambda m: m.x**m.p, 0.5, np.inf, -np.inf),
    ],
)
def test_derivatives_at_zero(m, formula, p, slope, curvature):
    m.p, m.cost = p, pyo.Objective(expr=formula(m))
    compiled, x = CompiledModel(m), np.zeros(1)
    functions = Functions(compiled.structure, compiled.read().parameters, np.ones(2, bool), x == 0)
    assert functions.jacobian(x).sum() == slope
    assert functions.hessian(x, np.ones(2)).sum() == curvature
    assert functions.hessian(x, np.zeros(2)).sum() == 0


def test_a_kernel_model_is_refused():
    block = pmo.block()
    block.x = pmo.variable(lb=1)
    block.cost = pmo.objective(block.x)
    for use in (solve, imbd.Homotopy, lambda b: imbd.discrete(b.x, [1, 2])):
        with pytest.raises(imbd.InputError, match=r"pyomo\.kernel"):
            use(block)


@both_solvers
@pytest.mark.parametrize("sign", [1, -1])
def test_least_absolute_deviations_find_the_median(m, solver, sign):
    m.errors = pyo.Expression(expr=sum(abs(m.x - k**2 / 30) for k in range(15)))
    m.cost = pyo.Objective(expr=sign * m.p * m.errors / 3, sense=sign)
    assert CompiledModel(m).nonsmooth_rows() == []
    solve(m, solver=solver)
    assert m.x.value == near(49 / 30)


@both_solvers
def test_abs_on_the_small_side_keeps_its_dual(m, solver):
    m.ball = pyo.Constraint(expr=-2 * (abs(m.x) + abs(m.y)) >= -4)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2 + (m.y - 1) ** 2)
    solve(with_suffixes(m), solver=solver)
    assert (m.x.value, m.y.value, m.dual[m.ball]) == near((2, 0, 3))
    assert list(m.dual) == [m.ball]


@pytest.mark.parametrize("seed", range(4))
def test_random_sums_of_abs_match_a_linear_program(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    a, b, w = rng.normal(size=(16, 3)), rng.normal(size=16), rng.uniform(0.1, 3, 16)
    size, radius = 10.0 ** rng.integers(-3, 5), rng.uniform(0.1, 1)
    m.x = pyo.Var(range(3))
    errors = abs(a @ list(m.x.values()) - b)
    m.cost = pyo.Objective(expr=size * (w @ errors))
    m.ball = pyo.Constraint(expr=sum(map(abs, m.x.values())) <= radius)
    solve(m)
    # In the positive and negative parts of x and of the errors.
    equations, ball = np.c_[a, -a, np.eye(16), -np.eye(16)], [np.arange(38) < 6]
    best = linprog(np.r_[np.zeros(6), w, w], ball, [radius], equations, b)
    assert objective(m) == pytest.approx(size * best.fun, rel=1e-5)
    assert pyo.value(m.ball.body) <= radius + 1e-6


def test_a_dear_abs_is_not_reported_below_zero(m):
    m.cost = pyo.Objective(expr=1e6 * abs(m.x - 3))
    assert 0 <= solve(m).problem.upper_bound <= 1e6 * 1e-8


def test_nested_maxima_and_minima(m):
    worst = MaxExpression((abs(m.x - 1), abs(m.x - 4)))
    m.cost = pyo.Objective(expr=worst - MinExpression((m.y, 3 - 2 * m.y)))
    assert CompiledModel(m).nonsmooth_rows() == []
    solve(m)
    assert (m.x.value, m.y.value) == near((2.5, 1))


@pytest.mark.parametrize("change", ["parameter", "fixed variable", "sense"])
def test_abs_that_is_no_longer_pressed_down(m, change):
    m.y.fix(1)
    m.cost = pyo.Objective(expr=m.p * m.y * abs(m.x - 1))
    solve(m)
    assert m.x.value == near(1)
    m.p, m.y = (-1 if change == name else 1 for name in ("parameter", "fixed variable"))
    m.cost.sense, m.x = pyo.maximize if change == "sense" else pyo.minimize, -5
    solve(m)
    assert m.x.value == near(-10)


def test_the_kinks_that_remain_are_named(m):
    m.equation = pyo.Constraint(expr=m.y == abs(m.x))
    m.outside = pyo.Constraint(expr=abs(m.x) >= 1)
    m.inner = pyo.Constraint(expr=abs(abs(m.x) - 2) <= 1)
    m.switch = pyo.Constraint(expr=pyo.Expr_if(m.x >= 0, m.x, m.y) <= 5)
    m.smooth = pyo.Constraint(expr=pyo.Expr_if(m.p >= 0, m.x, m.y) * abs(m.p) == 2)
    assert set(CompiledModel(m).nonsmooth_rows()) == {"equation", "outside", "inner", "switch"}


@pytest.mark.slow
@both_solvers
def test_a_variable_in_a_range_bound(m, solver):
    m.range = pyo.Constraint(expr=(0, m.x, m.y))
    m.cost = pyo.Objective(expr=-m.x + (m.y - 7) ** 2)
    with_suffixes(m)
    for fixed, x in ((True, 5), (False, 7.5), (True, 5)):
        m.y, m.y.fixed = 5, fixed
        solve(m, solver=solver)
        assert (m.x.value, m.dual[m.range]) == near((x, -1))


def test_a_floor_is_refused_once_its_variable_is_free(m):
    m.y.fix(2.5)
    m.cost = pyo.Objective(expr=(m.x - pyo.floor(m.y)) ** 2)
    solve(m)
    assert m.x.value == near(2)
    m.y.unfix()
    with pytest.raises(imbd.InputError, match="floor"):
        solve(m)


@pytest.mark.parametrize(("at", "crossed"), [(11, True), (-10.1, True), (10 + 1e-7, False)])
def test_fixing_outside_the_bounds_crosses_them(m, at, crossed):
    imbd.discrete(m.y, [0, 1])
    m.x.fix(at, skip_validation=True)
    m.y.fix(at, skip_validation=True)
    m.cost = pyo.Objective(expr=m.x + m.y)
    data = CompiledModel(m, extra_variables=[m.y]).read(devices(m))
    assert list(data.lower > data.upper) == [crossed, crossed]


def test_a_users_own_nu_is_used_at_its_value(m):
    m.fluid = pyo.Block()
    m.nu1, m.fluid.nu2 = (pyo.Param(initialize=nu, mutable=True) for nu in (2, 0.3))
    m.cost = pyo.Objective(expr=(m.x - m.nu1 - m.fluid.nu2) ** 2)
    solve(m)
    assert (m.x.value, m.nu1.value, m.fluid.nu2.value) == near((2.3, 2, 0.3))
    m.grid = pyo.Block()
    with pytest.raises(imbd.InputError, match="nu1 of its own"):
        imbd.build_model(imbd.example(), block=m.grid)
    m.nu1 = 0
    assert [p.name for p in factors(m, 1)] == ["nu1"]


def test_a_grids_factor_is_known_at_any_value():
    m = imbd.build_model(imbd.example())
    m.nu1 = 0.5
    for copy in (m.clone(), pickle.loads(pickle.dumps(m)), SCALING.create_using(m)):
        assert [id(p) for p in factors(copy, 1)] == [id(copy.nu1)]
