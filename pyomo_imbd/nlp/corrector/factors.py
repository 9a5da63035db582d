"""QDLDL's factors of a symmetric matrix, on a pattern that outlives one sub-problem.

Ordering and analysing a pattern costs as much as ten factorisations. A run's sub-problems differ
by a few variables and rows, so each is laid into the last one's pattern if it fits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse

from pyomo_imbd.nlp.arrays import Floats, Indices

Entries = tuple[Indices, Indices]

# An entry's key is its larger index, shifted by this, plus its smaller one.
_KEY_BITS = 31
# A pattern is not worth keeping for a matrix that has less than this share of its unknowns.
_LEAST_USE = 0.9


def keys_of(first: Indices, second: Indices) -> Indices:
    return (np.maximum(first, second, dtype=np.int64) << _KEY_BITS) | np.minimum(first, second)


def _found(ordered: Indices, wanted: Indices) -> Indices | None:
    places = np.searchsorted(ordered, wanted)
    return places if np.array_equal(ordered.take(places, mode="clip"), wanted) else None


class Pattern:
    """The upper triangle over some `unknowns`, which keep their numbers from problem to problem.

    `owner` is whoever factorised last.
    """

    def __init__(self, unknowns: Indices, keys: Indices) -> None:
        keys = np.sort(np.r_[keys, keys_of(unknowns, unknowns)])
        self.unknowns, self.keys = unknowns, keys[np.r_[True, keys[1:] != keys[:-1]]]
        places = np.zeros(unknowns[-1] + 1, np.int32)
        places[unknowns] = np.arange(len(unknowns))
        rows = places[self.keys & ((1 << _KEY_BITS) - 1)]
        starts = np.r_[np.searchsorted(self.keys, unknowns << _KEY_BITS), len(self.keys)]
        shape = len(unknowns), len(unknowns)
        self._matrix = sparse.csc_matrix((np.zeros(len(rows)), rows, starts), shape)
        self.diagonal = starts[1:] - 1
        self.owner: object = None
        self._last_slots: Indices = np.zeros(0, np.intp)
        self._solver: qdldl.Solver | None = None

    def places(self, unknowns: Indices, keys: Indices) -> tuple[Indices, Indices] | None:
        """Where these stand in the pattern, if all do."""
        if len(unknowns) < _LEAST_USE * len(self.unknowns):
            return None
        # A search poses the same matrix many times over.
        is_same = np.array_equal(self.keys.take(self._last_slots), keys)
        places = _found(self.unknowns, unknowns)
        slots = self._last_slots if is_same else _found(self.keys, keys)
        if places is None or slots is None:
            return None
        self._last_slots = slots
        return places, slots

    def factorise(self, numbers: Floats) -> Floats | None:
        """The pivots, unless one is zero."""
        self._matrix.data = numbers
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            return None
        return self._solver.factors()[1]

    def solve(self, right: Floats) -> Floats:
        assert self._solver is not None
        return self._solver.solve(right)


class Patterns:
    """Keeps one model's last pattern."""

    def __init__(self) -> None:
        self._last: Pattern | None = None

    def fitting(
        self, unknowns: Indices, keys: Indices, likely: Callable[[], Entries]
    ) -> tuple[Pattern, Indices, Indices]:
        """A pattern, and the places of the unknowns and keys in it.

        A new one has room too for the `likely` entries, as far as they are between its unknowns.
        """
        places = self._last.places(unknowns, keys) if self._last else None
        if self._last is None or places is None:
            self._last = None  # so that two are never in memory
            first, second = likely()
            is_unknown = np.zeros(np.r_[unknowns, first, second].max() + 1, bool)
            is_unknown[unknowns] = True
            among = is_unknown[first] & is_unknown[second]
            self._last = Pattern(unknowns, np.r_[keys, keys_of(first[among], second[among])])
            places = np.arange(len(unknowns)), np.searchsorted(self._last.keys, keys)
        return self._last, places[0], places[1]

    def forget(self) -> None:
        self._last = None
