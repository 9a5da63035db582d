"""The KKT system of a Newton step, solved by QDLDL's LDL factorisation.

Ordering and analysing a sparsity pattern costs as much as ten factorisations. A run's sub-problems
differ by a few variables and rows, so each reuses the last one's pattern if it fits in it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import qdldl
from scipy import sparse

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.nlp.reduced import ReducedProblem

# The relative residual at which refinement ends: Newton's method needs no more.
REFINED, MOST_REFINEMENTS = 1e-4, 12
SHORT_ROW = 8  # entries: eliminating such a row first is what the ordering would do anyway
Entries = tuple[Indices, Indices]
# An entry's key is its larger index, shifted by this, plus its smaller one.
_KEY_BITS = 31
# A pattern with unknowns to spare is ordered anew once they have cost about as much as that does:
# in factorisations, times the share that is spare. A spare unknown costs a third of a used one.
_MOST_WASTE, _LEAST_WASTE = 30.0, 0.1
_PATTERNS: WeakKeyDictionary[CompiledModel, PatternCache] = WeakKeyDictionary()


class Numbering(NamedTuple):
    """The numbers that a system's variables and then its rows have in every sub-problem of a model.

    `likely` gives the entries that later sub-problems may add, for which a pattern leaves room.
    """

    numbers: Indices
    likely: Callable[[], Entries]
    patterns: PatternCache


class KktSystem:
    """The matrix [[H + diag(a), J.T], [J, -diag(b)]], with H's lower triangle given.

    QDLDL does not pivot, which is why it is quick; small positive `a` and `b` keep it stable.
    A short row among the `inequalities` is eliminated beforehand, by adding  J.T J / b  to H. The
    pattern is then the same whichever of those rows a sub-problem holds.
    """

    def __init__(
        self, hessian: Entries, jacobian: Entries, inequalities: Mask, numbering: Numbering
    ) -> None:
        (rows, columns), numbers = jacobian, numbering.numbers
        size, count = len(numbers), len(numbers) - len(inequalities)
        lengths = np.bincount(rows, minlength=len(inequalities))
        is_short = inequalities & (lengths <= SHORT_ROW)
        self._short, self._long = np.flatnonzero(is_short[rows]), np.flatnonzero(~is_short[rows])
        self._short_rows, short_columns = rows[self._short], columns[self._short]
        self._pairs = _pairs_within_rows(self._short_rows)
        self._count, self._eliminated = count, count + np.flatnonzero(is_short)
        self._kept = np.flatnonzero(np.r_[np.ones(count, bool), ~is_short])

        first = np.r_[hessian[0], count + rows[self._long], short_columns[self._pairs[0]]]
        second = np.r_[hessian[1], columns[self._long], short_columns[self._pairs[1]]]
        order = np.argsort(numbers[self._kept], kind="stable")
        self._kept = self._kept[order]
        self._pattern, self._places, self._slots = numbering.patterns.fitting(
            numbers[self._kept], _keys_of(numbers[first], numbers[second]), numbering.likely
        )
        # From the system's unknowns to the pattern's: an eliminated row goes to its variables.
        place_of = np.zeros(size, np.intp)
        place_of[self._kept] = self._places
        into = (
            np.r_[self._places, place_of[short_columns]],
            np.r_[self._kept, count + self._short_rows],
        )
        shape = len(self._pattern.unknowns), size
        self._condensing = sparse.coo_matrix((np.ones(len(into[0])), into), shape)
        self._expanding = self._condensing.T
        self._expanding.data = self._condensing.data

        entries = np.r_[hessian[0], count + rows], np.r_[hessian[1], columns]
        self._lower = sparse.coo_matrix((np.zeros(len(entries[0])), entries), (size, size))
        self._upper = self._lower.T
        self._on_diagonal = np.flatnonzero(hessian[0] == hessian[1])
        self._diagonal_rows, self._size = hessian[0][self._on_diagonal], size
        self._token = object()

    def diagonal_of(self, hessian: Floats) -> Floats:
        """With a zero for each row."""
        sums = np.bincount(self._diagonal_rows, hessian.take(self._on_diagonal), self._size)
        return sums.astype(float, copy=False)

    def factorise(self, hessian: Floats, jacobian: Floats, a: Floats, b: Floats) -> bool:
        """Whether the matrix has the inertia of a minimum."""
        self._lower.data = self._upper.data = np.concatenate([hessian, jacobian])
        self._diagonal, pattern = np.concatenate([a, -b]), self._pattern
        short, (one, other) = jacobian[self._short], self._pairs
        over_b = self._condensing.data[len(self._kept) :] = short / b[self._short_rows]
        terms = np.concatenate([hessian, jacobian.take(self._long), over_b[one] * short[other]])
        self._numbers = np.bincount(self._slots, terms, len(pattern.keys)).astype(float, copy=False)
        del terms  # the peak of memory comes next
        diagonal = np.ones(len(pattern.unknowns))  # for the unknowns that this system lacks
        diagonal[self._places] = self._diagonal[self._kept]
        self._numbers[pattern.diagonal] += diagonal
        pattern.owner, pivots = self._token, pattern.factorise(self._numbers)
        if pivots is None:
            return False
        negative = len(self._kept) - self._count
        return bool((pivots < 0).sum() == negative == len(pivots) - (pivots > 0).sum())

    def estimate(self, right: Floats) -> Floats:
        """Solve with the factors alone."""
        pattern, eliminated = self._pattern, self._eliminated
        if pattern.owner is not self._token:
            pattern.owner = self._token
            pattern.factorise(self._numbers)
        solution: Floats = self._expanding @ pattern.solve(self._condensing @ right)
        solution[eliminated] += right[eliminated] / self._diagonal[eliminated]
        return solution

    def solve(self, right: Floats, surplus: Floats) -> Floats:
        """Solve with `surplus` taken off the diagonal, by conjugate residuals on the factors."""
        upper, lower = self._upper, self._lower
        of_hessian = self.diagonal_of(lower.data)
        rest = self._diagonal - surplus - of_hessian  # which both triangles hold
        scale = 1 / np.sqrt(np.maximum(abs(self._diagonal + of_hessian), 1.0))
        solution, left = np.zeros(len(right)), scale * right
        enough = max(REFINED * np.linalg.norm(left), 1e-13)
        earlier: list[tuple[Floats, Floats]] = []
        while len(earlier) < MOST_REFINEMENTS and np.linalg.norm(left) > enough:
            step = self.estimate(left / scale)
            effect = scale * (upper @ step + lower @ step + rest * step)
            for old_step, old_effect in earlier:
                overlap = effect @ old_effect
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            size = np.linalg.norm(effect)
            if not size > 0:
                break
            earlier.append((step / size, effect / size))
            share = left @ effect / size**2
            solution, left = solution + share * step, left - share * effect
        return solution


def _pairs_within_rows(rows: Indices) -> Entries:
    """Each pair of entries that lie in one row, once, and each entry with itself."""
    order = np.argsort(rows, kind="stable")
    ordered, ones, others = rows[order], [order], [order]
    for apart in range(1, SHORT_ROW):
        places = np.flatnonzero(ordered[apart:] == ordered[:-apart])
        ones.append(order[places + apart])
        others.append(order[places])
    return np.concatenate(ones), np.concatenate(others)


def _keys_of(first: Indices, second: Indices) -> Indices:
    return (np.maximum(first, second, dtype=np.int64) << _KEY_BITS) | np.minimum(first, second)


def _found(ordered: Indices, wanted: Indices) -> Indices | None:
    places = np.searchsorted(ordered, wanted)
    return places if np.array_equal(ordered.take(places, mode="clip"), wanted) else None


class LdlPattern:
    """The upper triangle over some `unknowns`, which keep their numbers from problem to problem.

    It holds one set of factors: those of `owner`, the system that factorised last.
    """

    def __init__(self, unknowns: Indices, keys: Indices) -> None:
        keys = np.sort(np.r_[keys, _keys_of(unknowns, unknowns)])
        self.unknowns, self.keys = unknowns, keys[np.r_[True, keys[1:] != keys[:-1]]]
        places = np.zeros(unknowns[-1] + 1, np.int32)
        places[unknowns] = np.arange(len(unknowns))
        rows = places[self.keys & ((1 << _KEY_BITS) - 1)]
        starts = np.r_[np.searchsorted(self.keys, unknowns << _KEY_BITS), len(self.keys)]
        shape = len(unknowns), len(unknowns)
        self._matrix = sparse.csc_matrix((np.zeros(len(rows)), rows, starts), shape)
        self.diagonal = starts[1:] - 1
        self.owner: object = None
        self._spare = self._waste = 0.0
        self._last_slots: Indices = np.zeros(0, np.intp)
        self._solver: qdldl.Solver | None = None

    def places(self, unknowns: Indices, keys: Indices) -> tuple[Indices, Indices] | None:
        """Where these stand in the pattern, if all do."""
        self._spare = 1 - len(unknowns) / len(self.unknowns)
        if self._spare > _LEAST_WASTE and self._waste > _MOST_WASTE:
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
        self._matrix.data, self._waste = numbers, self._waste + self._spare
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


class PatternCache:
    """Keeps one model's last pattern."""

    def __init__(self) -> None:
        self._last: LdlPattern | None = None

    def fitting(
        self, unknowns: Indices, keys: Indices, likely: Callable[[], Entries]
    ) -> tuple[LdlPattern, Indices, Indices]:
        """A pattern, and the places of the unknowns and keys in it.

        A new one has room too for the `likely` entries, as far as they are between its unknowns.
        """
        places = self._last.places(unknowns, keys) if self._last else None
        if self._last is None or places is None:
            wider, entries = self._with_the_last(unknowns, keys)
            self._last = None  # so that two are never in memory
            first, second = likely()
            is_unknown = np.zeros(np.r_[wider, first, second].max() + 1, bool)
            is_unknown[wider] = True
            among = is_unknown[first] & is_unknown[second]
            self._last = LdlPattern(wider, np.r_[entries, _keys_of(first[among], second[among])])
            places = np.searchsorted(wider, unknowns), np.searchsorted(self._last.keys, keys)
        return self._last, places[0], places[1]

    def _with_the_last(self, unknowns: Indices, keys: Indices) -> Entries:
        """Joined with the last pattern's if few would be spare, as a search goes back and forth."""
        if self._last is not None:
            both = np.union1d(unknowns, self._last.unknowns)
            if 1 - len(unknowns) / len(both) <= _LEAST_WASTE:
                return both, np.r_[keys, self._last.keys]
        return unknowns, keys

    def forget(self) -> None:
        self._last = None


def pattern_cache(model: CompiledModel) -> PatternCache:
    return _PATTERNS.setdefault(model, PatternCache())


def numbering_of(reduced: ReducedProblem) -> Numbering:
    """The model's variables come first, then its rows, and then the variables of elastic rows."""
    problem = reduced.problem
    rows, columns = problem.model.structure.shape
    added = columns + rows + np.arange(len(reduced.lower) - len(reduced.columns))
    numbers = np.r_[reduced.columns, added, columns + reduced.rows]
    return Numbering(numbers, partial(_likely_entries, problem), pattern_cache(problem.model))


def _likely_entries(problem: Subproblem) -> Entries:
    """The whole Hessian, and what any short inequality would add to it."""
    jacobian, hessian = problem.model.structure.jacobian, problem.model.structure.hessian
    is_short = np.bincount(jacobian.rows, minlength=len(problem.kept)) <= SHORT_ROW
    lower, upper = problem.data.row_lower, problem.data.row_upper
    entries = (is_short & (lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))[
        jacobian.rows
    ]
    ones, others = _pairs_within_rows(jacobian.rows[entries])
    columns = jacobian.columns[entries]
    return np.r_[hessian.rows, columns[ones]], np.r_[hessian.columns, columns[others]]
