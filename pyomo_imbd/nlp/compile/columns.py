"""Many expression nodes side by side, so that Python's built-ins do the looping."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, repeat
from operator import is_
from typing import Any, TypeVar

import numpy as np

from pyomo_imbd.nlp.arrays import Indices

# A node for each row or term. A column of one node may stand for that node in all of them.
Column = Sequence[Any]
Key = TypeVar("Key")


def partition(keys: Sequence[Key]) -> Iterator[tuple[Key, Indices]]:
    """Each distinct key, in the order in which they come, with the places where it stands."""
    codes = {key: code for code, key in enumerate(dict.fromkeys(keys))}
    coded = np.fromiter(map(codes.__getitem__, keys), np.intp, len(keys))
    places = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    return zip(codes, places, strict=True)


def picked(column: Any, places: Indices) -> Any:
    if len(column) == 1:
        return column
    if isinstance(column, np.ndarray):
        return column[places]
    return list(map(column.__getitem__, places.tolist()))


def condensed(column: Column) -> Column:
    """One node, if the column holds no other."""
    first = column[0]
    is_shared = first is column[-1] and all(map(is_, column, repeat(first)))
    return column[:1] if is_shared else column


class Register:
    """Numbers Pyomo objects in the order in which they are first met."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self._numbers: dict[int, int] = {}

    def _find_all(self, items: Sequence[Any]) -> Indices:
        return np.fromiter(map(self._numbers.get, map(id, items), repeat(-1)), np.intp, len(items))

    def number(self, items: Sequence[Any]) -> Indices:
        numbers = self._find_all(items)
        if (places := np.flatnonzero(numbers < 0)).size:
            unknown = picked(items, places)
            new = dict(zip(map(id, unknown), unknown, strict=True))
            self._numbers.update(zip(new, count(len(self.items))))
            self.items += new.values()
            numbers[places] = self._find_all(unknown)
        return numbers


class Directory:
    """The places of Pyomo objects in a list that is final, in a sixth of a dict's memory."""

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
