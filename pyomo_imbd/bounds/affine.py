"""Vectors of affine functions that keep count of their own rounding errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_imbd.network.settings import Floats

_EPSILON = float(np.finfo(float).eps)
# A factor is itself the result of some products, quotients, roots or sines. This allows it 64
# roundings, relative to its modulus. It must not be a difference of nearly equal rounded numbers.
_FACTOR_ERROR = 32 * _EPSILON


@dataclass(frozen=True)
class Affine:
    """The complex functions `matrix @ (1, x)`, one a row, of variables `x` that lie in a box.

    Anywhere in the box, the moduli of a row's terms add up to at most `size`, and the row is
    within `error` of what exact arithmetic would have made. This is a running error analysis.
    """

    matrix: Any
    size: Floats
    error: Floats

    __array_ufunc__ = None  # so that NumPy leaves `array * affine` to this class

    @staticmethod
    def constant(values: ArrayLike) -> Affine:
        column = np.atleast_1d(np.asarray(values, complex))
        return Affine(sparse.csr_array(column[:, None]), abs(column), _FACTOR_ERROR * abs(column))

    @staticmethod
    def stacked(parts: Sequence[Affine]) -> Affine:
        width = max(part.matrix.shape[1] for part in parts)
        return Affine(
            sparse.csr_array(sparse.vstack([part.widened(width) for part in parts], format="csr")),
            np.concatenate([part.size for part in parts]),
            np.concatenate([part.error for part in parts]),
        )

    def widened(self, width: int) -> Any:
        """The matrix, with columns for the variables that were added since it was made."""
        arrays = self.matrix.data, self.matrix.indices, self.matrix.indptr
        return sparse.csr_array(arrays, shape=(len(self), width))

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, rows: Any) -> Affine:
        rows = np.arange(len(self))[rows]
        return Affine(self.matrix[rows], self.size[rows], self.error[rows])

    def __add__(self, other: Affine | ArrayLike) -> Affine:
        if not isinstance(other, Affine):
            other = Affine.constant(np.broadcast_to(other, len(self)))
        width, size = max(self.matrix.shape[1], other.matrix.shape[1]), self.size + other.size
        error = self.error + other.error + _EPSILON * size
        return Affine(self.widened(width) + other.widened(width), size, error)

    def __mul__(self, factors: ArrayLike) -> Affine:
        factors = np.broadcast_to(factors, len(self))
        matrix = self.matrix.astype(complex, copy=True)
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        size = abs(factors) * self.size
        return Affine(matrix, size, abs(factors) * self.error + _FACTOR_ERROR * size)

    __rmul__ = __mul__

    def __neg__(self) -> Affine:
        return self._with(-self.matrix.data)

    def __sub__(self, other: Affine | ArrayLike) -> Affine:
        return self + (-other if isinstance(other, Affine) else -np.asarray(other))

    @property
    def real(self) -> Affine:
        return self._with(self.matrix.data.real)

    @property
    def imag(self) -> Affine:
        return self._with(self.matrix.data.imag)

    def conj(self) -> Affine:
        return self._with(self.matrix.data.conj())

    def summed(self, groups: ArrayLike, count: int) -> Affine:
        """Row `g` of the `count` that result is the sum of the rows whose group is `g`."""
        groups = np.broadcast_to(groups, len(self)).astype(np.intp)
        entries = np.ones(len(self)), (groups, np.arange(len(self)))
        adding = sparse.csr_array(entries, shape=(count, len(self)))
        size, terms = adding @ self.size, np.diff(adding.indptr)
        return Affine(adding @ self.matrix, size, adding @ self.error + terms * _EPSILON * size)

    def _with(self, data: Any) -> Affine:
        arrays = data.copy(), self.matrix.indices.copy(), self.matrix.indptr.copy()
        return Affine(sparse.csr_array(arrays, shape=self.matrix.shape), self.size, self.error)
