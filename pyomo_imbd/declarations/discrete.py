"""Declare a variable's discrete values, and the limits on its operations over time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from pyomo.core import Var
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.var import VarData

from pyomo_imbd.declarations.roles import (
    OperationLimit,
    OperationLimits,
    Setting,
    applied_scale,
    declare,
    members,
    role_of,
)
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.model import refuse_kernel


def discrete(var: Any, values: Iterable[float], *, prior: float | None = None) -> None:
    """Restrict a variable, or each member of an indexed one, to a finite set of values.

    With a `prior`, the variable stays at the value nearest to it unless moving gains something.
    """
    refuse_kernel(var)
    if getattr(var, "ctype", None) is not Var or var.parent_block() is None:
        raise InputError("discrete() takes a Pyomo variable that is part of a model")
    try:
        ordered = tuple(sorted({float(value) for value in values}))
    except (TypeError, ValueError) as error:
        raise InputError(f"the values of {var.name} must be numbers") from error
    if not ordered or not all(map(math.isfinite, (*ordered, prior or 0.0))):
        raise InputError(f"{var.name} needs one or more values, all finite")
    for member in members(var):
        declare(member, Setting(ordered, prior, scale=applied_scale(member), bounded=True))


def in_order(periods: Any) -> list[Any]:
    """The members of an indexed component or a mapping, or the items of anything else."""
    refuse_kernel(periods)
    is_scalar = hasattr(periods, "is_indexed") and not periods.is_indexed()
    if is_scalar or not isinstance(periods, Iterable):
        raise InputError("limit_operations() takes a variable or a block for each period")
    items = periods.values() if isinstance(periods, Mapping | IndexedComponent) else periods
    if not (found := list(items)):
        raise InputError("limit_operations() needs one or more periods")
    return found


def declare_limit(
    variables: Sequence[Any],
    most: int | None,
    max_step: int | None,
    start: float | None,
    by_steps: bool,
) -> None:
    """It replaces an earlier limit on the same variables."""
    for variable in variables:
        owner = variable.parent_component() if isinstance(variable, VarData) else None
        if owner is None or owner.parent_block() is None:
            raise InputError("limit_operations() takes one variable of a model for each period")
        setting = role_of(variable, Setting)
        if setting.continuous if setting else not variable.is_integer():
            raise InputError(
                f"{variable.name} is continuous, so it has no operations to count; give it its "
                "values with imbd.discrete first"
            )
    if start is not None and not (isinstance(start, Real) and math.isfinite(start)):
        raise InputError(f"start must be a finite number, not {start!r}")
    caps = (math.inf if cap is None else cap for cap in (most, max_step))
    limit = OperationLimit(tuple(variables), next(caps), next(caps), start, bool(by_steps))
    owner = _common_block(variables)
    earlier = role_of(variables[0], OperationLimits, owner) or OperationLimits(())
    others = (e for e in earlier.items if [*map(id, e.variables)] != [*map(id, variables)])
    is_lifted = most is None and max_step is None
    declare(variables[0], OperationLimits((*others, *([] if is_lifted else [limit]))), owner)


def _common_block(variables: Sequence[Any]) -> Any:
    def blocks_above(component: Any) -> Iterator[Any]:
        while (component := component.parent_block()) is not None:
            yield component

    shared = set.intersection(*(set(map(id, blocks_above(each))) for each in variables))
    if not shared:
        raise InputError("limit_operations() takes variables of one model")
    return next(block for block in blocks_above(variables[0]) if id(block) in shared)
