"""A grid's equations come from templates. To a user they must be ordinary Pyomo components."""

import pickle
import random
from io import StringIO

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.calculus.derivatives import differentiate
from random_networks import with_everything
from user_models import grid, objective, plain_solve, solve

import pyomo_imbd as imbd
from pyomo_imbd.common.deferred import DeferredConstraint
from pyomo_imbd.nlp.compile.functions import Functions
from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.subproblems.program import Memory


def constraints(m):
    return list(m.component_data_objects(pyo.Constraint, active=True))


def assert_compiled_as_pyomo_reads(m, differentiated):
    """At a random point: every row's value, and the slopes of those with such names."""
    compiled, rows = CompiledModel(m), constraints(m)
    variables, data, draw = compiled.variables.items, compiled.read(), random.Random(0)
    for variable in variables:
        variable.set_value(draw.uniform(0.9, 1.1), skip_validation=True)
    x = compiled.values()
    every_row, every_column = (np.ones(size, bool) for size in compiled.structure.shape)
    functions = Functions(compiled.structure, data.parameters, every_row, every_column)
    values, jacobian = functions.values(x), np.zeros(compiled.structure.shape)
    jacobian[functions.jacobian_entries] = functions.jacobian(x)

    for row, k in zip(rows, compiled.rows_of(rows), strict=True):
        room = data.row_upper[k] - values[k], values[k] - data.row_lower[k]
        assert room == pytest.approx((row.uslack(), row.lslack()), abs=1e-8), row.name
        if row.name.startswith(differentiated):
            slopes = differentiate(row.body, wrt_list=variables)
            assert jacobian[k] == pytest.approx(slopes, abs=1e-8), row.name


@pytest.mark.parametrize("formulation", ["polar", "iv"])
@pytest.mark.parametrize("seed", range(3))
def test_compiled_templates_are_the_rows_that_pyomo_reads(seed, formulation):
    m = imbd.build_model(with_everything(seed), formulation=formulation)
    m.nu1 = 0.3
    assert sum(type(row) is DeferredConstraint for row in constraints(m)) > len(constraints(m)) / 4
    assert_compiled_as_pyomo_reads(m, differentiated=("ohm", "thermal"))


FORMS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: -a,
    lambda a, b: 2 * a - b / 3,
    lambda a, b: pyo.sin(a) * b,
    lambda a, b: a / (1 + b**2),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_users_rows_may_mix_and_share_members_that_were_read_or_not(seed):
    draw = random.Random(seed)
    m = imbd.build_model(with_everything(seed), formulation=draw.choice(["polar", "iv"]))
    flows = [*m.p_from.values(), *m.q_to.values()]
    parts = [*draw.sample(flows, 6), *draw.sample(list(m.vm.values()), 2)]
    for member in draw.sample(flows, 5):
        str(member.expr)
    for _ in range(6):
        parts.append(draw.choice(FORMS)(draw.choice(parts), draw.choice(parts)))
    m.own = pyo.ConstraintList()
    for form in draw.sample(FORMS, 3):
        shared = draw.choice(parts)
        for part in parts:
            for body in (part, form(shared, part), form(part, shared), m.nu1 * (part + shared)):
                m.own.add(body <= 1)
    m.nu1 = 0.3
    assert_compiled_as_pyomo_reads(m, differentiated=())


def test_a_solve_writes_no_row_out_and_reading_one_needs_no_new_compilation():
    m = grid("grid6")
    solve(m)
    assert {type(row) for row in m.ohm_real.values()} == {DeferredConstraint}
    compiled, printed = Memory.of(m).compiled, StringIO()
    m.pprint(printed)
    assert "flow_real[" in printed.getvalue()
    assert {type(row) for row in m.ohm_real.values()} == {ConstraintData}
    solve(m)
    assert Memory.of(m).compiled is compiled


def set_a_limit(m, key):
    m.thermal_from[key] = m.p_from[key] ** 2 <= 0.9 * m.p_from[key]() ** 2


def draw_more_at_an_end(m, key):
    m.p_from[key] += 0.05


def replace_a_flow(m, key):
    m.p_to[key] = -m.p_from[key] + 0.03


def drop_an_equation(m, key):
    del m.ohm_real[key]


def deactivate_an_equation(m, key):
    m.ohm_imaginary[key].deactivate()


@pytest.mark.slow
@pytest.mark.parametrize("was_read", [False, True])
@pytest.mark.parametrize(
    "change",
    [set_a_limit, draw_more_at_an_end, replace_a_flow, drop_an_equation, deactivate_an_equation],
)
def test_a_change_to_one_member_reaches_the_next_solve(change, was_read):
    m = imbd.build_model(imbd.example("grid6"), fixed=True)
    solve(m)
    before, key = objective(m), next(iter(m.thermal_from))
    if was_read:
        m.pprint(StringIO())
    change(m, key)
    solve(m)
    written_out = m.clone()
    assert plain_solve(written_out)
    assert objective(m) == pytest.approx(objective(written_out), rel=1e-6)
    assert objective(m) != pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize(
    "copied",
    [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))],
    ids=["clone", "pickle"],
)
def test_a_copy_has_its_own_variables_in_every_row(copied):
    m = grid("grid6")
    copy = copied(m)
    assert [str(row.expr) for row in constraints(copy)] == [str(row.expr) for row in constraints(m)]
    assert all(variable.model() is copy for variable in own_variables(copy))


def own_variables(m):
    return [v for v in CompiledModel(m).variables.items if v.parent_block() is not None]
