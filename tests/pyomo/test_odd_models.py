import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from user_models import objective, solve, with_suffixes, worst_violation

import pyomo_imbd as imbd


@pytest.fixture(params=["cyipopt", "asl:pounce"])
def solved(request):
    def run(m):
        solve(m, solver=request.param)
        assert worst_violation(m) < 1e-6

    return run


@pytest.fixture
def m():
    return pyo.ConcreteModel()


def test_no_constraints_and_no_starting_values(m, solved):
    m.x, m.n = pyo.Var(), pyo.Var()
    imbd.discrete(m.n, [-1, 0.5, 4])
    m.cost = pyo.Objective(expr=(m.x - m.n) ** 2 + (m.n - 1) ** 2)
    solved(m)
    assert (m.x.value, m.n.value) == pytest.approx((0.5, 0.5), abs=1e-5)


def test_no_objective(m, solved):
    m.x, m.n = pyo.Var(bounds=(0, 0.5)), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.row = pyo.Constraint(expr=m.x + m.n == 6.3)
    solved(m)
    assert m.n.value == 6


def test_nothing_to_decide(m, solved):
    solved(m)
    m.x = pyo.Var(initialize=2.0)
    m.x.fix()
    m.cost = pyo.Objective(expr=m.x**2)
    solved(m)
    assert objective(m) == 4


@pytest.mark.slow
def test_a_knapsack(m, solved):
    worth, weight = [10, 13, 7, 8, 4], [5, 7, 4, 5, 3]
    m.take = pyo.Var(range(5), domain=pyo.Binary)
    m.room = pyo.Constraint(expr=np.dot(weight, list(m.take.values())) <= 14)
    m.worth = pyo.Objective(expr=np.dot(worth, list(m.take.values())), sense=pyo.maximize)
    solved(m)
    fitting = (c for c in itertools.product((0, 1), repeat=5) if np.dot(weight, c) <= 14)
    assert objective(m) == max(np.dot(worth, choice) for choice in fitting)


def test_one_of_several(m, solved):
    sizes = [1.0, 2.5, 4.0, 7.0]
    m.pick, m.x = pyo.Var(range(4), domain=pyo.Binary), pyo.Var()
    m.one = pyo.Constraint(expr=sum(m.pick.values()) == 1)
    m.size = pyo.Constraint(expr=m.x == sum(s * m.pick[k] for k, s in enumerate(sizes)))
    m.cost = pyo.Objective(expr=(m.x - 3.6) ** 2)
    solved(m)
    assert m.x.value == pytest.approx(4.0)


def test_unbounded_integers(m, solved):
    m.a, m.b = pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.cost = pyo.Objective(expr=(m.a + 123456.3) ** 2 + (m.b - 7.8) ** 2)
    solved(m)
    assert (m.a.value, m.b.value) == (-123456, 8)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(0, None), (None, None)])
def test_a_start_outside_a_functions_domain(m, solved, bounds):
    m.x, m.n = pyo.Var(bounds=bounds), pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.cost = pyo.Objective(expr=m.x - 2 * pyo.log(m.x) + 1 / m.x + (m.n - 2.2) ** 2)
    solved(m)
    assert (m.x.value, m.n.value) == pytest.approx((1 + math.sqrt(2), 2), abs=1e-4)


@pytest.mark.slow
def test_units(m, solved):
    u = pyo.units
    m.length = pyo.Var(units=u.m, bounds=(0, 10))
    m.pieces = pyo.Var(domain=pyo.Integers, bounds=(1, 9))
    m.piece = pyo.Param(initialize=80, units=u.cm, mutable=True)
    m.cut = pyo.Constraint(expr=m.length == u.convert(m.pieces * m.piece, u.m))
    m.cost = pyo.Objective(expr=(m.length - 3 * u.m) ** 2)
    solved(m)
    assert m.length.value == pytest.approx(3.2)


