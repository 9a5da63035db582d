"""The roles that a model's components may have, and where they are kept.

They are in a suffix on a sub-block named `homotopy`, so they clone and pickle with the model and
mean nothing to other solvers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

from pyomo.core import Block, Suffix

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.model import refuse_kernel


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
class ForOtherSolvers:
    """An expression that brings a `Penalty` into the model's own objective. We read it as 0."""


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
    when it is found. One that the solution touches is removed.
    """

    constraints: Any
    limits: Any
    factor: float
    extra: Mapping[Any, float]


@dataclass(frozen=True)
class RoundingChecked:
    """Variables whose bounds the search checks in its quick try of the sensitivity rounding."""


@dataclass(frozen=True)
class NeverElastic:
    """Constraints that define a quantity, and are never traded against the others."""


@dataclass(frozen=True)
class Connectivity:
    """The members of an indexed binary variable are the edges of a graph, present where they are 1.

    `ends[index]` are an edge's two nodes. No solution may disconnect nodes that the edges can join.
    """

    ends: Mapping[Any, tuple[int, int]]


@dataclass(frozen=True, eq=False)
class OperationLimit:
    """One device's `variables` in time order, which begin at `start` or else at the first's prior.

    An operation is one step between positions if `by_steps`, and otherwise any change.
    """

    variables: tuple[Any, ...]
    most: float
    max_step: float
    start: float | None
    by_steps: bool

    def allows(self, positions: Iterable[int]) -> bool:
        steps = [abs(after - before) for before, after in pairwise(positions)]
        operations = sum(steps) if self.by_steps else sum(map(bool, steps))
        return operations <= self.most and max(steps, default=0) <= self.max_step


@dataclass(frozen=True)
class OperationLimits:
    """Those that begin at one variable, as a scenario tree's do."""

    items: tuple[OperationLimit, ...]


Role = TypeVar("Role")
# A variable has one entry in a suffix, and may have both settings and a limit.
_SUFFIXES: dict[type, str] = {OperationLimits: "operation_limits"}


def declare(component: Any, role: object, owner: Any = None) -> None:
    """The role holds where `owner` is solved, which by default is the component's own block."""
    owner = component.parent_block() if owner is None else owner
    block = owner if owner.local_name == "homotopy" else homotopy_block(owner)
    if block.component(name := _SUFFIXES.get(type(role), "roles")) is None:
        block.add_component(name, Suffix(direction=Suffix.LOCAL, datatype=None))
    block.component(name).set_value(component, role, expand=False)


def role_of(component: Any, kind: type[Role], owner: Any = None) -> Role | None:
    owner = component.parent_block() if owner is None else owner
    block = owner if owner.local_name == "homotopy" else owner.component("homotopy")
    suffix = None if block is None else block.component(_SUFFIXES.get(kind, "roles"))
    role = None if suffix is None else suffix.get(component)
    return role if isinstance(role, kind) else None


def declared(model: Any, kind: type[Role], anywhere: bool = False) -> Iterator[tuple[Any, Role]]:
    """The components with a role of this kind: on the active blocks, or `anywhere` in its tree."""
    refuse_kernel(model)
    while anywhere and model.parent_block() is not None:
        model = model.parent_block()
    for suffix in model.component_objects(Suffix, active=None if anywhere else True):
        if suffix.local_name == _SUFFIXES.get(kind, "roles"):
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
