"""Members of a `Constraint` or an `Expression` that get their expression when it is first read.

They then turn into Pyomo's own class, as they do when they are set, cloned or pickled. Like
`pyomo_private`, this depends on private names of Pyomo's: the slots of a component's members.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from pyomo.core import Constraint, Expression
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData


class Writer(Protocol):
    """It gives a member's expression by its position, and is told what each member was given."""

    of_member: Callable[[int], Any]
    written: list[tuple[Any, Any]]


Source = tuple[Any, int]  # a `Writer`, and the member's position there
_REPLACED = object()


def _deferring(plain: type, slot: str) -> Any:
    """A subclass that keeps a `Source` in the slot of the expression."""
    stored = getattr(plain, slot)

    def read(member: Any) -> Any:
        (writer, position), member.__class__ = stored.__get__(member), plain
        member.set_value(writer.of_member(position))
        writer.written.append((member, held := stored.__get__(member)))
        return held

    def replace(member: Any, expression: Any) -> None:
        if source := _held(stored, member):  # A clone's member holds nothing at first.
            source[0].written.append((member, _REPLACED))
        member.__class__ = plain
        stored.__set__(member, expression)

    def reduce(member: Any, protocol: int) -> Any:
        read(member)
        return member.__reduce_ex__(protocol)

    names = {"__slots__": (), slot: property(read, replace), "__reduce_ex__": reduce}
    return type(plain)(f"Deferred{plain.__name__}", (plain,), names)


def _held(stored: Any, member: Any) -> Any:
    try:
        return stored.__get__(member)
    except AttributeError:
        return None


DeferredConstraint = _deferring(ConstraintData, "_expr")
DeferredExpression = _deferring(ExpressionData, "_arg")
_SLOTS = {ConstraintData: ConstraintData._expr, ExpressionData: ExpressionData._arg}
_SLOTS |= {DeferredConstraint: ConstraintData._expr, DeferredExpression: ExpressionData._arg}


def deferred_constraint(index: Any, sources: Sequence[Source]) -> Any:
    component = _filled(Constraint(index), DeferredConstraint, sources)
    for member in component._data.values():
        member._active = True
    return component


def deferred_expression(index: Any, sources: Sequence[Source]) -> Any:
    return _filled(Expression(index, initialize={}), DeferredExpression, sources)


def _filled(component: Any, kind: Any, sources: Sequence[Source]) -> Any:
    component.construct()
    owner, members, store = weakref.ref(component), component._data, _SLOTS[kind].__set__
    for key, source in zip(component.index_set(), sources, strict=True):
        member = members[key] = object.__new__(kind)
        member._component, member._index = owner, key
        store(member, source)
    return component


def sources_of(members: Sequence[Any]) -> list[Source]:
    """Of deferred members."""
    return [_SLOTS[type(member)].__get__(member) for member in members]


def still_hold(written: Iterable[tuple[Any, Any]]) -> bool:
    """Whether each of a `Writer`'s members still has the expression that it was given."""
    return all(_SLOTS[type(member)].__get__(member) is held for member, held in written)
