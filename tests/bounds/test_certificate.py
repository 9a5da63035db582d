"""The checker's and the builder's allowances for rounding, against exact arithmetic."""

import itertools
import math
import random
from fractions import Fraction

import networkx
import numpy as np
import pytest

from pyomo_imbd.bounds.affine import Affine
from pyomo_imbd.bounds.certificate import certify, certify_infeasible, in_dual_cone
from pyomo_imbd.bounds.cliques import extension
from pyomo_imbd.bounds.program import Builder
from pyomo_imbd.bounds.solver import multipliers_of


def _random_program(rng):
    """Its terms span twelve orders of magnitude, and nearly cancel."""
    builder = Builder()
    x = builder.variables(
        -rng.random(9), rng.random(9), square=rng.random(9) * (rng.random(9) > 0.5)
    )

    def rows(count):
        picks = rng.integers(9, size=3 * count)
        factors = rng.standard_normal(3 * count) * 10 ** rng.uniform(-6, 6, 3 * count)
        return (x[picks] * factors + factors).summed(np.arange(3 * count) // 3, count)

    builder.minimise(rows(2))
    builder.zero(rows(3))
    builder.nonnegative(rows(3))
    builder.modulus_at_most(rows(2) + 1j * rows(2), rows(2))
    builder.semidefinite(rows(9) + 1j * rows(9), 3)
    return builder.program()


def _is_semidefinite(matrix):
    """By Gaussian elimination in fractions."""
    while matrix:
        (pivot, *row), *rest = matrix
        if pivot < 0 or (pivot == 0 and any(row)):
            return False
        matrix = [
            [
                entry - (first * top / pivot if pivot else 0)
                for entry, top in zip(r, row, strict=True)
            ]
            for first, *r in rest
        ]
    return True


@pytest.mark.parametrize("seed", range(25))
def test_the_multipliers_are_exactly_in_the_cone_and_the_bound_exactly_below(seed):
    rng = np.random.default_rng(seed)
    program = _random_program(rng)
    given = rng.standard_normal(len(program.offset)) * 10 ** rng.uniform(-3, 3)
    z = list(map(Fraction, in_dual_cone(program, given)))
    assert min(z[3:6]) >= 0
    assert all(z[k] >= 0 and z[k] ** 2 >= z[k + 1] ** 2 + z[k + 2] ** 2 for k in (6, 9))
    block = np.array(z[12:], object).reshape(3, 3)
    above, below = np.triu(block, 1) / Fraction(2), np.tril(block, -1) / Fraction(2)
    real, imaginary = above + above.T + np.diag(np.diag(block)), below - below.T
    assert real.any() and _is_semidefinite(
        np.block([[real, -imaginary], [imaginary, real]]).tolist()
    )

    def dot(numbers):
        return sum(a * Fraction(b) for a, b in zip(z, numbers, strict=True))

    exact = Fraction(program.constant) - dot(program.offset)
    for k, column in enumerate(program.matrix.toarray().T):
        slope, square = Fraction(program.linear[k]) - dot(column), Fraction(program.square[k])
        low, high = Fraction(program.low[k]), Fraction(program.high[k])
        points = [low, high, *([min(max(-slope / (2 * square), low), high)] if square else [])]
        exact += min(slope * x + square * x**2 for x in points)
    # Without the rows' own errors, which would hide a fault in the checker's.
    program.error[:] = 0
    value = certify(type(program)(**vars(program) | {"constant_error": 0.0}), given).value
    assert value <= exact and value == pytest.approx(float(exact), rel=1e-9)


def test_a_row_is_within_its_error_of_the_exact_one():
    u = random.Random(0).uniform
    builder = Builder()
    row, exact = builder.variables([-2.0], [2.0]), [Fraction(0), Fraction(1)]
    for _ in range(30):
        factor, big = u(0.5, 2), u(1e7, 1e8)
        row = (row * big + row * factor + 0.1) - row * big
        exact = [exact[0] * Fraction(factor) + Fraction(0.1), exact[1] * Fraction(factor)]
        constant, slope = map(Fraction, row.matrix.toarray().real.ravel())
        assert 0 < abs(constant - exact[0]) + 2 * abs(slope - exact[1]) <= row.error[0]


def test_the_least_eigenvalue_of_a_hermitian_matrix_is_proved():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))
    matrix += matrix.conj().T
    builder = Builder()
    t = builder.variables([-100.0], [100.0])
    builder.minimise(t)
    builder.semidefinite(t[np.zeros(16, int)] * np.eye(4).ravel() + matrix.ravel(), 4)
    program, answer = builder.program(), -np.linalg.eigvalsh(matrix)[0]
    assert answer - 1e-5 < certify(program, multipliers_of(program, lambda: False)).value <= answer


@pytest.mark.parametrize(("radius", "is_infeasible"), [(1.41, True), (1.42, False)])
def test_infeasibility_is_proved_only_where_it_holds(radius, is_infeasible):
    builder = Builder()
    x = builder.variables([1.0, 1.0], [3.0, 3.0], enforced=True)
    builder.modulus_at_most(x[:1] + 1j * x[1:], Affine.constant(radius))
    program = builder.program()
    proved = certify_infeasible(program, multipliers_of(program, lambda: False))
    assert (proved.value > 0) == is_infeasible


@pytest.mark.parametrize("cap", [3, 5, math.inf])
def test_cliques_keep_to_their_cap_and_are_chordal_without_one(cap):
    graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(7, 7))
    found = extension(dict.fromkeys(map(tuple, map(sorted, graph.edges)), 1.0), cap)
    pairs = {p for clique in found.cliques for p in itertools.combinations(sorted(clique), 2)}
    assert pairs <= found.lengths.keys() and max(map(len, found.cliques)) <= cap
    assert found.is_chordal == (cap == math.inf)
    if found.is_chordal:
        graph.add_edges_from(pairs)
        assert set(networkx.chordal_graph_cliques(graph)) == set(map(frozenset, found.cliques))
