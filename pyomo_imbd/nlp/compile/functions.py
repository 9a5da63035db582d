"""Values, Jacobian and Hessian of a model's rows, as sparse arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.groups import Group
from pyomo_imbd.nlp.compile.symbolic import multiply_absorbing


class Pattern(NamedTuple):
    """The nonzeros of a matrix. `places[g][k]` is where group g's k-th derivative is added."""

    rows: Indices
    columns: Indices
    places: list[Indices]


class Structure:
    """The sparsity of the whole model's Jacobian, and of the lower triangle of its Hessian."""

    def __init__(self, groups: Sequence[Group], rows: int, columns: int) -> None:
        self.groups, self.shape = groups, (rows, columns)
        self.jacobian = self._pattern([[(g.rows, g.variables[i]) for i in g.first] for g in groups])
        pairs = [[(g.variables[i], g.variables[j]) for i, j in g.second] for g in groups]
        self.hessian = self._pattern(
            [[(np.maximum(a, b), np.minimum(a, b)) for a, b in group] for group in pairs]
        )

    def _pattern(self, entries: list[list[tuple[Indices, Indices]]]) -> Pattern:
        width = max(self.shape[1], 1)
        keys = [row * width + column for group in entries for row, column in group]
        unique, places = np.unique(_joined(keys), return_inverse=True)
        shapes = [(len(e), len(g.rows)) for e, g in zip(entries, self.groups, strict=True)]
        pieces = np.split(places, np.cumsum([a * b for a, b in shapes], dtype=np.intp))
        by_group = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)]
        return Pattern(unique // width, unique % width, by_group)


class _Part(NamedTuple):
    """The terms of one group that lie in the chosen rows."""

    number: int
    group: Group
    terms: Indices
    rows: Indices
    variables: list[Indices]
    data: list[Any]


class Functions:
    """Some rows at given parameters, differentiated with respect to some variables.

    Vectors and indices keep the whole model's numbering. With `free` None there are only values.
    """

    def __init__(
        self, structure: Structure, parameters: Floats, rows: Mask, free: Mask | None
    ) -> None:
        self._row_count = structure.shape[0]
        self._parts = []
        for number, group in enumerate(structure.groups):
            terms = np.flatnonzero(rows[group.rows])
            if len(terms):
                variables = [column[terms] for column in group.variables]
                data = group.data(parameters, terms)
                self._parts.append(_Part(number, group, terms, group.rows[terms], variables, data))
        self._term_rows = _joined([part.rows for part in self._parts])
        if free is not None:
            self._prepare_derivatives(structure, free)

    def _prepare_derivatives(self, structure: Structure, free: Mask) -> None:
        jacobian, hessian = structure.jacobian, structure.hessian
        self.jacobian_entries, self._jacobian_places = self._select(
            jacobian, free[jacobian.columns]
        )
        wanted = free[hessian.rows] & free[hessian.columns]
        self.hessian_entries, self._hessian_places = self._select(hessian, wanted)
        # Two slots of a term may hold one variable; their mixed derivative then counts twice.
        doubled = [
            (part.variables[i] == part.variables[j]) & (i != j)
            for part in self._parts
            for i, j in part.group.second
        ]
        self._doubled = np.flatnonzero(_joined(doubled))

    def _select(self, pattern: Pattern, wanted: Mask) -> tuple[tuple[Indices, Indices], Indices]:
        places = _joined([pattern.places[p.number][:, p.terms].ravel() for p in self._parts])
        used = np.zeros(len(wanted), bool)
        used[places] = True
        used &= wanted
        renumbered = np.where(used, np.cumsum(used) - 1, used.sum())  # the rest to a spare place
        return (pattern.rows[used], pattern.columns[used]), renumbered[places]

    def values(self, x: Floats) -> Floats:
        terms = self._gather(0, x, len(self._term_rows))
        return _sum_into(self._term_rows, terms, self._row_count)

    def jacobian(self, x: Floats) -> Floats:
        terms = self._gather(1, x, len(self._jacobian_places))
        return _sum_into(self._jacobian_places, terms, len(self.jacobian_entries[0]))

    def hessian(self, x: Floats, weights: Floats) -> Floats:
        """Of the rows' weighted sum."""
        terms = self._gather(2, x, len(self._hessian_places), weights)
        terms[self._doubled] *= 2
        return _sum_into(self._hessian_places, terms, len(self.hessian_entries[0]))

    def _gather(self, order: int, x: Floats, size: int, weights: Floats | None = None) -> Floats:
        terms, start = np.empty(size), 0
        with np.errstate(all="ignore"):
            for part in self._parts:
                if order < 2 or part.group.second:
                    weight = None if weights is None else weights[part.rows]
                    end = start + _write(terms[start:], part, order, x, weight, np.multiply)
                    # The chain rule meets 0 * inf where, say, x**p has p = 1 and x = 0.
                    if order and np.isnan(terms[start:end]).any():
                        _write(terms[start:], part, order, x, weight, multiply_absorbing)
                    start = end
        return terms


def _write(
    out: Floats,
    part: _Part,
    order: int,
    x: Floats,
    weight: Floats | None,
    multiply: Callable[..., Any],
) -> int:
    """Put a part's derivatives of one order at the start of `out`, and return their number."""
    inputs, count = [x[column] for column in part.variables] + part.data, len(part.rows)
    outputs = part.group.tapes[order](inputs, multiply)
    for k, output in enumerate(outputs):
        out[k * count : (k + 1) * count] = output if weight is None else multiply(output, weight)
    return len(outputs) * count


def _joined(arrays: list[Any]) -> Indices:
    return np.concatenate(arrays) if arrays else np.zeros(0, np.intp)


def _sum_into(places: Indices, terms: Floats, size: int) -> Floats:
    return np.bincount(places, terms, size)[:size].astype(float, copy=False)
