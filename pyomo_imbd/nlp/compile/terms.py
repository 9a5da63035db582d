"""Split Pyomo expressions into additive terms, and sort the terms by shape.

A shape is a term's operations in prefix order, with a placeholder for each leaf. A model of any
size has only a few dozen shapes. All rows are walked together, a column of nodes at a time, so that
Python's built-ins do the looping. A column is split only where its nodes differ. The members of a
template have one node between them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain, count, repeat
from operator import attrgetter, is_, itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_types
from pyomo.core import Var
from pyomo.core.expr import numeric_expr, relational_expr

from pyomo_imbd.common.deferred import DeferredConstraint, DeferredExpression, sources_of
from pyomo_imbd.common.pyomo_private import operands
from pyomo_imbd.nlp.arrays import Indices
from pyomo_imbd.nlp.compile.symbolic import OPERATIONS
from pyomo_imbd.nlp.compile.templates import Each, Template, partition

VARIABLE, PARAMETER, CONSTANT = "variable", "parameter", "constant"
_LEAVES = VARIABLE, PARAMETER, CONSTANT
Shape = tuple[str, ...]
# A nonlinear function of a longer sum would have a large dense Hessian.
_LONG_SUM = 12
# What else must agree for nodes of one kind to have the same operation and number of operands.
_DETAILS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("add", "max", "min"), methodcaller("nargs")),
    **dict.fromkeys(("inequality", "range"), attrgetter("strict")),
    "function": methodcaller("getname"),
}
_ROUNDINGS, _UNKNOWN = ("ceil", "floor"), "unknown"
_KINDS = (
    (numeric_expr.SumExpression, "add"),
    (numeric_expr.ProductExpression, "mul"),
    (numeric_expr.DivisionExpression, "div"),
    (numeric_expr.PowExpression, "pow"),
    (numeric_expr.NegationExpression, "neg"),
    (numeric_expr.NPV_SumExpression, "add"),
    (numeric_expr.UnaryFunctionExpression, "function"),
    (numeric_expr.Expr_ifExpression, "if"),
    (numeric_expr.MaxExpression, "max"),
    (numeric_expr.MinExpression, "min"),
    (relational_expr.EqualityExpression, "=="),
    (relational_expr.InequalityExpression, "inequality"),
    (relational_expr.RangedExpression, "range"),
)
# A node for each row or term. A column of one node may stand for that node in all of them.
Column = Sequence[Any]


class UnsupportedExpression(Exception):
    """An operation in `row` that has no derivative that we know."""

    def __init__(self, cause: str, row: int) -> None:
        super().__init__(cause)
        self.row = int(row)


class Batch(NamedTuple):
    """Terms of one shape: their rows, and each leaf's number or value in every one of them."""

    rows: Indices
    leaves: list[Any]


class _Shared(list[Any]):
    """A column of a template's `node`, in its members at `positions`.

    It is a list of one node: for an argument that is a leaf, the first member's.
    """

    def __init__(self, node: Any, positions: Indices) -> None:
        super().__init__([node.items[0] if isinstance(node, Each) else node])
        self.node, self.positions = node, positions

    @staticmethod
    def of(node: Any, positions: Indices) -> Column:
        """An argument that is an expression is each member's own, so it is an ordinary column."""
        if isinstance(node, Each) and _kind(node.items[0]) not in _LEAVES:
            return list(map(node.items.__getitem__, positions.tolist()))
        return _Shared(node, positions)


class _Walk(NamedTuple):
    """Terms that are alike so far. The last of the `pending` columns comes next."""

    rows: Indices
    tokens: list[str]
    leaves: list[Any]
    pending: list[Column]

    def part(self, places: Indices) -> _Walk:
        leaves, pending = ([_picked(c, places) for c in cs] for cs in (self.leaves, self.pending))
        return _Walk(self.rows[places], self.tokens.copy(), leaves, pending)


