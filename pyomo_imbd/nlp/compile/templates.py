"""Constraints and expressions that share one rule, and are written out only when they are read.

The rule is called once for each kind of member, with arguments that stand for those of all members
of that kind. The compiler works on the expression that this gives, so it visits each operation
once and not once a row. Whoever else reads a member has the same rule called for that member.

Pyomo's own templates cover neither named expressions nor rules that branch on their data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from operator import is_
from typing import Any, TypeVar

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable

from pyomo_imbd.common.deferred import Source
from pyomo_imbd.nlp.arrays import Indices

Key = TypeVar("Key")
_NUMBERS = frozenset((float, int, bool, np.float64))


class Each(NumericValue):
    """In a template, an argument that differs from member to member. Its `items` have one type."""

    __slots__ = ("items",)

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = items

    def is_potentially_variable(self) -> bool:
        return False


class EachVariable(Each):
    """A class of its own, since Pyomo chooses its operators by class."""

    __slots__ = ()

    def is_potentially_variable(self) -> bool:
        return True


class Template:
    """One of a rule's results, for members of one kind. A constraint's is `lower`, `body`, `upper`.

    `written` pairs each member that is no longer deferred with the expression that it was given.
    """

    def __init__(self, result: Any, of_member: Callable[[int], Any]) -> None:
        self.of_member, self.written = of_member, list[tuple[Any, Any]]()
        self.lower, self.body, self.upper = None, result, None
        if isinstance(result, tuple) or (
            type(result) not in _NUMBERS and not result.is_numeric_type()
        ):
            self.lower, self.body, self.upper = ConstraintData(result).to_bounded_expression()

    def bounds(self, position: int) -> list[Any]:
        return [b.items[position] if isinstance(b, Each) else b for b in (self.lower, self.upper)]


def templated(
    rule: Callable[..., Sequence[Any]], arguments: Sequence[tuple[Any, ...]], results: int
) -> list[list[Source]]:
    """For each of the rule's `results`, what `deferred` needs to make a member of each tuple.

    An argument is a number, a Pyomo object, None, or a tuple of those. The rule may ask whether
    one is None, or the number 0 or 1, and must do nothing else with it but arithmetic. A
    constraint's bounds must be arguments or numbers.
    """
    sources: list[list[Any]] = [[None] * len(arguments) for _ in range(results)]
    if not arguments:
        return sources
    for _, places in partition(list(zip([None] * len(arguments), *_kinds(arguments), strict=True))):
        members = [arguments[k] for k in places.tolist()]
        written = _Written(rule, members)
        for number, result in enumerate(rule(*_merged(members))):
            template, found = Template(result, written.part(number)), sources[number]
            for position, place in enumerate(places.tolist()):
                found[place] = template, position
    return sources


class _Written:
    """The rule's results for single members, each worked out once."""

    def __init__(self, rule: Callable[..., Sequence[Any]], members: Sequence[Any]) -> None:
        self._rule, self._members = rule, members
        self._results: dict[int, Sequence[Any]] = {}

    def part(self, number: int) -> Callable[[int], Any]:
        def of_member(position: int) -> Any:
            if position not in self._results:
                self._results[position] = self._rule(*self._members[position])
            return self._results[position][number]

        return of_member


def _kinds(column: Sequence[Any]) -> Iterator[list[Any]]:
    """For each argument that is not of one kind throughout, what a rule may ask about it."""
    if isinstance(column[0], tuple):
        for inner in zip(*column, strict=True):
            yield from _kinds(inner)
    elif len(types := set(map(type, column))) > 1 or types <= _NUMBERS:
        kinds = [c if type(c) in _NUMBERS and c in (0, 1) else type(c) for c in column]
        if kinds.count(kinds[0]) < len(kinds):
            yield kinds


def _merged(column: Sequence[Any]) -> Any:
    """One argument that stands for all in the column."""
    first = column[0]
    if isinstance(first, tuple):
        return tuple.__new__(type(first), map(_merged, zip(*column, strict=True)))
    if is_potentially_variable(first):
        return EachVariable(column)
    is_same = (type(first) in _NUMBERS and first in (0, 1)) or all(map(is_, column, repeat(first)))
    return first if is_same else Each(column)


def partition(keys: Sequence[Key]) -> Iterator[tuple[Key, Indices]]:
    """Each distinct key, in the order in which they come, with the places where it stands."""
    codes = {key: code for code, key in enumerate(dict.fromkeys(keys))}
    coded = np.fromiter(map(codes.__getitem__, keys), np.intp, len(keys))
    places = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    return zip(codes, places, strict=True)
