"""All the terms of one shape: one formula and its derivatives, over columns of leaves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.compile.symbolic import Graph, Node
from pyomo_imbd.nlp.compile.tape import Tape
from pyomo_imbd.nlp.compile.terms import CONSTANT, PARAMETER, VARIABLE, Batch, Shape

_ARITY = dict.fromkeys(("add", "mul", "div", "pow", "<", "<=", "==", "max", "min"), 2) | {"if": 3}


class Group:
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
        self.is_kinked = graph.has_kink(count)
        self.tapes = Tape([formula]), Tape(list(first.values())), Tape(list(second.values()))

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
