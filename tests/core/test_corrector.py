"""The corrector, its linear algebra and the screening of rows, against IPOPT and dense algebra."""

import numpy as np
import pyomo.environ as pyo
import pytest
from random_networks import with_everything

import pyomo_imbd as imbd
from pyomo_imbd.declarations.roles import Penalty, declare
from pyomo_imbd.nlp.corrector import kkt, newton
from pyomo_imbd.nlp.corrector.kkt import KktSystem, Numbering, PatternCache
from pyomo_imbd.nlp.corrector.newton import InertiaCorrection, correct
from pyomo_imbd.nlp.corrector.sensitivities import Sensitivities
from pyomo_imbd.nlp.problem import Goal, Point
from pyomo_imbd.nlp.solvers.ipopt import Ipopt
from pyomo_imbd.subproblems import screening
from pyomo_imbd.subproblems.program import Program

OPTIMUM = Goal(1e-9, tight=True)


def relaxed_problem(seed, formulation="polar"):
    program = Program(imbd.build_model(with_everything(seed), formulation=formulation))
    blank = 0 * program.initial
    return program, Point(program.initial, 0 * program.rows(program.initial), blank, blank)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["polar", "iv"])
@pytest.mark.parametrize("seed", range(3))
def test_it_ends_at_the_cost_and_multipliers_of_ipopt(seed, formulation):
    program, start = relaxed_problem(seed, formulation)
    ours, theirs = (solve(program.relaxed, start, OPTIMUM) for solve in (correct, Ipopt().solve))
    assert ours.converged and theirs.converged
    assert program.rows(ours.point.x)[0] == pytest.approx(program.rows(theirs.point.x)[0], rel=1e-6)
    balances = program.model.rows_of(program.pyomo_model.p_balance.values())
    assert ours.point.y[balances] == pytest.approx(theirs.point.y[balances], rel=2e-3, abs=1e-4)


def test_its_centred_point_needs_no_step_of_ipopt():
    program, start = relaxed_problem(0)
    centred = correct(program.relaxed, start, Goal(1e-3)).point
    assert Ipopt().solve(program.relaxed, centred, Goal(1e-3))[1:3] == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_cutoff_shortens_a_solve_that_ends_above_it_and_no_other(seed):
    program, start = relaxed_problem(seed)
    centred, tap = correct(program.relaxed, start, Goal(1e-3)).point, program.choices.columns[:1]
    moved = program.relaxed.fixing(tap, centred.x[tap] + 0.03)

    def solved(cutoff):
        return correct(moved, centred, Goal(1e-3, feasible=True, cutoff=cutoff))

    whole = solved(np.inf)
    cost = program.cost(program.rows(whole.point.x)[0])
    assert whole.converged
    assert solved(1.001 * cost)[1:3] == whole[1:3]
    dropped = solved(0.999 * cost)
    assert not dropped.converged and dropped.iterations < whole.iterations


@pytest.mark.slow
def test_second_order_corrections_shorten_the_way_to_an_optimum_and_leave_trials_alone(monkeypatch):
    def solved(goal):
        for program, centred in starts:
            tap = program.choices.columns[:1]
            attempt = correct(program.relaxed.fixing(tap, centred.x[tap] + 0.02), centred, goal)
            assert attempt.converged
            yield attempt.iterations, program.rows(attempt.point.x)[0]

    starts = [
        (program, correct(program.relaxed, start, Goal(1e-3)).point)
        for program, start in map(relaxed_problem, range(6))
    ]
    goals = Goal(1e-6, tight=True), Goal(1e-3, feasible=True)
    optima, trials = (np.array([*solved(goal)]) for goal in goals)
    monkeypatch.setattr(newton, "SECOND_ORDER_CORRECTIONS", 0)
    plain_optima, plain_trials = (np.array([*solved(goal)]) for goal in goals)
    assert optima[:, 0].sum() < plain_optima[:, 0].sum()
    assert optima[:, 1] == pytest.approx(plain_optima[:, 1], rel=1e-6)
    assert (trials == plain_trials).all()


def damped_steps(least_dampings, phis):
    """The dampings that each step tries, until one reaches the least that its matrix needs."""
    inertia, steps = InertiaCorrection(), []
    for least, phi in zip(least_dampings, phis, strict=False):
        steps.append(tried := [])
        for damping in inertia.candidates():
            tried.append(damping)
            if damping >= least:
                break
        inertia.note(tried[-1], phi, cost=1.0)
    return steps


def test_a_run_of_damped_steps_wastes_few_factorisations_and_ends_soon_after_its_need():
    steps = damped_steps([1e-3] * 30 + [0.0] * 10, phis=range(40))
    assert sum(map(len, steps[:30])) < 50  # Trying no damping first would take 60 or more.
    assert steps[36:] == [[0.0]] * 4
    assert damped_steps([1e-4, 1e-4, 0.0], phis=range(3))[-1] == [0.0]


