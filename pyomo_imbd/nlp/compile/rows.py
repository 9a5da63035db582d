"""A model's rows as Pyomo expressions, with the auxiliary variables and rows that we add.

A long sum inside a nonlinear term gets a variable of its own, which keeps the Hessian sparse. An
abs, max or min is replaced by its epigraph form where that changes no optimum: for a maximum that
is to be small, or a minimum that is to be large. `abs(e)` is the maximum of `e` and `-e`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix, maximize, value
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr import RangedExpression, is_fixed, is_potentially_variable, numeric_expr

from pyomo_imbd.common.deferred import DeferredConstraint, sources_of
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.terms import Terms, UnsupportedExpression, new_variable

_NONSMOOTH = frozenset(("abs", "max", "min"))
# An objective may be of any size, and a row scaled by more would be lost in its own rounding.
_OBJECTIVE_WEIGHT = 1e3


@dataclass(slots=True)
class Row:
    """`lower <= body <= upper`, to be multiplied by `scale`. It stems from the user's `source`.

    A deferred constraint is its own body.
    """

    lower: Any
    body: Any
    upper: Any
    source: Any
    scale: float = 1.0

    def scaled(self, part: Any) -> Any:
        return part if part is None or self.scale == 1 else self.scale * part

    def written_body(self) -> Any:
        return self.source.body if self.body is self.source else self.body


class Reformulation:
    """The objective, the penalties, the constraints and then auxiliary rows, split into `terms`.

    `auxiliaries` pairs each added variable with its value, in an order in which they can be
    evaluated. The rows are the model's for as long as `assumptions` hold.
    """

    def __init__(
        self, objective: Any, penalty: Any, constraints: Sequence[Any], scales: Sequence[float]
    ) -> None:
        self.auxiliaries: list[tuple[Any, Any]] = []
        self.assumptions = Assumptions()
        self._added: list[Row] = []
        self.items = [Row(None, 0.0 if objective is None else objective.expr, None, objective)]
        self.items += [Row(None, penalty, None, None), *map(self._row, constraints, scales)]
        self.items += self._added
        given = len(self.items)
        self.terms = terms = self._split()
        self.named, self.templates = terms.named, terms.templates
        for rounded in terms.rounded:
            self.assumptions.is_fixed(rounded)

        found = (batches for shape, batches in terms.batches.items() if _NONSMOOTH & {*shape})
        nonsmooth = {row for batches in found for batch in batches for row in batch.rows.tolist()}
        # A nonsmooth term in a long sum that has a stand-in may belong to any number of rows.
        if self._smooth(sorted(nonsmooth) if max(nonsmooth, default=0) < given else range(given)):
            self.items[given:] = self._added
            self.terms = self._split()
        self.auxiliaries += [(stand_in, total) for stand_in, total, _ in reversed(self.terms.sums)]

    def _row(self, constraint: Any, scale: float) -> Row:
        if constraint.__class__ is DeferredConstraint:
            template, position = sources_of([constraint])[0]
            lower, upper = template.bounds(position)
            return Row(lower, constraint, upper, constraint, scale)
        if constraint.expr.__class__ is RangedExpression:
            lower, body, upper = constraint.expr.args
            if not (self.assumptions.is_fixed(lower) and self.assumptions.is_fixed(upper)):
                # The constraint keeps one row, and so one dual, though both its bounds may move.
                level = new_variable(f"body of {constraint.name}")
                self.auxiliaries.append((level, body))
                gaps = [(-1, lower), (1, upper)]
                self._added += [
                    Row(None, side * (level - bound), 0.0, constraint, scale)
                    for side, bound in gaps
                    if not _is_absent(bound)
                ]
                return Row(0.0, body - level, 0.0, constraint, scale)
        lower, body, upper = constraint.to_bounded_expression()
        return Row(lower, body, upper, constraint, scale)

    def _split(self) -> Terms:
        terms, first_sum = Terms(), len(self.items)
        done = 0
        while rows := self.items[done:]:  # to which each long sum adds one
            bodies, scales = [row.body for row in rows], [row.scale for row in rows]
            factors = () if scales.count(1) == len(rows) else (scales,)
            try:
                terms.add(np.arange(done, len(self.items)), bodies, factors)
            except UnsupportedExpression as error:
                source = self.items[error.row].source
                name = "a penalty" if source is None else source.name
                raise InputError(f"cannot differentiate {name}: {error}") from None
            done = len(self.items)
            for stand_in, total, user in terms.sums[done - first_sum :]:
                self.items.append(Row(0.0, total - stand_in, 0.0, self.items[user].source))
        return terms

    def _smooth(self, numbers: Sequence[int]) -> bool:
        """Whether any nonsmooth term was replaced. The new rows are left in `_added`."""
        self._added = []
        waiting = [(self.items[number], self._monotonicity(number)) for number in numbers]
        for row, sign in waiting:  # which grows
            if not sign:
                continue
            epigraphs = Epigraphs(self.assumptions)
            row.body = epigraphs.smoothed(row.written_body(), sign * row.scale)
            self.auxiliaries += epigraphs.auxiliaries
            for gap, weight in epigraphs.gaps:
                # An error in this row counts `weight` times in the row that it serves.
                most = _OBJECTIVE_WEIGHT if row.source is self.items[0].source else math.inf
                scale = min(max(weight, 1.0), most)
                self._added.append(Row(None, gap, 0.0, row.source, scale))
                waiting.append((self._added[-1], 1))
        return bool(self._added)

    def _monotonicity(self, number: int) -> int:
        """1 where a smaller body is always as good, -1 where a larger is, and otherwise 0."""
        row = self.items[number]
        if number == 0:
            return -1 if row.source is not None and row.source.sense == maximize else 1
        return _is_absent(row.lower) - _is_absent(row.upper)


def scaling_factors(model: Any, constraints: Sequence[Any]) -> list[float]:
    """The size of each constraint's entry in the active `scaling_factor` suffixes, or 1."""
    suffixes = model.component_objects(Suffix, active=True)
    if not any(suffix.local_name == "scaling_factor" for suffix in suffixes):
        return [1.0] * len(constraints)
    finder = SuffixFinder("scaling_factor", 1.0, model)
    return [_size(finder.find(constraint), constraint) for constraint in constraints]


