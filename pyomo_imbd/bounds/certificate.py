"""What a vector of multipliers proves about a conic program. No solver has a say in it.

If z is in the dual cone, then z @ (A x + b) >= 0 at every feasible x. So the least value of
f(x) - z @ (A x + b) over the box is a lower bound, and it is found one variable at a time. Any z
can be moved into the dual cone, and a poor one only gives a poor bound. Each step allows for its
own rounding.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.bounds.program import ConicProgram
from pyomo_imbd.network.settings import Floats

_EPSILON = float(np.finfo(float).eps)
# Beyond these, a multiplier's square would overflow or underflow, and it is taken as 0.
_SMALLEST, _LARGEST = 1e-100, 1e100


class Certified(NamedTuple):
    """No feasible point has an objective below `value`.

    `sensitivity` is the sum of the multipliers' sizes: about the most that a point could gain
    for each unit by which it broke every constraint.
    """

    value: float
    sensitivity: float

    def within(self, violation: float) -> float:
        """The bound for points that may break each constraint by this much."""
        return self.value - violation * self.sensitivity


def certify(program: ConicProgram, multipliers: Floats) -> Certified:
    z = in_dual_cone(program, multipliers)
    matrix, size = program.matrix.tocsc(), abs(z)
    slope = program.linear - matrix.T @ z
    # A sum of n products is off by at most n roundings of the sum of their sizes.
    terms = np.diff(matrix.indptr) + 2
    slope_error = terms * _EPSILON * (abs(program.linear) + abs(matrix).T @ size)

    # Each parabola lies above its tangent at any point, and the best point is its lowest.
    square, low, high = program.square, program.low, program.high
    touch = np.clip(-slope / np.where(square > 0, 2 * square, np.inf), low, high)
    tilt = slope + 2 * square * touch
    least = np.minimum(tilt * low, tilt * high) - square * touch**2
    largest = np.maximum(abs(low), abs(high))
    least_error = largest * (slope_error + 8 * _EPSILON * (abs(slope) + square * largest))

    parts = np.r_[program.constant, least, -z * program.offset]
    errors = np.r_[program.constant_error, least_error, size * program.error, _EPSILON * abs(parts)]
    if not (np.isfinite(parts).all() and np.isfinite(errors).all() and (square >= 0).all()):
        return Certified(-math.inf, 0.0)
    # `fsum` rounds only once. The errors are doubled, to cover their own rounding.
    value = math.fsum(parts.tolist()) - 2 * math.fsum(errors.tolist())
    return Certified(value, float(size.sum() + abs(tilt).sum()))


def certify_infeasible(program: ConicProgram, multipliers: Floats) -> Certified:
    """The bound on an objective of 0. If it is positive, no point is feasible: Farkas' lemma."""
    nothing = np.zeros_like(program.linear)
    aimless = replace(program, constant=0.0, constant_error=0.0, linear=nothing, square=nothing)
    return certify(aimless, multipliers)


def in_dual_cone(program: ConicProgram, multipliers: Floats) -> Floats:
    """The multipliers, changed a little so that exact arithmetic would find them in the cone."""
    is_usable = (abs(multipliers) > _SMALLEST) & (abs(multipliers) < _LARGEST)
    z, start = np.where(is_usable, multipliers, 0.0), 0
    for kind, number, width in program.cones:
        part = z[start : start + number * width].reshape(number, width)
        start += number * width
        if kind == "nonnegative":
            np.maximum(part, 0.0, out=part)
        elif kind == "second-order":
            length = np.sqrt((part[:, 1:] ** 2).sum(axis=1))
            part[:, 0] = np.maximum(part[:, 0], length * (1 + (width + 2) * _EPSILON))
        elif kind == "semidefinite":
            side = math.isqrt(width)
            _make_semidefinite(part.reshape(number, side, side))
    return z


def _make_semidefinite(blocks: Floats) -> None:
    """Raise each diagonal in place, until a Cholesky factorisation proves the matrix definite.

    If one of an n by n matrix ends in floating point, the matrix is within n + 1 roundings of its
    trace of a semidefinite one (Demmel's bound). So it is tried with more than that taken off.
    """
    side = blocks.shape[1]
    diagonal, real = np.arange(side), _as_real(blocks)
    margin = 4 * (2 * side + 1) * _EPSILON * abs(real).sum(axis=(1, 2)) + _SMALLEST
    lift = np.maximum(2 * margin - np.linalg.eigvalsh(real)[:, 0], 0.0)
    blocks[:, diagonal, diagonal] += lift[:, None]
    real = _as_real(blocks)
    margin = (2 * side + 2) * _EPSILON * np.trace(real, axis1=1, axis2=2)
    for block, tried in zip(blocks, real - margin[:, None, None] * np.eye(2 * side), strict=True):
        try:
            np.linalg.cholesky(tried)
        except np.linalg.LinAlgError:
            block[:] = 0.0


def _as_real(blocks: Floats) -> Floats:
    """The real form of the Hermitian Z for which z @ rows is the trace of Z times the matrix."""
    above, below = np.triu(blocks, 1) / 2, np.tril(blocks, -1) / 2
    real = above + above.swapaxes(1, 2) + blocks * np.eye(blocks.shape[1])
    imaginary = below - below.swapaxes(1, 2)
    return np.block([[real, -imaginary], [imaginary, real]])
