"""Clarabel, as a source of multipliers. Neither its status nor its objective is relied on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_imbd.bounds.program import Cones, ConicProgram
from pyomo_imbd.errors import InputError
from pyomo_imbd.network.settings import Floats

_SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "chordal_decomposition_enable": False,  # The blocks are cliques already.
    "static_regularization_constant": 1e-7,  # At the default of 1e-8, it stalls sooner.
}
# The objective is divided by this many mean prices, which keeps the multipliers below 1.
_PRICES = 10.0


def require_clarabel() -> Any:
    try:
        import clarabel
    except ImportError:
        raise InputError(
            'a lower bound needs the "bound" extra: run pip install clarabel, or '
            'pip install ".[bound]" in the project\'s folder'
        ) from None
    return clarabel


def multipliers_of(program: ConicProgram, must_stop: Callable[[], bool]) -> Floats:
    """One for each row, from the solver's last iterate. `must_stop` is asked at each."""
    clarabel = require_clarabel()
    if not len(program.low):  # With no variable, each row's own value tells if it is broken.
        return -program.offset
    to_real = sparse.block_diag([_real_rows(cones) for cones in program.cones], format="csr")
    bounded = sparse.identity(len(program.low), format="csr")[program.enforced]
    matrix = sparse.vstack([-to_real @ program.matrix, -bounded, bounded], format="csc")
    matrix = _with_full_blocks(matrix, program.cones)
    ends = -program.low[program.enforced], program.high[program.enforced]
    offset = np.concatenate([to_real @ program.offset, *ends])
    cones = [cone for each in program.cones for cone in _solvers_cones(clarabel, each)]
    cones.append(clarabel.NonnegativeConeT(2 * bounded.shape[0]))

    prices = abs(program.linear) + program.square
    scale = _PRICES * (prices[prices > 0].mean() if prices.any() else 1.0)
    curvature = sparse.diags(2 * program.square / scale, format="csc")
    settings = clarabel.DefaultSettings()
    # Refinement adds a third to the time of a semidefinite program, and nothing to its bound.
    settings.iterative_refinement_enable = all(c.kind != "semidefinite" for c in program.cones)
    for name, value in _SETTINGS.items():
        setattr(settings, name, value)
    solver = clarabel.DefaultSolver(
        curvature, program.linear / scale, sparse.csc_matrix(matrix), offset, cones, settings
    )
    solver.set_termination_callback(lambda info: must_stop())
    try:
        done = solver.solve()
    except BaseException as error:  # A failed eigenvalue routine makes it panic, in Rust's way.
        if type(error).__name__ != "PanicException":
            raise
        return np.zeros(len(program.offset))
    return np.asarray(scale * (to_real.T @ np.array(done.z)[: to_real.shape[0]]))


def _solvers_cones(clarabel: Any, cones: Cones) -> list[Any]:
    kind, number, width = cones
    if kind == "second-order":
        return [clarabel.SecondOrderConeT(width)] * number
    if kind == "semidefinite":
        return [clarabel.PSDTriangleConeT(2 * math.isqrt(width))] * number
    return [(clarabel.ZeroConeT if kind == "zero" else clarabel.NonnegativeConeT)(number)]


def _real_rows(cones: Cones) -> Any:
    """From the program's rows to the solver's, which takes a Hermitian matrix as a real one.

    That is [[Re, -Im], [Im, Re]], as its upper triangle by columns, with the entries off the
    diagonal multiplied by the root of 2.
    """
    if cones.kind != "semidefinite":
        return sparse.identity(cones.number * cones.width)
    side = math.isqrt(cones.width)
    column, row = np.tril_indices(2 * side)
    i, k, is_imaginary = row % side, column % side, (row < side) & (column >= side)
    source = np.where(is_imaginary, np.maximum(i, k) * side + np.minimum(i, k), i * side + k)
    weight = np.where(is_imaginary, np.sign(k - i), 1) * np.where(row == column, 1, math.sqrt(2))
    one = sparse.csr_matrix((weight, (np.arange(len(row)), source)), (len(row), cones.width))
    one.eliminate_zeros()
    return sparse.kron(sparse.identity(cones.number), one, format="csr")


def _with_full_blocks(matrix: Any, cones: tuple[Cones, ...]) -> Any:
    """The matrix with explicit zeros, so that all rows of a semidefinite cone have one pattern.

    Clarabel's minimum degree ordering then eliminates each cone before its variables. Otherwise it
    takes the variables first, which joins the cones' dense blocks, with many times the fill.
    """
    rows, blocks, start = [np.zeros(0, int)], [np.zeros(0, int)], 0
    for kind, number, width in cones:
        if kind == "semidefinite":
            width = math.isqrt(width) * (2 * math.isqrt(width) + 1)
            rows.append(start + np.arange(number * width))
            blocks.append(start + np.repeat(np.arange(number), width))
        start += number * width
    row, block = np.concatenate(rows), np.concatenate(blocks)
    members = sparse.csr_matrix((np.ones(len(row)), (block, row)), (matrix.shape[0],) * 2)
    full, own = (members.T @ (members @ abs(matrix))).tocoo(), matrix.tocoo()
    places = np.r_[own.row, full.row], np.r_[own.col, full.col]
    return sparse.csc_matrix((np.r_[own.data, 0 * full.data], places), matrix.shape)
