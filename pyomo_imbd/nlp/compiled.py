"""A Pyomo model as numbered variables, parameters and rows, compiled once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from operator import is_
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_types
from pyomo.core import Constraint, Objective, SOSConstraint, value
from pyomo.core.base.component import ActiveComponent

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.functions import Structure
from pyomo_imbd.nlp.groups import Group, Register
from pyomo_imbd.nlp.terms import PARAMETER, VARIABLE, Terms, UnsupportedExpression

OBJECTIVE, PENALTY = 0, 1
_UNDERSTOOD = ("Block", "Constraint", "Objective", "Suffix")


@dataclass(frozen=True, eq=False)
class Data:
    """Everything that may change without a new compilation. A fixed variable has equal bounds."""

    parameters: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


class CompiledModel:
    """Row 0 is the objective and row 1 the sum of `penalties`. The active constraints follow.

    `bodies` holds each row's Pyomo expression and `components` its owner, or None for a row of
    our own. `extra_variables` are numbered even if no row uses them.
    """

    def __init__(
        self, model: Any, penalties: Sequence[Any] = (), extra_variables: Sequence[Any] = ()
    ) -> None:
        self.objective, constraints = _active_components(model)
        self._sources = _identities(self.objective, constraints, penalties, extra_variables)
        self.components = [self.objective, None, *constraints]
        self.variables, self.parameters = Register(), Register()
        with PauseGC():
            rows = [(None, 0.0 if self.objective is None else self.objective.expr, None)]
            rows += [(None, sum(penalties), None)]
            rows += [constraint.to_bounded_expression() for constraint in constraints]
            terms = self._split(rows)
            registers = {VARIABLE: self.variables, PARAMETER: self.parameters}
            groups = [Group(s, terms.rows[s], terms.leaves[s], registers) for s in terms.rows]
            self.variables.number(extra_variables)
            self._row_lower, self.bodies, self._row_upper = zip(*rows, strict=True)
            self._named = [(named, named.expr) for named in terms.named.values()]
            self._row_numbers = {id(owner): row for row, owner in enumerate(self.components)}
        self._stand_ins = terms.sums
        self._moving_bounds: dict[str, list[tuple[int, Any]]] = {}
        self.structure = Structure(groups, len(rows), len(self.variables.items))
        self.row_scales = np.ones(len(rows))

    def _split(self, rows: list[Any]) -> Terms:
        terms, first_sum, row = Terms(), len(rows), 0
        while row < len(rows):
            try:
                terms.add(row, rows[row][1])
            except (UnsupportedExpression, RecursionError) as error:
                cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
                raise InputError(f"cannot differentiate {self.row_name(row)}: {cause}") from None
            for stand_in, total in terms.sums[len(rows) - first_sum :]:
                rows.append((0.0, total - stand_in, 0.0))
                self.components.append(None)
            row += 1
        return terms

    def matches(
        self, model: Any, penalties: Sequence[Any] = (), extra_variables: Sequence[Any] = ()
    ) -> bool:
        """Whether the model still has the structure that was compiled."""
        now = _identities(*_active_components(model), penalties, extra_variables)
        same = len(now) == len(self._sources) and all(map(is_, now, self._sources))
        return same and all(named.expr is body for named, body in self._named)

    def row_name(self, row: int) -> str:
        owner = self.components[row]
        return "an inner sum or penalty" if owner is None else str(owner.name)

    def column_name(self, column: int) -> str:
        return str(self.variables.items[column].name)

    def kinked_rows(self) -> list[str]:
        """The names of the components in which an abs, max, min or Expr_if has no derivative."""
        groups = self.structure.groups
        rows = sorted({row for g in groups if g.is_kinked for row in g.rows.tolist()})
        return list(dict.fromkeys(map(self.row_name, rows)))

    def rows_of(self, constraints: Iterable[Any]) -> Indices:
        """Each constraint's row, or -1 where it has none."""
        return np.array([self._row_numbers.get(id(c), -1) for c in constraints], np.intp)

    def columns_of(self, variables: Iterable[Any]) -> Indices:
        """Each variable's column, or -1 where it has none."""
        found = map(self.variables.find, variables)
        return np.array([-1 if column is None else column for column in found], np.intp)

    def read(self) -> Data:
        """The model's parameters, bounds and fixed variables as they are now."""
        variables = self.variables.items
        for variable in variables:
            if variable.fixed and variable.value is None:
                raise InputError(f"{variable.name} is fixed but has no value")
        sides = {
            "lower": [v.value if v.fixed else v.lower for v in variables],
            "upper": [v.value if v.fixed else v.upper for v in variables],
            "row_lower": self._row_lower,
            "row_upper": self._row_upper,
        }
        self._moving_bounds = {
            side: [(k, b) for k, b in enumerate(bounds) if b.__class__ not in native_types]
            for side, bounds in sides.items()
        }
        arrays = {side: _numbers(bounds, side) for side, bounds in sides.items()}
        return Data(_numbers(self.parameters.items, "value"), **arrays)

    def reread(self, data: Data, changed: Sequence[Any]) -> Data:
        """`data` after a few parameters have changed: much quicker than `read`."""
        arrays = {"parameters": data.parameters.copy()}
        for parameter in changed:
            if (place := self.parameters.find(parameter)) is not None:
                arrays["parameters"][place] = parameter.value
        ids = set(map(id, changed))
        for side, bounds in self._moving_bounds.items():
            arrays[side] = getattr(data, side).copy()
            for k, bound in bounds:
                if id(bound) in ids or bound.is_expression_type():
                    arrays[side][k] = value(bound)
        return replace(data, **arrays)

    def values(self) -> Floats:
        """The variables' values; NaN where there is none."""
        for stand_in, total in reversed(self._stand_ins):
            stand_in.value = value(total, exception=False)
        return np.array([variable.value for variable in self.variables.items], float)

    def load(self, x: Floats) -> None:
        """Give every variable that is not fixed its value in `x`."""
        for variable, number in zip(self.variables.items, x.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(number, skip_validation=True)


def _active_components(model: Any) -> tuple[Any, list[Any]]:
    if not model.is_constructed():
        raise InputError("the model is abstract: solve what its create_instance() returns")
    for ctype in model.collect_ctypes(active=True):
        is_active_type = issubclass(ctype, ActiveComponent) or ctype is SOSConstraint
        if is_active_type and ctype.__name__ not in _UNDERSTOOD:
            for component in model.component_data_objects(ctype, active=True):
                raise InputError(
                    f"{component.name} is a {ctype.__name__}, which an NLP cannot hold; "
                    "transform it into constraints or deactivate it"
                )
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise InputError(f"the model has several active objectives ({names}); keep one")
    constraints = list(model.component_data_objects(Constraint, active=True))
    return (objectives[0] if objectives else None), constraints


def _identities(objective: Any, constraints: list[Any], *others: Sequence[Any]) -> list[Any]:
    owners = constraints if objective is None else [objective, *constraints]
    return [*owners, *(owner.expr for owner in owners), *(item for o in others for item in o)]


def _numbers(items: Sequence[Any], side: str) -> Floats:
    missing = -np.inf if side.endswith("lower") else np.inf
    numbers = np.empty(len(items))
    for k, item in enumerate(items):
        number = item if item.__class__ in native_types else value(item, exception=False)
        if item is not None and (number is None or number != number):
            raise InputError(f"{item} has no numeric value")
        numbers[k] = missing if item is None else number
    return numbers
