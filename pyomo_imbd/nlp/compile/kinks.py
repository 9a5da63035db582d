"""Replace abs, max and min by a variable and smooth rows, where that changes no optimum.

That is so where the model presses the variable against those rows: a maximum that is to be
small, or a minimum that is to be large. `abs(e)` is the maximum of `e` and `-e`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core import value
from pyomo.core.expr import is_fixed, is_potentially_variable, numeric_expr

from pyomo_imbd.nlp.compile.terms import new_variable


class Assumptions:
    """Answers questions about a model's present state, and can tell if an answer has changed."""

    def __init__(self) -> None:
        self._answers: list[tuple[Callable[[Any], Any], Any, Any]] = []

    def is_fixed(self, node: Any) -> bool:
        return not is_potentially_variable(node) or bool(self._ask(is_fixed, node))

    def sign(self, node: Any) -> int:
        """0 unless the expression is fixed at a number other than 0."""
        return int(self._ask(_sign, node))

    def hold(self) -> bool:
        return all(question(node) == answer for question, node, answer in self._answers)

    def _ask(self, question: Callable[[Any], Any], node: Any) -> Any:
        self._answers.append((question, node, answer := question(node)))
        return answer


class Envelopes:
    """`helpers` pairs each new variable with the kink that it replaces.

    `gaps` lists the expressions that must not be positive, each with its kink's weight.
    """

    def __init__(self, assumptions: Assumptions) -> None:
        self.helpers: list[tuple[Any, Any]] = []
        self.gaps: list[tuple[Any, float]] = []
        self._assumptions = assumptions

    def without_kinks(self, node: Any, weight: float) -> Any:
        """`node`, where `weight * node` is to be small. The same object if nothing is replaced."""
        if not weight or not is_potentially_variable(node) or not node.is_expression_type():
            return node
        if node.is_named_expression_type():
            body = self.without_kinks(node.expr, weight)
            return node if body is node.expr else body
        if pieces := _pieces(node, weight):
            helper, side = new_variable(node.getname()), 1 if weight > 0 else -1
            self.helpers.append((helper, node))
            self.gaps += [(side * (piece - helper), abs(weight)) for piece in pieces]
            return helper
        args = list(map(self.without_kinks, node.args, self._weights(node, weight)))
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        if isinstance(node, numeric_expr.SumExpression):
            return sum(args)
        return node.create_node_with_local_data(tuple(args))

    def _weights(self, node: Any, weight: float) -> list[float]:
        """That of each argument, or 0 where the node is not known to be linear in it."""
        if isinstance(node, numeric_expr.SumExpression):
            return [weight] * node.nargs()
        if isinstance(node, numeric_expr.NegationExpression):
            return [-weight]
        if isinstance(node, numeric_expr.DivisionExpression):
            divisor = self._factor(node.args[1], node.args[0])
            return [divisor and weight / divisor, 0.0]
        if isinstance(node, numeric_expr.ProductExpression):
            left, right = node.args
            first = self._factor(right, left)
            return [weight * first, 0.0 if first else weight * self._factor(left, right)]
        return [0.0] * node.nargs()

    def _factor(self, factor: Any, other: Any) -> float:
        may_be_kinked = is_potentially_variable(other) and other.is_expression_type()
        return float(value(factor)) if may_be_kinked and self._assumptions.sign(factor) else 0.0


def number_or_none(node: Any) -> float | None:
    """An expression's value, where it has a real one."""
    try:
        return float(value(node, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return None


def _sign(node: Any) -> int:
    number = (number_or_none(node) or 0.0) if is_fixed(node) else 0.0
    return (number > 0) - (number < 0)


def _pieces(node: Any, weight: float) -> tuple[Any, ...]:
    if isinstance(node, numeric_expr.AbsExpression) and weight > 0:
        return node.args[0], -node.args[0]
    pressed = numeric_expr.MaxExpression if weight > 0 else numeric_expr.MinExpression
    return tuple(node.args) if isinstance(node, pressed) else ()
