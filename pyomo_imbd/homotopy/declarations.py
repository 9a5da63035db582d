"""What a model tells the controller about its components.

Declarations are kept in a suffix on a sub-block named `homotopy`, so they clone and pickle with
the model and mean nothing to other solvers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pyomo.core import Block, Param, Suffix, Var

from pyomo_imbd.errors import InputError


@dataclass(frozen=True)
class Setting:
    """A variable takes one of `values`, or if `continuous` anything between their ends."""

    values: tuple[float, ...]
    prior: float | None = None
    continuous: bool = False


@dataclass(frozen=True)
class Penalty:
    """An expression that is added to the scaled objective while `nu1` is above 0."""


@dataclass(frozen=True)
class Scaffold:
    """Variables that have no effect at `nu1` = 0, and are dropped there."""


@dataclass(frozen=True)
class Lazy:
    """Inequalities that are left out until they come within `margin` of a bound."""

    margin: float


@dataclass(frozen=True)
class Fence:
    """Bounds of `factor * (limits[i] + extra[i])` either way on each variable `i`.

    They stand in for the lazy `constraints[i]` at no cost, so that it is never badly broken
    when it is found. A fence that the solution touches is taken down.
    """

    constraints: Any
    limits: Any
    factor: float
    extra: Mapping[Any, float]


@dataclass(frozen=True)
class Watched:
    """Variables whose bounds the sensitivity rounding checks."""


@dataclass(frozen=True)
class Rigid:
    """Constraints that define a quantity, and are never traded against the others."""


Role = TypeVar("Role")


def discrete(var: Any, values: Iterable[float], *, prior: float | None = None) -> None:
    """Restrict a variable, or each member of an indexed one, to a finite set of values.

    With a `prior`, the variable stays at the value nearest to it unless moving gains something.
    """
    if getattr(var, "ctype", None) is not Var or var.parent_block() is None:
        raise InputError("discrete() takes a Pyomo variable that is part of a model")
    try:
        ordered = tuple(sorted({float(value) for value in values}))
    except (TypeError, ValueError) as error:
        raise InputError(f"the values of {var.name} must be numbers") from error
    if not ordered or not all(map(math.isfinite, (*ordered, prior or 0.0))):
        raise InputError(f"{var.name} needs one or more values, all finite")
    for member in members(var):
        declare(member, Setting(ordered, prior))


def declare(component: Any, role: object) -> None:
    owner = component.parent_block()
    block = owner if owner.local_name == "homotopy" else homotopy_block(owner)
    block.roles.set_value(component, role, expand=False)


def declared(model: Any, kind: type[Role], anywhere: bool = False) -> Iterator[tuple[Any, Role]]:
    """The components with a role of this kind: on the active blocks, or `anywhere` in its tree."""
    while anywhere and model.parent_block() is not None:
        model = model.parent_block()
    for suffix in model.component_objects(Suffix, active=None if anywhere else True):
        if suffix.local_name == "roles":
            for component, role in suffix.items():
                if isinstance(role, kind) and component.parent_block() is not None:
                    yield component, role


def members(component: Any) -> Iterable[Any]:
    return component.values() if component.is_indexed() else (component,)


def homotopy_block(owner: Any) -> Any:
    if owner.component("homotopy") is None:
        owner.homotopy = Block(concrete=True)
    if owner.homotopy.component("roles") is None:
        owner.homotopy.roles = Suffix(direction=Suffix.LOCAL, datatype=None)
    return owner.homotopy


def add_factors(block: Any) -> Any:
    """Give the block's model its `nu1` and `nu2` unless it has them, and return that model."""
    model = block.model()
    model = block if model is None else model
    for stage in (1, 2):
        if model.component(f"nu{stage}") is None:
            model.add_component(f"nu{stage}", Param(initialize=0.0, mutable=True))
    return model


def factors(model: Any, stage: int) -> list[Any]:
    """The mutable parameters named `nu1`, or `nu2`, on the model and its blocks."""
    blocks = [model.model(), *model.block_data_objects(active=True)]
    found = (block.component(f"nu{stage}") for block in blocks if block is not None)
    usable = (p for p in found if p is not None and p.ctype is Param and p.mutable)
    return list({id(p): p for p in usable if not p.is_indexed()}.values())
