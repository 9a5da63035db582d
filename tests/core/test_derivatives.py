"""The compiled values, Jacobian and Hessian against Pyomo's own evaluation and differentiation."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression
from pyomo.core.expr.calculus.derivatives import differentiate

from pyomo_imbd import InputError
from pyomo_imbd.nlp.compile.functions import Functions
from pyomo_imbd.nlp.compile.model import CompiledModel


def positive(a):
    return 0.5 + a**2


def within_one(a):
    return a / (1.5 + a**2)


# Those that Pyomo can differentiate twice in symbols.
SYMBOLIC = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "negate": lambda a, b: -a,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / positive(b),
    "square": lambda a, b: a**2,
    "cube": lambda a, b: within_one(a) ** 3,
    "root": lambda a, b: positive(a) ** -0.7,
    "power": lambda a, b: positive(a) ** within_one(b),
    "power of two": lambda a, b: 2 ** within_one(a),
    "exp": lambda a, b: pyo.exp(within_one(a)),
    **{f.__name__: lambda a, b, f=f: f(positive(a)) for f in (pyo.log, pyo.log10, pyo.sqrt)},
    **{f.__name__: lambda a, b, f=f: f(a) for f in (pyo.sin, pyo.cos, pyo.atan)},
    **{f.__name__: lambda a, b, f=f: f(within_one(a)) for f in (pyo.tan, pyo.asin, pyo.acos)},
}
OTHERS = {
    **{f.__name__: lambda a, b, f=f: f(within_one(a)) for f in (pyo.sinh, pyo.cosh, pyo.atanh)},
    **{f.__name__: lambda a, b, f=f: f(a) for f in (pyo.tanh, pyo.asinh)},
    "acosh": lambda a, b: pyo.acosh(1 + positive(a)),
    "abs": lambda a, b: abs(a + 0.123),
    "max": lambda a, b: MaxExpression((a, b + 0.123, 0.321)),
    "min": lambda a, b: MinExpression((a, b + 0.123)),
    "if": lambda a, b: pyo.Expr_if(a <= b + 0.123, a * b, a - b),
    "if strictly": lambda a, b: pyo.Expr_if(a > 0.123, a**2, b),
    "if within": lambda a, b: pyo.Expr_if(pyo.inequality(-0.51, a, 0.52), a * b, b),
}


def blank_model(rng, size=4):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=lambda m, k: rng.uniform(-1, 1))
    m.p = pyo.Param(range(2), initialize=lambda m, k: rng.uniform(-1, 1), mutable=True)
    m.named, m.rows = pyo.Expression(pyo.Any), pyo.ConstraintList()
    return m


def expression(m, rng, operations, depth):
    """There are so few variables that most terms hold one of them twice."""
    if depth == 0:
        x = m.x[rng.randrange(len(m.x))]
        return rng.choice([x, x, rng.uniform(-2, 2) * x, m.p[0] * x, x + m.p[0] * m.p[1], x - 1])
    result = rng.choice(operations)(*(expression(m, rng, operations, depth - 1) for _ in "ab"))
    if rng.random() < 0.15:
        m.named[len(m.named)] = result
        return m.named[len(m.named) - 1]
    return result


class Dense:
    """A compiled model's functions as dense arrays, at the model's present values."""

    def __init__(self, compiled):
        self.rows, self.columns = compiled.structure.shape
        rows, free = np.ones(self.rows, bool), np.ones(self.columns, bool)
        self.functions = Functions(compiled.structure, compiled.read().parameters, rows, free)
        self.x = compiled.values()

    def jacobian(self, x):
        matrix = np.zeros((self.rows, self.columns))
        matrix[self.functions.jacobian_entries] = self.functions.jacobian(x)
        return matrix

    def hessian(self, weights):
        lower = np.zeros((self.columns, self.columns))
        lower[self.functions.hessian_entries] = self.functions.hessian(self.x, weights)
        assert not np.triu(lower, 1).any()
        return lower + np.tril(lower, -1).T


def slopes(function, x, step=1e-4):
    """Central differences of fourth order; column k is the slope in x[k]."""

    def slope(move):
        near, far = (function(x + k * move) - function(x - k * move) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.transpose([slope(move) for move in step * np.eye(len(x))])


def assert_matches_differences(compiled, rng):
    def by_pyomo(x):
        compiled.load(x)
        return np.array(
            [pyo.value(compiled.body(k)) for k in range(len(compiled.components))], float
        )

    dense = Dense(compiled)
    x, weights = dense.x, np.array([rng.uniform(-1, 1) for _ in range(dense.rows)])
    assert dense.functions.values(x) == pytest.approx(by_pyomo(x), rel=1e-12, abs=1e-12)
    assert dense.jacobian(x) == pytest.approx(slopes(by_pyomo, x), rel=1e-7, abs=1e-8)
    curvature = slopes(lambda at: weights @ dense.jacobian(at), x)
    assert dense.hessian(weights) == pytest.approx(curvature, rel=1e-7, abs=1e-8)
    compiled.load(x)


@pytest.mark.parametrize("name", SYMBOLIC | OTHERS)
def test_each_operation_matches_differences(name):
    rng = random.Random(name)
    m = blank_model(rng)
    for first in m.x.values():
        for second in m.x.values():
            m.rows.add((SYMBOLIC | OTHERS)[name](first, second) * second <= 1)
    assert_matches_differences(CompiledModel(m), rng)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_random_expressions_match_differences_before_and_after_parameters_change(seed):
    rng, operations = random.Random(seed), list((SYMBOLIC | OTHERS).values())
    m = blank_model(rng)
    m.cost = pyo.Objective(expr=expression(m, rng, operations, 2))
    for depth in (1, 2, 3):
        m.rows.add(expression(m, rng, operations, depth) <= 1)
    compiled = CompiledModel(m)
    assert_matches_differences(compiled, rng)
    m.p.store_values({0: 0.77, 1: -1.3})
    assert_matches_differences(compiled, rng)


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions_match_symbolic_derivatives(seed):
    rng = random.Random(seed)
    m = blank_model(rng)
    m.cost = pyo.Objective(expr=expression(m, rng, list(SYMBOLIC.values()), 3) + m.x[0] ** 2)
    compiled = CompiledModel(m)
    dense, variables = Dense(compiled), compiled.variables.items
    first = differentiate(m.cost.expr, wrt_list=variables, mode="reverse_symbolic")
    second = [differentiate(slope, wrt_list=variables, mode="reverse_numeric") for slope in first]
    assert dense.jacobian(dense.x)[0] == pytest.approx(list(map(pyo.value, first)), abs=1e-11)
    assert dense.hessian(np.eye(dense.rows)[0]) == pytest.approx(np.array(second), abs=1e-11)


@pytest.mark.parametrize("seed", range(2))
def test_long_sums_match_differences_once_their_stand_ins_are_eliminated(seed):
    rng = random.Random(seed)
    m = blank_model(rng, size=14)
    total = sum(rng.uniform(-1, 1) * x for x in m.x.values())
    curved = sum(pyo.sin(x * m.x[0]) for x in m.x.values())
    nested = sum(pyo.cos(total * x) for x in m.x.values())
    m.cost = pyo.Objective(expr=m.p[0] * curved / 3 - total * curved + total**2 + pyo.atan(nested))
    compiled, variables = CompiledModel(m), list(m.x.values())
    dense, ours = Dense(compiled), compiled.columns_of(variables)
    extra = np.setdiff1d(range(dense.columns), ours)
    definitions = np.arange(dense.rows - len(extra), dense.rows)
    values, jacobian = dense.functions.values(dense.x), dense.jacobian(dense.x)
    assert values[[0, *definitions]] == pytest.approx([pyo.value(m.cost), *[0] * len(extra)])

    ties, weights = jacobian[definitions], np.eye(dense.rows)[0]
    along = np.eye(dense.columns)[:, ours]
    along[extra] = -np.linalg.solve(ties[:, extra], ties[:, ours])
    weights[definitions] = -np.linalg.solve(ties[:, extra].T, jacobian[0, extra])

    def gradient(x):
        m.x.set_values(dict(enumerate(x)))
        return np.array(differentiate(m.cost.expr, wrt_list=variables, mode="reverse_numeric"))

    assert jacobian[0] @ along == pytest.approx(gradient(dense.x[ours]))
    curvature = along.T @ dense.hessian(weights) @ along
    assert curvature == pytest.approx(slopes(gradient, dense.x[ours]), abs=1e-7)


def test_the_square_of_a_long_sum_has_a_sparse_hessian():
    m = blank_model(random.Random(0), size=500)
    m.cost = pyo.Objective(expr=sum(m.x.values()) ** 2)
    assert len(CompiledModel(m).structure.hessian.rows) < len(m.x)


def test_steps_of_parameters_and_whole_powers_at_zero_are_fine():
    rng = random.Random(0)
    m = blank_model(rng)
    m.x[0].value, m.p[1] = 0.0, 2
    m.rows.add(pyo.ceil(m.p[0]) * m.x[1] + pyo.floor(m.p[0]) * m.x[2] ** 2 <= 1)
    m.rows.add(m.x[0] ** 2 + m.x[0] ** 3 + m.x[0] ** m.p[1] <= 1)
    m.rows.add(pyo.Expr_if(m.p[1] == 2, m.x[1] ** 2, m.x[3]) <= 1)
    assert_matches_differences(CompiledModel(m), rng)


@pytest.mark.parametrize("cause", ["ceil", "floor", "external", "empty"])
def test_what_cannot_be_differentiated_is_named(cause):
    m = blank_model(random.Random(0))
    m.outside, m.hollow = pyo.ExternalFunction(lambda x: x), pyo.Expression()
    make = {"ceil": pyo.ceil, "floor": pyo.floor, "external": m.outside}
    term = make[cause](m.x[0]) if cause in make else m.hollow
    m.part = pyo.Block()
    m.part.limit = pyo.Constraint([7], rule=lambda b, k: m.x[1] + 2 * term <= 1)
    with pytest.raises(InputError, match=r"part\.limit\[7\]"):
        CompiledModel(m)


def test_a_component_that_an_nlp_cannot_hold_is_named():
    m = blank_model(random.Random(0))
    m.one_of = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(InputError, match="one_of"):
        CompiledModel(m)