def test_numpy_numbers(m, solved):
    m.x = pyo.Var(bounds=(np.float32(0), np.int64(9)), initialize=np.float64(1))
    m.n = pyo.Var()
    imbd.discrete(m.n, np.linspace(0, 2, 5), prior=np.float64(1))
    m.target = pyo.Param(initialize=np.float64(1.4), mutable=True)
    m.row = pyo.Constraint(expr=np.int32(2) * m.n + np.float32(0.5) <= m.x)
    m.cost = pyo.Objective(expr=np.float64(9) * (m.n - m.target) ** np.int64(2) + m.x / 100)
    solved(m)
    assert (m.n.value, m.x.value) == pytest.approx((1.5, 3.5), abs=1e-3)


def test_ranged_redundant_and_constant_constraints(m, solved):
    m.low = pyo.Param(initialize=2.2, mutable=True)
    m.x, m.n = pyo.Var(), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.ranged = pyo.Constraint(expr=pyo.inequality(m.low, m.n, m.low + 2))
    m.twice = pyo.Constraint([1, 2, 3], rule=lambda m, k: k * m.x == k * m.n)
    m.constant = pyo.Constraint(expr=m.low >= 0)
    m.cost = pyo.Objective(expr=m.x**2)
    solved(m)
    assert m.n.value == 3
    m.low = 5.5
    solved(m)
    assert m.n.value == 6


@pytest.mark.slow
def test_a_long_sum_inside_a_nonlinear_term(m, solved):
    m.x, m.n = pyo.Var(range(200), bounds=(0, 1)), pyo.Var(domain=pyo.Integers, bounds=(0, 99))
    total = sum(m.x.values())
    m.row = pyo.Constraint(expr=total**2 >= m.n**2)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + (m.n - 50) ** 2)
    solved(with_suffixes(m))
    assert (m.n.value, objective(m)) == (50, pytest.approx(12.5, rel=1e-4))
    assert list(m.dual) == [m.row]
    assert len(m.rc) == 201


@pytest.mark.parametrize("solver", ["cyipopt", "pounce", "asl:pounce"])
def test_large_bounds_are_kept(m, solver):
    m.x, m.n = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.y = pyo.Var(bounds=(0, 4e4))
    m.budget = pyo.Constraint(expr=m.x + 1000 * m.n <= 25_000)
    m.gain = pyo.Objective(expr=m.x + m.y + 5000 * pyo.log(1 + m.n), sense=pyo.maximize)
    solve(m, solver=solver)
    assert (m.n.value, m.x.value, m.y.value) == pytest.approx((4, 21_000, 4e4))
    assert pyo.value(m.budget.body) < 25_000 + 1e-6


def test_references_and_an_unused_variable(m, solved):
    m.part = pyo.Block([1, 2])
    for block in m.part.values():
        block.x = pyo.Var()
    m.xs, m.unused = pyo.Reference(m.part[:].x), pyo.Var()
    imbd.discrete(m.xs, [0, 1, 3])
    m.cost = pyo.Objective(expr=sum((x - 1.2 * k) ** 2 for k, x in m.xs.items()))
    solved(m)
    assert (m.part[1].x.value, m.part[2].x.value, m.unused.value) == (1, 3, None)


def test_an_instance_of_an_abstract_model(solved):
    abstract = pyo.AbstractModel()
    abstract.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    abstract.cost = pyo.Objective(rule=lambda m: (m.n - 2.7) ** 2)
    with pytest.raises(imbd.InputError, match="create_instance"):
        solve(abstract)
    m = abstract.create_instance()
    solved(m)
    assert m.n.value == 3


def test_what_is_not_smooth_is_named(m):
    m.x = pyo.Var(initialize=1.0)
    m.stairs = pyo.Constraint(expr=pyo.floor(m.x) >= 1)
    with pytest.raises(imbd.InputError, match="stairs"):
        solve(m)