def test_settling_that_fails_is_followed_by_the_damping_that_was_needed_before():
    steps = damped_steps([1e-4] * 11, phis=[0.0] * 11)
    assert steps[5:10] == [[newton.SETTLING_DAMPING]] * 5
    assert steps[10][-1] < 1e-3


def test_penalties_do_not_count_against_a_cutoff():
    m = imbd.build_model(with_everything(0))
    m.toll = pyo.Expression(expr=1e3 * m.vm[next(iter(m.buses))] ** 2)
    declare(m.toll, Penalty())
    program = Program(m)
    problem, start = program.relaxed.replace(penalty_weight=1.0), program.cold_at(program.initial)
    whole = correct(problem, start, Goal(1e-3))
    cutoff = 1.001 * program.cost(program.rows(whole.point.x)[0])
    assert whole.converged
    assert correct(problem, start, Goal(1e-3, cutoff=cutoff))[1:3] == whole[1:3]


def test_sensitivities_predict_a_solve_with_one_tap_moved():
    program, start = relaxed_problem(1)
    tap, goal = program.choices.columns[:1], Goal(1e-2, tight=True)
    centred = correct(program.relaxed, start, goal).point
    predicted = Sensitivities(program.relaxed, centred).of(int(tap[0]))
    below, above = (
        correct(program.relaxed.fixing(tap, centred.x[tap] + move), centred, goal).point.x
        for move in (-2e-3, 2e-3)
    )
    voltages = program.model.columns_of(program.pyomo_model.vm.values())
    assert predicted[voltages] == pytest.approx((above - below)[voltages] / 4e-3, abs=0.03)
    assert abs(predicted[voltages]).max() > 0.1


@pytest.mark.parametrize("seed", range(6))
def test_the_saddle_system_has_the_inertia_and_solution_of_the_dense_matrix(seed, monkeypatch):
    monkeypatch.setattr(kkt, "REFINED", 1e-10)
    rng, (rows, columns) = np.random.default_rng(seed), (3, 7)
    lower = np.tril(rng.normal(size=(columns, columns))) + 1.5 * seed * np.eye(columns)
    jacobian, right = rng.normal(size=(rows, columns)), rng.normal(size=rows + columns)
    dense = np.block([[lower + np.tril(lower, -1).T, jacobian.T], [jacobian, np.zeros((3, 3))]])
    is_inequality, compliance = np.arange(rows) < seed % 3, rng.uniform(0.1, 1, rows)
    dense[columns:, columns:] = -np.diag(is_inequality * compliance)
    numbering = Numbering(
        rng.permutation(15)[: rows + columns], lambda: np.triu_indices(15), PatternCache()
    )
    system = KktSystem(lower.nonzero(), jacobian.nonzero(), is_inequality, numbering)
    a, b = np.full(columns, 1e-6), 1e-9 + is_inequality * compliance
    is_minimum = system.factorise(lower[lower.nonzero()], jacobian.ravel(), a, b)
    assert is_minimum == ((np.linalg.eigvalsh(dense) < 0).sum() == rows)
    solution = system.solve(right, np.r_[a, np.full(rows, -1e-9)])
    assert solution == pytest.approx(np.linalg.solve(dense, right), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_leaving_limits_out_until_they_come_near_changes_no_optimum(seed, monkeypatch):
    whole = imbd.solve(with_everything(seed), relaxed=True)
    monkeypatch.setattr(screening, "_FEW_ROWS", 0)
    monkeypatch.setattr(screening, "_CROWDED", 1.0)
    screened = imbd.solve(with_everything(seed), relaxed=True)
    assert screened.status == "relaxed" and whole.branches.loading_percent.max() > 99.9
    assert screened.objective == pytest.approx(whole.objective, rel=1e-6)


def test_sensitivities_outlast_other_solves_of_the_model():
    program, start = relaxed_problem(1)
    tap, centred = (
        int(program.choices.columns[0]),
        correct(program.relaxed, start, Goal(1e-2)).point,
    )
    sensitivities = Sensitivities(program.relaxed, centred)
    before = sensitivities.of(tap)
    assert correct(program.relaxed, centred, OPTIMUM).converged
    assert sensitivities.of(tap) == pytest.approx(before)


def test_sub_problems_that_alternate_share_one_ordering():
    cache, nothing = PatternCache(), np.zeros(0, np.intp)

    def pattern_for(unknowns):
        keys = (unknowns[1:] << 31) | unknowns[:-1]
        pattern, places, slots = cache.fitting(unknowns, keys, lambda: (nothing, nothing))
        assert (pattern.unknowns[places] == unknowns).all() and (pattern.keys[slots] == keys).all()
        return pattern

    one, other = np.arange(100), np.delete(np.arange(105), 50)
    first, second = pattern_for(one), pattern_for(other)
    assert first is not second is pattern_for(one) is pattern_for(other)
    assert len(pattern_for(np.arange(100, 120)).unknowns) == 20