def _size(factor: Any, constraint: Any) -> float:
    try:
        size = abs(float(value(factor)))
    except (TypeError, ValueError):
        size = math.nan
    if not 0 < size < math.inf:
        raise InputError(
            f"the scaling_factor of {constraint.name} must be a finite number other than 0, "
            f"not {factor!r}"
        )
    return size


def _is_absent(bound: Any) -> bool:
    return bound is None or (isinstance(bound, float) and math.isinf(bound))


class Assumptions:
    """Records what a reformulation assumed of fixed values, to tell when it no longer holds."""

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


class Epigraphs:
    """`auxiliaries` pairs each new variable with the abs, max or min that it replaces.

    `gaps` lists the expressions that must not be positive, each with that term's weight.
    """

    def __init__(self, assumptions: Assumptions) -> None:
        self.auxiliaries: list[tuple[Any, Any]] = []
        self.gaps: list[tuple[Any, float]] = []
        self._assumptions = assumptions

    def smoothed(self, node: Any, weight: float) -> Any:
        """`node`, where `weight * node` is to be small. The same object if nothing is replaced."""
        if not weight or not is_potentially_variable(node) or not node.is_expression_type():
            return node
        if node.is_named_expression_type():
            body = self.smoothed(node.expr, weight)
            return node if body is node.expr else body
        if pieces := _pieces(node, weight):
            auxiliary, side = new_variable(node.getname()), 1 if weight > 0 else -1
            self.auxiliaries.append((auxiliary, node))
            self.gaps += [(side * (piece - auxiliary), abs(weight)) for piece in pieces]
            return auxiliary
        args = list(map(self.smoothed, node.args, self._weights(node, weight)))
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
        may_be_nonsmooth = is_potentially_variable(other) and other.is_expression_type()
        return float(value(factor)) if may_be_nonsmooth and self._assumptions.sign(factor) else 0.0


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
    replaceable = numeric_expr.MaxExpression if weight > 0 else numeric_expr.MinExpression
    return tuple(node.args) if isinstance(node, replaceable) else ()
