"""Values, Jacobian and Hessian of a model's rows, as sparse arrays.

The terms of one shape form a group, whose formula is differentiated once and evaluated for all.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.symbolic import BoundTape, Graph, Node, Tape, multiply_absorbing
from pyomo_imbd.nlp.compile.terms import CONSTANT, PARAMETER, VARIABLE, Batch, Shape

_ARITY = dict.fromkeys(("add", "mul", "div", "pow", "<", "<=", "==", "max", "min"), 2) | {"if": 3}
# Choices of rows that alternate: all, a sub-problem's, those that it omits, and the objective.
_KEPT_PARTS = 4


class TermGroup:
    """The formula's inputs are its columns of variables, then parameters, then constants.

    `first` lists the inputs that have a derivative, and `second` the pairs that have one.
    """

    def __init__(self, shape: Shape, batches: Sequence[Batch]) -> None:
        self.rows = np.concatenate([batch.rows for batch in batches])
        kinds = [token for token in shape if token in (VARIABLE, PARAMETER, CONSTANT)]
        columns: dict[str, list[Any]] = {VARIABLE: [], PARAMETER: [], CONSTANT: []}
        graph = Graph()
        sources: list[Node | tuple[str, int]] = []
        for place, kind in enumerate(kinds):
            column = np.concatenate([batch.leaves[place] for batch in batches])
            if kind == CONSTANT and (column == column[0]).all():
                sources.append(graph.constant(column[0]))
            else:
                sources.append((kind, _place_once(column, columns[kind])))
        self.variables: list[Indices] = columns[VARIABLE]
        self._parameters: list[Indices] = columns[PARAMETER]
        self._constants: list[Floats] = columns[CONSTANT]

        count = len(self.variables)
        offsets = {VARIABLE: 0, PARAMETER: count, CONSTANT: count + len(self._parameters)}
        operands = (
            s if isinstance(s, Node) else graph.input(offsets[s[0]] + s[1]) for s in sources
        )
        formula = _parse(iter(shape), operands)
        first = {i: formula.derivative(i) for i in range(count)}
        first = {i: node for i, node in first.items() if not node.equals(0)}
        second = {(i, j): first[i].derivative(j) for i in first for j in first if j <= i}
        second = {pair: node for pair, node in second.items() if not node.equals(0)}
        self.first, self.second = list(first), list(second)
        self.is_nonsmooth = graph.is_nonsmooth(count)
        self.tapes = Tape([formula]), Tape(list(first.values())), Tape(list(second.values()))

    def tiled(self, rows: Indices, variables: Indices, parameters: Indices) -> TermGroup:
        """The same terms in several copies of the model, whose numbers begin at these offsets."""
        tiled = copy(self)
        tiled.rows = np.add.outer(rows, self.rows).ravel()
        tiled.variables = [np.add.outer(variables, column).ravel() for column in self.variables]
        tiled._parameters = [np.add.outer(parameters, each).ravel() for each in self._parameters]
        tiled._constants = [np.tile(column, len(rows)) for column in self._constants]
        return tiled

    def uses(self, parameters: Mask) -> bool:
        return any(parameters[column].any() for column in self._parameters)

    def data(self, parameters: Floats, terms: Indices) -> list[Any]:
        """The inputs that are not variables, for some of the terms."""
        columns = [parameters[column[terms]] for column in self._parameters]
        columns += [column[terms] for column in self._constants]
        return [column[0] if (column == column[0]).all() else column for column in columns]


def _place_once(column: Any, columns: list[Any]) -> int:
    for place, other in enumerate(columns):
        if column[-1] == other[-1] and np.array_equal(column, other):
            return place
    columns.append(column)
    return len(columns) - 1


def _parse(tokens: Iterator[str], operands: Iterator[Node]) -> Node:
    token = next(tokens)
    if token in (VARIABLE, PARAMETER, CONSTANT):
        return next(operands)
    first, *others = (_parse(tokens, operands) for _ in range(_ARITY.get(token, 1)))
    return -first if token == "neg" else first.apply(token, *others)


class Sparsity(NamedTuple):
    """The nonzeros of a matrix. `places[g][k]` is where group g's k-th derivative is added."""

    rows: Indices
    columns: Indices
    places: list[Indices]


