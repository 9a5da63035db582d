"""The linear system of a Newton step."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.corrector import tuning
from pyomo_imbd.nlp.corrector.factors import Entries, Patterns, keys_of


class Numbering(NamedTuple):
    """The numbers that a system's variables and then its rows have in every sub-problem of a model.

    Later sub-problems are `likely` to have entries between these pairs of them.
    """

    numbers: Indices
    likely: Callable[[], Entries]
    patterns: Patterns


class SaddleSystem:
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
        is_short = inequalities & (lengths <= tuning.SHORT_ROW)
        self._short, self._long = np.flatnonzero(is_short[rows]), np.flatnonzero(~is_short[rows])
        self._short_rows, self._short_columns = rows[self._short], columns[self._short]
        self._pairs = pairs_within_rows(self._short_rows)
        self._count, self._eliminated = count, count + np.flatnonzero(is_short)
        self._kept = np.flatnonzero(np.r_[np.ones(count, bool), ~is_short])

        first = np.r_[hessian[0], count + rows[self._long], self._short_columns[self._pairs[0]]]
        second = np.r_[hessian[1], columns[self._long], self._short_columns[self._pairs[1]]]
        order = np.argsort(numbers[self._kept], kind="stable")
        self._kept = self._kept[order]
        self._pattern, self._places, self._slots = numbering.patterns.fitting(
            numbers[self._kept], keys_of(numbers[first], numbers[second]), numbering.likely
        )
        # Where each unknown is in the pattern. An eliminated row points anywhere.
        self._place_of = np.zeros(size, np.intp)
        self._place_of[self._kept] = self._places

        entries = np.r_[hessian[0], count + rows], np.r_[hessian[1], columns]
        self._lower = sparse.coo_matrix((np.zeros(len(entries[0])), entries), (size, size))
        self._upper = self._lower.T
        self._on_diagonal = np.flatnonzero(hessian[0] == hessian[1])
        self._token = object()

    def factorise(self, hessian: Floats, jacobian: Floats, a: Floats, b: Floats) -> bool:
        """Whether the matrix has the inertia of a minimum."""
        self._lower.data = self._upper.data = np.concatenate([hessian, jacobian])
        self._diagonal, pattern = np.concatenate([a, -b]), self._pattern
        short, (one, other) = jacobian[self._short], self._pairs
        self._over_b = short / b[self._short_rows]
        terms = np.concatenate([hessian, jacobian[self._long], self._over_b[one] * short[other]])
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
        pattern, rows, columns = self._pattern, self._count + self._short_rows, self._short_columns
        if pattern.owner is not self._token:
            pattern.owner = self._token
            pattern.factorise(self._numbers)
        condensed = np.zeros(len(pattern.unknowns))
        condensed[self._places] = right.take(self._kept)
        np.add.at(condensed, self._place_of[columns], self._over_b * right[rows])
        solution = pattern.solve(condensed).take(self._place_of)
        solution[self._eliminated] = right[self._eliminated] / self._diagonal[self._eliminated]
        np.add.at(solution, rows, self._over_b * solution[columns])
        return solution

    def solve(self, right: Floats, surplus: Floats, accuracy: float = tuning.REFINED) -> Floats:
        """Solve with `surplus` taken off the diagonal, by conjugate residuals on the factors."""
        upper, lower, on_diagonal = self._upper, self._lower, self._on_diagonal
        of_hessian = np.bincount(lower.row[on_diagonal], lower.data[on_diagonal], len(right))
        rest = self._diagonal - surplus - of_hessian  # which both triangles hold
        scale = 1 / np.sqrt(np.maximum(abs(self._diagonal + of_hessian), 1.0))
        solution, left = np.zeros(len(right)), scale * right
        enough = max(accuracy * np.linalg.norm(left), 1e-13)
        earlier: list[tuple[Floats, Floats]] = []
        while len(earlier) < tuning.MOST_REFINEMENTS and np.linalg.norm(left) > enough:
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


def pairs_within_rows(rows: Indices) -> Entries:
    """Each pair of entries that lie in one row, once, and each entry with itself."""
    order = np.argsort(rows, kind="stable")
    ordered, ones, others = rows[order], [order], [order]
    for apart in range(1, tuning.SHORT_ROW):
        places = np.flatnonzero(ordered[apart:] == ordered[:-apart])
        ones.append(order[places + apart])
        others.append(order[places])
    return np.concatenate(ones), np.concatenate(others)
