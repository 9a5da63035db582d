"""A conic program over a box, and how one is put together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pyomo_imbd.bounds.affine import Affine
from pyomo_imbd.network.settings import Floats

Kind = Literal["zero", "nonnegative", "second-order", "semidefinite"]

# The ends of a box are computed too, so each is moved out by this share of itself.
_BOX_ERROR = 1e-12


class Cones(NamedTuple):
    """`number` cones of one kind, one after the other, with `width` rows each.

    A second-order cone's first row is at least the length of the others. A semidefinite cone's
    rows are a Hermitian matrix, row by row, with the real part of each entry on and above the
    diagonal, and below the diagonal the imaginary part.
    """

    kind: Kind
    number: int
    width: int


@dataclass(frozen=True)
class ConicProgram:
    """Minimise `constant + linear @ x + square @ x**2`, with `matrix @ x + offset` in the `cones`.

    Every point of the relaxed problem has an `x` between `low` and `high`, at which the exact rows
    are within `error` of these, and the exact objective within `constant_error`. Where an end of
    the box is not `enforced`, it is there for the certificate, and the solver need not know it.
    """

    constant: float
    constant_error: float
    linear: Floats
    square: Floats
    matrix: Any
    offset: Floats
    error: Floats
    cones: tuple[Cones, ...]
    low: Floats
    high: Floats
    enforced: NDArray[np.bool_]


class Builder:
    """Each method takes vectors, and adds a variable or a constraint for each of their rows."""

    def __init__(self) -> None:
        self._columns: list[tuple[Any, ...]] = []
        self._width = 1
        self._rows: list[tuple[Cones, Affine]] = []
        self._objective = Affine.constant(0.0)

    def variables(
        self, low: ArrayLike, high: ArrayLike, *, enforced: ArrayLike = False, square: ArrayLike = 0
    ) -> Affine:
        """Where `low` equals `high`, a constant. The objective gains `square * x**2`."""
        low, high, enforced, square = np.broadcast_arrays(low, high, enforced, square)
        is_free, size = low != high, np.maximum(abs(low), abs(high)).astype(float)
        columns = np.where(is_free, self._width + np.cumsum(is_free) - 1, 0)
        self._width += int(is_free.sum())
        box = np.minimum(low, high), np.maximum(low, high)
        self._columns.append(tuple(each[is_free] for each in (*box, enforced, square)))
        entries = np.where(is_free, 1.0, low), columns, np.arange(len(low) + 1)
        matrix = sparse.csr_array(entries, shape=(len(low), self._width))
        x = Affine(matrix, size, np.where(is_free, 0.0, _BOX_ERROR * size))
        self.minimise(Affine.constant((square * low**2)[~is_free]))
        if (crossed := low > high).any():  # As rows, so that multipliers can prove it infeasible.
            self.between(low[crossed], x[crossed], high[crossed])
        return x

    def complex_variables(self, modulus: Floats) -> Affine:
        return self.variables(-modulus, modulus) + 1j * self.variables(-modulus, modulus)

    def minimise(self, terms: Affine) -> None:
        self._objective += terms.real.summed(0, 1)

    def zero(self, rows: Affine) -> None:
        """Of the real part, as are the other constraints."""
        self._add("zero", [rows])

    def nonnegative(self, rows: Affine) -> None:
        self._add("nonnegative", [rows])

    def between(self, low: Affine | Floats, rows: Affine, high: Affine | Floats) -> None:
        self.nonnegative(rows - low)
        self.nonnegative(-rows + high)

    def modulus_at_most(self, z: Affine, limit: Affine) -> None:
        self._add("second-order", [limit, z, z.imag])

    def square_at_most(self, z: Affine, a: Affine, b: Affine) -> None:
        """|z|² <= a b, with a, b >= 0: a rotated cone."""
        self._add("second-order", [a + b, a - b, 2 * z, 2 * z.imag])

    def semidefinite(self, entries: Affine, side: int) -> None:
        """`entries` holds Hermitian matrices of this side, one after the other and row by row."""
        number = len(entries) // side**2
        is_below = np.tile(np.tri(side, k=-1, dtype=bool).ravel(), number)
        rows = entries * np.where(is_below, -1j, 1)
        self._rows.append((Cones("semidefinite", number, side**2), rows.real))

    def _add(self, kind: Kind, parts: list[Affine]) -> None:
        number, width = len(parts[0]), len(parts)
        by_cone = np.arange(number * width).reshape(width, number).T.ravel()
        self._rows.append((Cones(kind, number, width), Affine.stacked(parts).real[by_cone]))

    def program(self) -> ConicProgram:
        low, high, enforced, square = map(np.concatenate, zip(*self._columns, strict=True))
        low, high = low - _BOX_ERROR * abs(low), high + _BOX_ERROR * abs(high)
        rows = Affine.stacked([rows for _, rows in self._rows])
        matrix, error = _without_noise(rows, np.r_[1.0, np.maximum(abs(low), abs(high))])
        objective = self._objective.widened(self._width).toarray().real.ravel()
        return ConicProgram(
            constant=float(objective[0]),
            constant_error=float(self._objective.error[0]),
            linear=objective[1:],
            square=square.astype(float),
            matrix=matrix[:, 1:],
            offset=matrix[:, [0]].toarray().ravel(),
            error=error,
            cones=tuple(cones for cones, _ in self._rows if cones.number),
            low=low,
            high=high,
            enforced=enforced.astype(bool),
        )


def _without_noise(rows: Affine, largest: Floats) -> tuple[Any, Floats]:
    """What is left of terms that should have cancelled joins the error, for a sparser matrix."""
    matrix = rows.widened(len(largest)).copy()
    row = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
    effect = abs(matrix.data) * largest[matrix.indices]
    is_noise = effect <= rows.error[row]
    matrix.data[is_noise] = 0
    matrix.eliminate_zeros()
    return matrix, rows.error + np.bincount(row, effect * is_noise, len(rows))
