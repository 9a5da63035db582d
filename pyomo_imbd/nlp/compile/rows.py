"""A model's rows as Pyomo expressions, with the variables and rows that the compiler adds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix, maximize, value
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr import RangedExpression

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.kinks import Assumptions, Envelopes
from pyomo_imbd.nlp.compile.terms import Terms, UnsupportedExpression, new_variable

_KINKS = frozenset(("abs", "max", "min"))
# An objective may be of any size, and a row scaled by more would be lost in its own rounding.
_OBJECTIVE_WEIGHT = 1e3


@dataclass(slots=True)
class Row:
    """`lower <= body <= upper`, to be multiplied by `scale`. It stems from the user's `source`."""

    lower: Any
    body: Any
    upper: Any
    source: Any
    scale: float = 1.0

    def scaled(self, part: Any) -> Any:
        return part if part is None or self.scale == 1 else self.scale * part


class Rows:
    """The objective, the penalties, the constraints and then rows of our own, split into `terms`.

    `helpers` pairs each variable of our own with its value, in an order in which they can be
    evaluated. The rows are the model's for as long as `assumptions` hold.
    """

    def __init__(
        self, objective: Any, penalty: Any, constraints: Sequence[Any], scales: Sequence[float]
    ) -> None:
        self.helpers: list[tuple[Any, Any]] = []
        self.assumptions = Assumptions()
        self._own: list[Row] = []
        self.items = [Row(None, 0.0 if objective is None else objective.expr, None, objective)]
        self.items += [Row(None, penalty, None, None), *map(self._row, constraints, scales)]
        self.items += self._own
        given = len(self.items)
        self.terms = terms = self._split()
        self.named = terms.named
        for rounded in terms.rounded:
            self.assumptions.is_fixed(rounded)

        kinks = (batches for shape, batches in terms.batches.items() if _KINKS & {*shape})
        kinked = {row for batches in kinks for batch in batches for row in batch.rows.tolist()}
        # A kink in a long sum that has a stand-in may belong to any number of rows.
        if self._remove_kinks(sorted(kinked) if max(kinked, default=0) < given else range(given)):
            self.items[given:] = self._own
            self.terms = self._split()
        self.helpers += [(stand_in, total) for stand_in, total, _ in reversed(self.terms.sums)]

    def _row(self, constraint: Any, scale: float) -> Row:
        if constraint.expr.__class__ is RangedExpression:
            lower, body, upper = constraint.expr.args
            if not (self.assumptions.is_fixed(lower) and self.assumptions.is_fixed(upper)):
                # The constraint keeps one row, and so one dual, though both its bounds may move.
                level = new_variable(f"body of {constraint.name}")
                self.helpers.append((level, body))
                gaps = [(-1, lower), (1, upper)]
                self._own += [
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

    def _remove_kinks(self, numbers: Sequence[int]) -> bool:
        """Whether any could be removed. The rows that replace them are left in `_own`."""
        self._own = []
        waiting = [(self.items[number], self._pressure(number)) for number in numbers]
        for row, pressure in waiting:  # which grows
            envelopes = Envelopes(self.assumptions)
            row.body = envelopes.without_kinks(row.body, pressure * row.scale)
            self.helpers += envelopes.helpers
            for gap, weight in envelopes.gaps:
                # An error in this row counts `weight` times in the row that it serves.
                most = _OBJECTIVE_WEIGHT if row.source is self.items[0].source else math.inf
                scale = min(max(weight, 1.0), most)
                self._own.append(Row(None, gap, 0.0, row.source, scale))
                waiting.append((self._own[-1], 1))
        return bool(self._own)

    def _pressure(self, number: int) -> int:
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