class Structure:
    """The sparsity of the whole model's Jacobian, and of the lower triangle of its Hessian."""

    def __init__(self, groups: Sequence[TermGroup], rows: int, columns: int) -> None:
        self.groups, self.shape = groups, (rows, columns)
        self._parameters = np.zeros(0)
        self._parts: list[list[_Part]] = [[] for _ in groups]
        self._selections: dict[int, tuple[Mask, Mask, _Selection]] = {}
        self.jacobian = self._pattern([[(g.rows, g.variables[i]) for i in g.first] for g in groups])
        pairs = [[(g.variables[i], g.variables[j]) for i, j in g.second] for g in groups]
        self.hessian = self._pattern(
            [[(np.maximum(a, b), np.minimum(a, b)) for a, b in group] for group in pairs]
        )

    def _pattern(self, entries: list[list[tuple[Indices, Indices]]]) -> Sparsity:
        width = max(self.shape[1], 1)
        keys = [row * width + column for group in entries for row, column in group]
        unique, places = np.unique(_joined(keys), return_inverse=True)
        shapes = [(len(e), len(g.rows)) for e, g in zip(entries, self.groups, strict=True)]
        pieces = np.split(_narrowed(places), np.cumsum([a * b for a, b in shapes], dtype=np.intp))
        by_group = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)]
        return Sparsity(_narrowed(unique // width), _narrowed(unique % width), by_group)

    def parts(self, parameters: Floats, rows: Mask) -> list[_Part]:
        """Each group's terms in `rows`. They are cached, as sub-problems mostly share them."""
        if not np.array_equal(parameters, self._parameters):
            is_first = len(parameters) != len(self._parameters)
            changed = np.ones(len(parameters), bool) if is_first else parameters != self._parameters
            self._parameters = parameters.copy()
            for group, known in zip(self.groups, self._parts, strict=True):
                if group.uses(changed):
                    known.clear()
        parts = []
        for number, (group, known) in enumerate(zip(self.groups, self._parts, strict=True)):
            if (terms := np.flatnonzero(rows.take(group.rows))).size:
                part = next((each for each in known if np.array_equal(each.terms, terms)), None)
                parts.append(part := part or _Part(number, group, terms, parameters))
                known[:] = [part, *(each for each in known if each is not part)][:_KEPT_PARTS]
        return parts

    def selection(self, order: int, rows: Mask, free: Mask, parts: list[_Part]) -> _Selection:
        """Of the first or second derivatives. The last is cached, as the next is often the same."""
        last = self._selections.get(order)
        if last is None or not (np.array_equal(last[0], rows) and np.array_equal(last[1], free)):
            pattern = self.jacobian if order == 1 else self.hessian
            wanted = free.take(pattern.columns)
            wanted &= free.take(pattern.rows) if order == 2 else True
            last = self._selections[order] = rows, free.copy(), _select(pattern, wanted, parts)
        return last[2]


class _Part:
    """The terms of one group that lie in the chosen rows."""

    def __init__(self, number: int, group: TermGroup, terms: Indices, parameters: Floats) -> None:
        self.number, self.group, self.terms = number, group, terms
        self.pick = slice(None) if len(terms) == len(group.rows) else terms
        self.rows = group.rows[self.pick]
        self.variables = [column[self.pick] for column in group.variables]
        self._is_scalar = len(terms) == 1
        self._inputs = [column[0] if self._is_scalar else column for column in self.variables]
        self._data = group.data(parameters, terms)
        self._tapes: dict[tuple[int, bool], BoundTape] = {}

    def evaluated(self, order: int, x: Floats, absorbing: bool) -> list[Any]:
        if (order, absorbing) not in self._tapes:
            self._tapes[order, absorbing] = self.group.tapes[order].bound(
                len(self.variables), self._data, absorbing, self._is_scalar
            )
        return self._tapes[order, absorbing]([x[column] for column in self._inputs])

    @cached_property
    def doubled(self) -> Mask:
        """Two slots of a term may hold one variable; their mixed derivative then counts twice."""
        pairs = self.group.second
        same = [(self.variables[i] == self.variables[j]) & (i != j) for i, j in pairs]
        return np.concatenate(same) if pairs else np.zeros(0, bool)


class _Selection(NamedTuple):
    """Some entries of a matrix, and to which of them each term's derivative is added."""

    entries: tuple[Indices, Indices]
    places: Indices


def _select(pattern: Sparsity, wanted: Mask, parts: list[_Part]) -> _Selection:
    places = _joined([pattern.places[p.number][:, p.pick].ravel() for p in parts]).astype(np.intp)
    used = np.zeros(len(wanted), bool)
    used[places] = True
    kept = np.flatnonzero(used & wanted)
    renumbered = np.full(len(used), len(kept))  # the rest go to a spare place
    renumbered[kept] = np.arange(len(kept))
    rows, columns = (side.take(kept).astype(np.intp) for side in (pattern.rows, pattern.columns))
    return _Selection((rows, columns), renumbered.take(places))


class Functions:
    """Some rows at given parameters, differentiated with respect to some variables.

    Vectors and indices keep the whole model's numbering. With `free` None there are no matrices.
    """

    def __init__(
        self, structure: Structure, parameters: Floats, rows: Mask, free: Mask | None
    ) -> None:
        self._structure, self._rows, self._free = structure, rows.copy(), free
        self._parts = structure.parts(parameters, rows)

    @property
    def jacobian_entries(self) -> tuple[Indices, Indices]:
        return self._jacobian.entries

    @property
    def hessian_entries(self) -> tuple[Indices, Indices]:
        return self._hessian.entries

    def values(self, x: Floats) -> Floats:
        terms = self._terms(0, x, len(self._term_rows))
        return _sum_into(self._term_rows, terms, self._structure.shape[0])

    def jacobian(self, x: Floats) -> Floats:
        entries, places = self._jacobian
        return _sum_into(places, self._terms(1, x, len(places)), len(entries[0]))

    def gradient(self, x: Floats, weights: Floats) -> Floats:
        """Of the rows' weighted sum, in every variable."""
        terms = self._terms(1, x, len(self._term_columns), weights)
        return _sum_into(self._term_columns, terms, len(x))

    def hessian(self, x: Floats, weights: Floats) -> Floats:
        """Of the rows' weighted sum."""
        entries, places = self._hessian
        terms = self._terms(2, x, len(places), weights)
        terms[self._doubled] *= 2
        return _sum_into(places, terms, len(entries[0]))

    @cached_property
    def _term_rows(self) -> Indices:
        return _joined([part.rows for part in self._parts])

    @cached_property
    def _term_columns(self) -> Indices:
        return _joined([part.variables[i] for part in self._parts for i in part.group.first])

    @cached_property
    def _doubled(self) -> Indices:
        return np.flatnonzero(_joined([part.doubled for part in self._parts]))

    @cached_property
    def _jacobian(self) -> _Selection:
        assert self._free is not None
        return self._structure.selection(1, self._rows, self._free, self._parts)

    @cached_property
    def _hessian(self) -> _Selection:
        assert self._free is not None
        return self._structure.selection(2, self._rows, self._free, self._parts)

    def _terms(self, order: int, x: Floats, size: int, weights: Floats | None = None) -> Floats:
        """Every term's derivatives of one order, end to end."""
        terms = np.empty(size)
        with np.errstate(all="ignore"):
            self._write(terms, order, x, weights, absorbing=False)
            # The chain rule meets 0 * inf where, say, x**p has p = 1 and x = 0.
            if order and np.isnan(terms.sum()):
                self._write(terms, order, x, weights, absorbing=True)
        return terms

    def _write(
        self, terms: Floats, order: int, x: Floats, weights: Floats | None, absorbing: bool
    ) -> None:
        end = 0
        for part in self._parts:
            if not (order == 0 or (part.group.first, part.group.second)[order - 1]):
                continue
            outputs, start = part.evaluated(order, x, absorbing), end
            end += len(outputs) * len(part.rows)
            block = terms[start:end].reshape(len(outputs), -1)
            for k, output in enumerate(outputs):
                block[k] = output
            if weights is not None and absorbing:
                block[:] = multiply_absorbing(block, weights[part.rows])
            elif weights is not None:
                block *= weights.take(part.rows)


def _narrowed(indices: Indices) -> Any:
    """In 32 bits, for the longest arrays that a model keeps."""
    return indices.astype(np.int32)


def _joined(arrays: list[Any]) -> Indices:
    return np.concatenate(arrays) if arrays else np.zeros(0, np.intp)


def _sum_into(places: Indices, terms: Floats, size: int) -> Floats:
    return np.bincount(places, terms, size)[:size].astype(float, copy=False)
