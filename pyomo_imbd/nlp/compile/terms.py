"""Split Pyomo expressions into additive terms, and sort the terms by shape.

A shape is a term's operations in prefix order, with a placeholder for each leaf. A model of any
size has only a few dozen shapes.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from pyomo.common.numeric_types import check_if_numeric_type, native_types
from pyomo.core import Var
from pyomo.core.expr import numeric_expr, relational_expr

from pyomo_imbd.nlp.compile.symbolic import OPERATIONS

VARIABLE, PARAMETER, CONSTANT = "variable", "parameter", "constant"
Shape = tuple[str, ...]

# A nonlinear function of a longer sum would have a large dense Hessian.
_LONG_SUM = 12
_LEAVES = frozenset((VARIABLE, PARAMETER, CONSTANT))
_PLAIN = frozenset(("mul", "div", "pow", "neg", "if", "=="))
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


class UnsupportedExpression(Exception):
    """An operation that has no derivative that we know."""


class Terms:
    """For each shape, the row of each of its terms and, end to end, their leaves.

    `named` lists the named expressions that were met. `sums` pairs each long sum inside a
    nonlinear term with the variable that stands in for it. `rounded` lists the floors and ceilings,
    which are of fixed expressions.
    """

    def __init__(self) -> None:
        self.rows: dict[Shape, list[int]] = defaultdict(list)
        self.leaves: dict[Shape, list[Any]] = defaultdict(list)
        self.named: dict[int, Any] = {}
        self.sums: list[tuple[Any, Any]] = []
        self.rounded: list[Any] = []
        self._stand_ins: dict[int, Any] = {}
        self._kinds: dict[type, str] = {}

    def add(self, row: int, node: Any, factors: tuple[Any, ...] = ()) -> None:
        """Add the product of `factors` and `node` to a row."""
        kind = self._kinds.get(node.__class__) or self._classify(node)
        if kind == "add":
            for arg in node.args:
                self.add(row, arg, factors)
        elif kind == "named":
            self.add(row, self._body(node), factors)
        elif kind == "neg":
            self.add(row, node.args[0], (*factors, -1.0))
        elif kind in ("mul", "div") and (parts := self._scaled_sum(kind, *node.args)):
            self.add(row, parts[1], (*factors, parts[0]))
        elif kind != CONSTANT or node:
            tokens, leaves = ["mul"] * len(factors), list[Any]()
            self._flatten((*factors, node), tokens, leaves)
            shape = tuple(tokens)
            self.rows[shape].append(row)
            self.leaves[shape] += leaves

    def _scaled_sum(self, kind: str, left: Any, right: Any) -> tuple[Any, Any] | None:
        """A product as (factor, sum), where it is worth multiplying out."""
        if self._may_be_long(left) and _is_fixed(right):
            return (right if kind == "mul" else 1 / right), left
        if kind == "mul" and self._may_be_long(right) and _is_fixed(left):
            return left, right
        return None

    def _may_be_long(self, node: Any) -> bool:
        kind = self._kinds.get(node.__class__) or self._classify(node)
        return kind == "named" or (kind == "add" and node.nargs() > _LONG_SUM)

    def _flatten(self, nodes: Any, tokens: list[str], leaves: list[Any]) -> None:
        # The hot loop of compilation: it visits every node of the model.
        kinds = self._kinds
        for node in nodes:
            kind = kinds.get(node.__class__) or self._classify(node)
            if kind in _LEAVES:
                tokens.append(kind)
                leaves.append(node)
            elif kind in _PLAIN:
                tokens.append(kind)
                self._flatten(node.args, tokens, leaves)
            else:
                self._flatten(self._rewrite(kind, node, tokens), tokens, leaves)

    def _rewrite(self, kind: str, node: Any, tokens: list[str]) -> Any:
        """Write a node as operations of fixed arity, and return their operands."""
        if kind == "named":
            return (self._body(node),)
        args = node.args
        if kind == "add" and len(args) > _LONG_SUM:
            return (self._stand_in(node),)
        if kind in ("add", "max", "min"):
            tokens += [kind] * (len(args) - 1)
            return args or (0.0,)
        if kind == "function":
            name = node.getname()
            if name not in OPERATIONS or (name in ("ceil", "floor") and not node.is_fixed()):
                raise UnsupportedExpression(f"{name} is not smooth")
            if name in ("ceil", "floor"):
                self.rounded.append(node)
            tokens.append(name)
        elif kind == "inequality":
            tokens.append("<" if node.strict else "<=")
        else:
            tokens.append("mul")
            pairs = zip((args[:2], args[1:]), node.strict, strict=True)
            return [relational_expr.InequalityExpression(*pair) for pair in pairs]
        return args

    def _body(self, named: Any) -> Any:
        self.named[id(named)] = named
        body = named.expr
        if body is None:
            raise UnsupportedExpression(f"{named.name} has no expression")
        return body

    def _stand_in(self, total: Any) -> Any:
        if id(total) not in self._stand_ins:
            variable = self._stand_ins[id(total)] = new_variable(f"sum{len(self.sums)}")
            self.sums.append((variable, total))
        return self._stand_ins[id(total)]

    def _classify(self, node: Any) -> str:
        if node.__class__ in native_types or check_if_numeric_type(node):
            kind = CONSTANT
        elif node.is_named_expression_type():
            kind = "named"
        elif node.is_variable_type():
            kind = VARIABLE
        elif not node.is_expression_type():
            kind = PARAMETER
        else:
            kind = next((name for cls, name in _KINDS if isinstance(node, cls)), "")
        if not kind:
            raise UnsupportedExpression(f"{node.getname()} has no known derivatives")
        self._kinds[node.__class__] = kind
        return kind


def new_variable(name: str) -> Any:
    """One of the compiler's own, which belongs to no block."""
    variable = Var(name=name)
    variable.construct()
    return variable


def _is_fixed(node: Any) -> bool:
    return node.__class__ in native_types or not node.is_potentially_variable()
