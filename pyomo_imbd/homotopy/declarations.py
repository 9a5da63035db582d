"""What makes a Pyomo model one for the homotopy: discrete settings, and the two factors."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from pyomo.core import Param, Var

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.model import refuse_kernel
from pyomo_imbd.subproblems.factors import FACTOR_DOC, is_factor
from pyomo_imbd.subproblems.roles import Setting, applied_scale, declare, members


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


def add_factors(block: Any) -> Any:
    """Give the block's model its `nu1` and `nu2` unless it has them, and return that model."""
    model = block.model()
    model = block if model is None else model
    nu1 = model.component("nu1")
    if nu1 is not None:
        if not is_factor(nu1):
            raise InputError(
                f"{model.name} has a nu1 of its own, and the OPF needs that name for its "
                "homotopy factor; rename yours"
            )
        nu1.doc = FACTOR_DOC
    for name in ("nu1", "nu2"):
        if model.component(name) is None:
            model.add_component(name, Param(initialize=0.0, mutable=True, doc=FACTOR_DOC))
    return model