class Terms:
    """`batches` holds the terms by shape.

    `named` lists columns of the named expressions that were met, with their bodies. `sums` has each
    long sum inside a nonlinear term, with the variable that stands in for it and a row that uses
    it. `rounded` lists the floors and ceilings, which are of fixed expressions. `templates` has
    those that were met, with how many of their members had been written out by then.
    """

    def __init__(self) -> None:
        self.batches: dict[Shape, list[Batch]] = defaultdict(list)
        self.variables, self.parameters = IdNumbering(), IdNumbering()
        self.named: list[tuple[Column, Column]] = []
        self.sums: list[tuple[Any, Any, int]] = []
        self.rounded: list[Any] = []
        self.templates: dict[Template, int] = {}
        self._numbered: dict[int, Indices] = {}
        self._stand_ins: dict[int, Any] = {}
        self._kinds: dict[type, str] = {}

    def add(self, rows: Indices, nodes: Column, factors: tuple[Column, ...] = ()) -> None:
        """Add to each row the product of its `factors` and its node."""
        waiting = [(rows, nodes, factors)]
        while waiting:
            rows, nodes, factors = waiting.pop()
            kind, parts = self._kind_of(nodes)
            if kind in ("mul", "div"):
                kind, parts = _agreed(self._products(kind, nodes))
            elif kind == "deferred":
                nodes, parts = self._of_one_template(nodes)
            if parts:
                for places in reversed(parts):
                    part = _picked(nodes, places), tuple(_picked(f, places) for f in factors)
                    waiting.append((rows[places], *part))
            elif kind == "deferred":
                waiting.append((rows, nodes, factors))
            elif kind == "add" and isinstance(nodes, _Shared):
                waiting += [(rows, summand, factors) for summand in _operands(nodes)[::-1]]
            elif inner := self._opened(kind, rows, nodes, factors):
                waiting += [inner] if len(inner[0]) else []
            else:
                self._flatten(_Walk(rows, ["mul"] * len(factors), [], [nodes, *factors[::-1]]))

    def _opened(
        self, kind: str, rows: Indices, nodes: Column, factors: tuple[Column, ...]
    ) -> tuple[Indices, Column, tuple[Column, ...]] | None:
        """The summands inside these nodes, unless the nodes are terms themselves."""
        if kind == "add":
            summands = list(map(attrgetter("args"), nodes))
            places = np.repeat(np.arange(len(nodes)), list(map(len, summands)))
            nodes = list(chain.from_iterable(summands))
            return rows[places], nodes, tuple(_picked(factor, places) for factor in factors)
        if kind == "named":
            return rows, self._bodies(nodes, rows), factors
        if kind == "neg":
            return rows, _operands(nodes)[0], (*factors, [-1.0])
        if kind in ("sum times", "sum over", "times sum"):
            sums, scales = _operands(nodes)[:: -1 if kind == "times sum" else 1]
            return rows, sums, (*factors, _inverses(scales) if kind == "sum over" else scales)
        if kind == CONSTANT and not all(nodes):
            places = np.flatnonzero(np.broadcast_to(self._leaves(kind, nodes), rows.shape))
            return rows[places], _picked(nodes, places), tuple(_picked(f, places) for f in factors)
        return None

    def _products(self, kind: str, nodes: Column) -> list[str]:
        """Each product's kind, which is another where it is worth multiplying out."""
        lefts, rights = _operands(nodes)
        if not {"named", "deferred", "add"} & (self._kinds_in(lefts) | self._kinds_in(rights)):
            return [kind]
        if len(lefts) != len(rights):
            size = len(lefts) * len(rights)
            lefts, rights = (list(side) * (size // len(side)) for side in (lefts, rights))

        def kind_of(left: Any, right: Any) -> str:
            if self._may_be_long(left) and _is_fixed(right):
                return "sum times" if kind == "mul" else "sum over"
            is_scaled = kind == "mul" and self._may_be_long(right) and _is_fixed(left)
            return "times sum" if is_scaled else kind

        return list(map(kind_of, lefts, rights))

    def _may_be_long(self, node: Any) -> bool:
        kind = self._kinds[node.__class__]
        return kind in ("named", "deferred") or (kind == "add" and node.nargs() > _LONG_SUM)

    def _flatten(self, first: _Walk) -> None:
        walks = [first]
        while walks:
            walk = walks.pop()
            parts: list[Indices] = []
            while walk.pending and not parts:
                nodes = _condensed(walk.pending[-1])
                kind, parts = self._kind_of(nodes)
                if kind in _DETAILS:
                    _, parts = _agreed(list(map(_DETAILS[kind], nodes)))
                if kind == "deferred":
                    walk.pending[-1], parts = self._of_one_template(walk.pending[-1])
                elif not parts:
                    walk.pending[-1:] = self._written(kind, nodes, walk)[::-1]
            if parts:
                walks += map(walk.part, reversed(parts))
            else:
                leaves = [np.broadcast_to(leaf, walk.rows.shape) for leaf in walk.leaves]
                self.batches[tuple(walk.tokens)].append(Batch(walk.rows, leaves))

    def _written(self, kind: str, nodes: Column, walk: _Walk) -> list[Column]:
        """Write like nodes as a leaf or as operations of fixed arity, and return their operands."""
        tokens, first, row = walk.tokens, nodes[0], walk.rows[0]
        if kind in _LEAVES:
            walk.leaves.append(self._leaves(kind, nodes))
            tokens.append(kind)
            return []
        if kind == "named":
            return [self._bodies(nodes, walk.rows)]
        if kind == "add" and first.nargs() > _LONG_SUM and not isinstance(nodes, _Shared):
            return [list(map(self._stand_in, nodes, walk.rows.tolist()))]
        if kind in ("add", "max", "min"):
            tokens += [kind] * (first.nargs() - 1)
            return _operands(nodes) or [[0.0]]
        if kind == "range":
            tokens.append("mul")
            inequality = relational_expr.InequalityExpression
            return [[inequality(n.args[k : k + 2], n.strict[k]) for n in nodes] for k in (0, 1)]
        if kind == "function":
            kind = first.getname()
            if kind not in OPERATIONS:
                raise UnsupportedExpression(f"{kind} is not smooth", row)
            for node, row in zip(nodes, walk.rows, strict=False) if kind in _ROUNDINGS else ():
                if not node.is_fixed():
                    raise UnsupportedExpression(f"{kind} is not smooth", row)
                self.rounded.append(node)
        elif kind == "inequality":
            kind = "<" if first.strict else "<="
        elif kind == _UNKNOWN:
            raise UnsupportedExpression(f"{first.getname()} has no known derivatives", row)
        tokens.append(kind)
        return _operands(nodes)

    def _leaves(self, kind: str, nodes: Column) -> Any:
        """Their values, or their numbers. A template's argument is numbered once for all uses."""
        register = self.variables if kind == VARIABLE else self.parameters
        if not (isinstance(nodes, _Shared) and isinstance(each := nodes.node, Each)):
            return np.array(nodes, float) if kind == CONSTANT else register.number(nodes)
        if id(each) not in self._numbered:
            unknown = np.full(len(each.items), -1)
            self._numbered[id(each)] = np.array(each.items, float) if kind == CONSTANT else unknown
        known = self._numbered[id(each)]
        if kind != CONSTANT and (new := nodes.positions[known[nodes.positions] < 0]).size:
            known[new] = register.number(list(map(each.items.__getitem__, new.tolist())))
        return known[nodes.positions]

    def _of_one_template(self, members: Column) -> tuple[Column, list[Indices]]:
        """The deferred members' bodies, or the members and the places of each template's."""
        sources = sources_of(members)
        template, parts = _agreed(list(map(itemgetter(0), sources)))
        if parts:
            return members, parts
        self.templates.setdefault(template, len(template.written))
        positions = np.fromiter(map(itemgetter(1), sources), np.intp, len(sources))
        return _Shared.of(template.body, positions), []

    def _bodies(self, named: Column, rows: Indices) -> Column:
        (bodies,) = _operands(named)
        if type(None) in set(map(type, bodies)):
            place = next(k for k, body in enumerate(bodies) if body is None)
            raise UnsupportedExpression(f"{named[place].name} has no expression", rows[place])
        self.named.append((named, bodies))
        return bodies

    def _stand_in(self, total: Any, row: int) -> Any:
        if id(total) not in self._stand_ins:
            variable = self._stand_ins[id(total)] = new_variable(f"sum{len(self.sums)}")
            self.sums.append((variable, total, row))
        return self._stand_ins[id(total)]

    def _kind_of(self, nodes: Column) -> tuple[str, list[Indices]]:
        """The nodes' kind if they have only one, and otherwise the places of each kind."""
        kinds = self._kinds_in(nodes)
        if len(kinds) == 1:
            return kinds.pop(), []
        return _agreed(list(map(self._kinds.__getitem__, map(type, nodes))))

    def _kinds_in(self, nodes: Column) -> set[str]:
        classes = set(map(type, nodes))
        for new in classes.difference(self._kinds):
            self._kinds[new] = _kind(next(node for node in nodes if type(node) is new))
        return {self._kinds[each] for each in classes}


def _agreed(keys: list[Any]) -> tuple[Any, list[Indices]]:
    if keys.count(keys[0]) == len(keys):
        return keys[0], []
    return None, [places for _, places in partition(keys)]


def _operands(nodes: Column) -> list[Column]:
    if isinstance(nodes, _Shared):
        return [_Shared.of(operand, nodes.positions) for operand in nodes.node.args]
    return operands(nodes)


def _inverses(nodes: Column) -> Column:
    if isinstance(nodes, _Shared):
        return _Shared(1 / nodes.node, nodes.positions)
    return [1 / node for node in nodes]


def _kind(node: Any) -> str:
    if node.__class__ in (DeferredConstraint, DeferredExpression):
        return "deferred"
    if node.__class__ in native_types or check_if_numeric_type(node):
        return CONSTANT
    if node.is_named_expression_type():
        return "named"
    if node.is_variable_type():
        return VARIABLE
    if not node.is_expression_type():
        return PARAMETER
    return next((name for cls, name in _KINDS if isinstance(node, cls)), _UNKNOWN)


def new_variable(name: str) -> Any:
    """An auxiliary variable, which belongs to no block."""
    variable = Var(name=name)
    variable.construct()
    return variable


def _is_fixed(node: Any) -> bool:
    return node.__class__ in native_types or not node.is_potentially_variable()


def _picked(column: Any, places: Indices) -> Any:
    if isinstance(column, _Shared):
        return _Shared(column.node, column.positions[places])
    if len(column) == 1:
        return column
    if isinstance(column, np.ndarray):
        return column[places]
    return list(map(column.__getitem__, places.tolist()))


def _condensed(column: Column) -> Column:
    """One node, if the column holds no other."""
    first = column[0]
    is_shared = first is column[-1] and all(map(is_, column, repeat(first)))
    return column[:1] if is_shared and len(column) > 1 else column


class IdNumbering:
    """Numbers Pyomo objects in the order in which they are first met."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self._numbers: dict[int, int] = {}

    def _find_all(self, items: Sequence[Any]) -> Indices:
        return np.fromiter(map(self._numbers.get, map(id, items), repeat(-1)), np.intp, len(items))

    def number(self, items: Sequence[Any]) -> Indices:
        numbers = self._find_all(items)
        if (places := np.flatnonzero(numbers < 0)).size:
            unknown = _picked(items, places)
            new = dict(zip(map(id, unknown), unknown, strict=True))
            self._numbers.update(zip(new, count(len(self.items))))
            self.items += new.values()
            numbers[places] = self._find_all(unknown)
        return numbers
