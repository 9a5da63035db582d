"""What a model tells the controller about its components.

Declarations are kept in a suffix on a sub-block named `homotopy`, so they clone and pickle with
the model and mean nothing to other solvers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pyomo.core import Block, Param, Suffix, Var

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.model import refuse_kernel

# The `doc` of the factors that we add. Unlike their names, it tells them from a user's own.
_FACTOR = "A factor of the homotopy, which is 0 in the real problem"


@dataclass(frozen=True)
class Setting:
    """A variable takes one of `values`, or if `continuous` anything between their ends.

    The numbers are in units of the variable as `core.scale_model` had multiplied it by `scale`.
    A grid's device may be fixed anywhere, but a `bounded` variable only within its bounds.
    """

    values: tuple[float, ...]
    prior: float | None = None
    continuous: bool = False
    scale: float = 1.0
    bounded: bool = False

    def of(self, variable: Any) -> Setting:
        """In the units that the variable has now."""
        scale = applied_scale(variable)
        if scale == self.scale:
            return self
        ratio = scale / self.scale
        values = tuple(sorted(ratio * value for value in self.values))
        prior = None if self.prior is None else ratio * self.prior
        return replace(self, values=values, prior=prior, scale=scale)


@dataclass(frozen=True)
class Penalty:
    """An expression that is added to the scaled objective while `nu1` is above 0."""


@dataclass(frozen=True)
class Stage1Only:
    """Variables that have no effect at `nu1` = 0, and are dropped there."""


@dataclass(frozen=True)
class Lazy:
    """Inequalities that are left out until they come within `margin` of a bound."""

    margin: float


@dataclass(frozen=True)
class ProxyBound:
    """Bounds of `factor * (limits[i] + extra[i])` either way on each variable `i`.

    They stand in for the lazy `constraints[i]` at no cost, so that it is never badly broken
    when it is found. A fence that the solution touches is taken down.
    """

    constraints: Any
    limits: Any
    factor: float
    extra: Mapping[Any, float]


@dataclass(frozen=True)
class RoundingChecked:
    """Variables whose bounds the sensitivity rounding checks."""


@dataclass(frozen=True)
class NeverElastic:
    """Constraints that define a quantity, and are never traded against the others."""


Role = TypeVar("Role")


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


def declare(component: Any, role: object) -> None:
    owner = component.parent_block()
    block = owner if owner.local_name == "homotopy" else homotopy_block(owner)
    block.roles.set_value(component, role, expand=False)


def declared(model: Any, kind: type[Role], anywhere: bool = False) -> Iterator[tuple[Any, Role]]:
    """The components with a role of this kind: on the active blocks, or `anywhere` in its tree."""
    refuse_kernel(model)
    while anywhere and model.parent_block() is not None:
        model = model.parent_block()
    for suffix in model.component_objects(Suffix, active=None if anywhere else True):
        if suffix.local_name == "roles":
            for component, role in suffix.items():
                if isinstance(role, kind) and component.parent_block() is not None:
                    if isinstance(role, ProxyBound) and is_rescaled(component):
                        continue  # its widths are in the old units, and it only saves time
                    yield component, role


def devices(model: Any) -> list[Any]:
    """The settings that may be fixed outside their bounds, as a case file may have them."""
    return [variable for variable, role in declared(model, Setting, True) if not role.bounded]


def is_rescaled(component: Any) -> bool:
    """Whether `core.scale_model` has been applied to the component or to a block above it."""
    return any(True for _ in _applied_scalings(component))


def applied_scale(variable: Any) -> float:
    """What `core.scale_model` has multiplied a variable by."""
    scales = [scaling.get(variable, 1.0) for scaling in _applied_scalings(variable)]
    if len(scales) == 1 and variable.local_name.startswith("scaled_scaled_"):
        raise InputError(
            f"the settings of {variable.name} are lost, as core.scale_model keeps only its last "
            "factors; scale the model once"
        )
    return float(math.prod(scales))


def _applied_scalings(component: Any) -> Iterator[Any]:
    while component is not None:
        if (scaling := getattr(component, "component_scaling_factor_map", None)) is not None:
            yield scaling
        component = component.parent_block()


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
    nu1 = model.component("nu1")
    if nu1 is not None:
        if not _is_factor(nu1):
            raise InputError(
                f"{model.name} has a nu1 of its own, and the OPF needs that name for its "
                "homotopy factor; rename yours"
            )
        nu1.doc = _FACTOR
    for name in ("nu1", "nu2"):
        if model.component(name) is None:
            model.add_component(name, Param(initialize=0.0, mutable=True, doc=_FACTOR))
    return model


def factors(model: Any, stage: int) -> list[Any]:
    """The homotopy's `nu1`, or `nu2`, on the model and its blocks.

    A mutable parameter of that name is one if `add_factors` made it, or if it is 0, where the
    homotopy ends. Any other means something else to the user.
    """
    refuse_kernel(model)
    blocks = [model, *model.block_data_objects(active=True)]
    while (parent := blocks[0].parent_block()) is not None:
        blocks.insert(0, parent)
    found = (block.component(f"nu{stage}") for block in blocks)
    return list({id(p): p for p in found if p is not None and _is_factor(p)}.values())


def _is_factor(component: Any) -> bool:
    if component.ctype is not Param or not component.mutable or component.is_indexed():
        return False
    is_zero = component.is_constructed() and component(exception=False) == 0
    return bool(is_zero or component.doc == _FACTOR)
