"""A Pyomo model as numbered variables, parameters and rows, compiled once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from operator import is_
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_types
from pyomo.core import Constraint, Objective, SOSConstraint, value
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject

from pyomo_imbd.common.deferred import DeferredConstraint, still_hold
from pyomo_imbd.common.pyomo_private import is_half_of_a_complementarity, operands, shared_value
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.compile.functions import Structure, TermGroup
from pyomo_imbd.nlp.compile.rows import Reformulation, number_or_none, scaling_factors
from pyomo_imbd.nlp.compile.terms import Batch, Shape

OBJECTIVE, PENALTY = 0, 1
_UNDERSTOOD = ("Block", "Constraint", "Objective", "Suffix")
# A solved value may be this far past its bound, and may be fixed there.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Data:
    """Everything that may change without a new compilation.

    A fixed variable has equal bounds, or crossed ones if it is fixed outside its own.
    """

    parameters: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    def equals(self, other: Data | None) -> bool:
        return other is not None and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )


class _Mutable(NamedTuple):
    """The items of a list that are not plain numbers, and their places in it."""

    places: Indices
    items: list[Any]


class CompiledModel:
    """Row 0 is the objective and row 1 the sum of `penalties`. The active constraints follow.

    `components` holds each row's owner, or None for an auxiliary row. `extra_variables` are
    numbered even if no row uses them. Each row's `body` and bounds have been multiplied by its
    entry in `row_scales`, which follows the `scaling_factor` suffix.
    """

    def __init__(
        self, model: Any, penalties: Sequence[Any] = (), extra_variables: Sequence[Any] = ()
    ) -> None:
        self.objective, constraints = _active_components(model)
        self._sources = [self.objective, *constraints, *penalties, *extra_variables]
        written = [row for row in constraints if row.__class__ is not DeferredConstraint]
        self._written = written if self.objective is None else [self.objective, *written]
        self._expressions = [owner.expr for owner in self._written]
        self._extra_variables = list(extra_variables)
        self._sense = getattr(self.objective, "sense", None)
        self._scales = scaling_factors(model, constraints)
        with PauseGC():
            reformulated = Reformulation(self.objective, sum(penalties), constraints, self._scales)
            terms, rows = reformulated.terms, reformulated.items
            self._rows = rows
            groups = [self._group(shape, batches) for shape, batches in terms.batches.items()]
            terms.variables.number(extra_variables)
            self.variables = IdIndex(terms.variables.items)
            self.parameters = IdIndex(terms.parameters.items)
            self.components = [self.objective, None, *constraints]
            self._owners = IdIndex(self.components)
            self.components += [None] * (len(rows) - len(self.components))
            self._row_lower = [row.scaled(row.lower) for row in rows]
            self._row_upper = [row.scaled(row.upper) for row in rows]
        self.row_scales = np.array([row.scale for row in rows])
        # The variables that stand in for long sums. The last rows define them, in this order.
        self.sum_columns = self.columns_of(variable for variable, *_ in terms.sums)
        self.named, self._auxiliaries = reformulated.named, reformulated.auxiliaries
        self._assumptions, self._templates = reformulated.assumptions, reformulated.templates
        self._mutable_bounds: dict[str, _Mutable] = {}
        self.structure = Structure(groups, len(rows), len(self.variables.items))

    def _group(self, shape: Shape, batches: list[Batch]) -> TermGroup:
        try:
            return TermGroup(shape, batches)
        except RecursionError:
            name = self.row_name(batches[0].rows[0])
            raise InputError(f"cannot differentiate {name}: it is nested too deeply") from None

    def matches(
        self, model: Any, penalties: Sequence[Any] = (), extra_variables: Sequence[Any] = ()
    ) -> bool:
        """Whether the model would be compiled now as it was."""
        objective, constraints = _active_components(model)
        now = [objective, *constraints, *penalties, *extra_variables]
        return (
            len(now) == len(self._sources)
            and all(map(is_, now, self._sources))
            and all(map(is_, (owner.expr for owner in self._written), self._expressions))
            and all(still_hold(each.written[seen:]) for each, seen in self._templates.items())
            and all(all(map(is_, operands(named)[0], bodies)) for named, bodies in self.named)
            and getattr(objective, "sense", None) == self._sense
            and scaling_factors(model, constraints) == self._scales
            and self._assumptions.hold()
        )

    def body(self, row: int) -> Any:
        """The row's Pyomo expression."""
        return self._rows[row].scaled(self._rows[row].written_body())

    def row_name(self, row: int) -> str:
        """That of the user's component from which the row stems."""
        origin = self._rows[row].source
        return "a penalty" if origin is None else str(origin.name)

    def column_name(self, column: int) -> str:
        return str(self.variables.items[column].name)

    def nonsmooth_rows(self) -> list[str]:
        """The names of the components in which an abs, max, min or Expr_if has no derivative."""
        groups = self.structure.groups
        rows = sorted({row for g in groups if g.is_nonsmooth for row in g.rows.tolist()})
        return list(dict.fromkeys(map(self.row_name, rows)))

    def rows_of(self, constraints: Iterable[Any]) -> Indices:
        """Each constraint's row, or -1 where it has none."""
        return self._owners.find_all(constraints)

    def columns_of(self, variables: Iterable[Any]) -> Indices:
        """Each variable's column, or -1 where it has none."""
        return self.variables.find_all(variables)

    def read(self, fixed_anywhere: Iterable[Any] | None = None) -> Data:
        """The model's parameters, bounds and fixed variables as they are now.

        `fixed_anywhere` may be fixed outside their bounds; by default the `extra_variables` may.
        """
        variables = self.variables.items
        fixed = [(column, v) for column, v in enumerate(variables) if v.fixed]
        for _, variable in fixed:
            if variable.value is None:
                raise InputError(f"{variable.name} is fixed but has no value")
        sides = {
            "lower": [v.value if v.fixed else v.lower for v in variables],
            "upper": [v.value if v.fixed else v.upper for v in variables],
            "row_lower": self._row_lower,
            "row_upper": self._row_upper,
        }
        self._mutable_bounds = {side: _mutable(bounds) for side, bounds in sides.items()}
        arrays = {
            side: _numbers(sides[side], mutable, -np.inf if side.endswith("lower") else np.inf)
            for side, mutable in self._mutable_bounds.items()
        }
        exempt = set(map(id, self._extra_variables if fixed_anywhere is None else fixed_anywhere))
        for column, variable in fixed:
            if id(variable) not in exempt:
                arrays["lower"][column], arrays["upper"][column] = _fixed_bounds(variable)
        parameters = self.parameters.items
        return Data(_numbers(parameters, _mutable(parameters), np.nan), **arrays)

    def reread(self, data: Data, changed: Sequence[Any]) -> Data:
        """`data` after a few parameters have changed: much quicker than `read`."""
        arrays = {"parameters": data.parameters.copy()}
        for parameter in changed:
            if (place := self.parameters.find(parameter)) is not None:
                arrays["parameters"][place] = parameter.value
        ids, known = set(map(id, changed)), dict[int, Any]()
        for side, (places, bounds) in self._mutable_bounds.items():
            arrays[side] = getattr(data, side).copy()
            for k, bound in zip(places.tolist(), bounds, strict=True):
                if id(bound) in ids or bound.is_expression_type():
                    arrays[side][k] = shared_value(bound, known)
        return replace(data, **arrays)

    def values(self) -> Floats:
        """The variables' values; NaN where there is none."""
        for auxiliary, meaning in self._auxiliaries:
            auxiliary.value = number_or_none(meaning)
        return np.array([variable.value for variable in self.variables.items], float)

    def load(self, x: Floats) -> None:
        """Give every variable that is not fixed its value in `x`."""
        for variable, number in zip(self.variables.items, x.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(number, skip_validation=True)


def refuse_kernel(model: Any) -> None:
    if isinstance(model, ICategorizedObject):
        raise InputError(
            "pyomo.kernel models are not supported; build the model with pyomo.environ"
        )


def _fixed_bounds(variable: Any) -> tuple[float, float]:
    at, (lower, upper) = variable.value, variable.bounds
    room = _ROUNDING * max(abs(at), 1)
    return (
        lower if lower is not None and at < lower - room else at,
        upper if upper is not None and at > upper + room else at,
    )


def _active_components(model: Any) -> tuple[Any, list[Any]]:
    refuse_kernel(model)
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
    for constraint in model.component_objects(Constraint, active=True):
        if is_half_of_a_complementarity(constraint):
            raise InputError(
                f"{constraint.parent_block().name} is a complementarity condition, which an NLP "
                "cannot hold; transform it with mpec.simple_nonlinear, or with "
                "mpec.simple_disjunction and gdp.bigm, and not with mpec.nl or mpec.standard_form"
            )
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise InputError(f"the model has several active objectives ({names}); keep one")
    constraints = list(model.component_data_objects(Constraint, active=True))
    return (objectives[0] if objectives else None), constraints


def _mutable(bounds: Sequence[Any]) -> _Mutable:
    places = [k for k, bound in enumerate(bounds) if bound.__class__ not in native_types]
    return _Mutable(np.array(places, np.intp), [bounds[k] for k in places])


def _numbers(items: Sequence[Any], mutable: _Mutable, missing: float) -> Floats:
    plain, known = list(items), dict[int, Any]()
    for k, item in zip(mutable.places.tolist(), mutable.items, strict=True):
        try:
            plain[k] = float(shared_value(item, known) if item.is_expression_type() else item())
        except (ArithmeticError, AttributeError, RecursionError, TypeError, ValueError):
            plain[k] = value(item, exception=False)
    numbers = np.array(plain, float)
    for k in np.flatnonzero(np.isnan(numbers)).tolist():
        if items[k] is not None:
            raise InputError(f"{items[k]} has no numeric value")
    return np.where(np.isnan(numbers), missing, numbers)


class IdIndex:
    """Looks up the index of a Pyomo object in a fixed list, in a sixth of a dict's memory."""

    def __init__(self, items: list[Any]) -> None:
        self.items, ids = items, _ids(items)
        order = np.argsort(ids, kind="stable")
        # With a last entry for whatever is not found.
        self._ids, self._places = np.r_[ids[order], np.iinfo(np.intp).max], np.r_[order, -1]

    def find(self, item: Any) -> int | None:
        at = self._ids.searchsorted(id(item))
        return int(self._places[at]) if self._ids[at] == id(item) else None

    def find_all(self, items: Iterable[Any]) -> Indices:
        """Each one's place, or -1."""
        ids = _ids(items)
        at = self._ids.searchsorted(ids)
        return np.where(self._ids[at] == ids, self._places[at], -1)


def _ids(items: Iterable[Any]) -> Indices:
    return np.fromiter(map(id, items), np.intp)
