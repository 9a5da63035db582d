"""A program's linear rows, and what follows from them without a solve.

Once a binary is fixed, its big-M rows are bounds, or leave their variables no room at all. An
interior-point method needs an interior, so such rows are presolved away as in linear programming
(Andersen and Andersen, "Presolving in linear programming", 1995).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.problem import Point, Subproblem

# Bounds nearer than this, as a share of their size, are one: far below a solution's tolerance.
_SAME = 1e-9
# How far a row must be out of reach to rule a problem out: a solution's tolerance.
_BROKEN = 1e-6
# Most chains of implications are two or three rows long, and a continuous one may never end.
_PASSES = 8
# A variable that was held starts this share of its range inside it, or its bound would block steps.
_INSET = 0.1


class LinearRows:
    """The rows of `problem` that are  constant + sum(coefficient * x)  in its free variables.

    `rows`, `columns` and `coefficients` list their entries, by the whole model's numbers.
    `is_curved` marks the rows that are not linear, and `is_nonlinear` the variables to blame.
    """

    def __init__(self, problem: Subproblem, x: Floats) -> None:
        self.problem, free = problem, problem.free
        self.is_curved, self.is_nonlinear = _nonlinear(problem)
        self.is_linear = problem.kept & ~self.is_curved
        x = np.where(free, x, problem.data.lower)
        functions = problem.functions(self.is_linear)
        coefficients = functions.jacobian(x)
        self.rows, self.columns = (e[coefficients != 0] for e in functions.jacobian_entries)
        self.coefficients = coefficients[coefficients != 0]
        self.constant = functions.values(x) - self.sums(self.coefficients * x[self.columns])

    def sums(self, terms: Floats | Mask) -> Floats:
        """For each row, from a term for each entry."""
        return np.bincount(self.rows, terms, len(self.is_linear)).astype(float, copy=False)

    def holds_for(self, problem: Subproblem) -> bool:
        """Whether another problem has the same parameters and fixed variables, and maybe more."""
        own, data, held = self.problem.data, problem.data, ~self.problem.free
        return (
            np.array_equal(own.parameters, data.parameters)
            and np.array_equal(own.lower[held], data.lower[held])
            and np.array_equal(own.upper[held], data.upper[held])
        )

    def sides(self, problem: Subproblem) -> tuple[Floats, Floats]:
        """The rows' bounds less their constants. Other rows have none."""
        lower, upper = problem.row_bounds
        counts = self.is_linear & problem.kept
        return (
            np.where(counts, lower - self.constant, -np.inf),
            np.where(counts, upper - self.constant, np.inf),
        )

    def extremes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest of each entry's term, within the variables' bounds."""
        ends = self.coefficients * lower[self.columns], self.coefficients * upper[self.columns]
        return np.minimum(*ends), np.maximum(*ends)

    def may_bind(self, problem: Subproblem) -> Mask:
        """The rows that some values within the variables' bounds would break."""
        least, most = map(self.sums, self.extremes(problem.data.lower, problem.data.upper))
        low, high = self.sides(problem)
        return (least < low - _SAME) | (most > high + _SAME)

    def implied_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """One pass of bound propagation, or None if a row is out of reach."""
        (low, high), (least, most) = self.sides(self.problem), self.extremes(lower, upper)
        if (self.sums(least) > high + _BROKEN).any() or (self.sums(most) < low - _BROKEN).any():
            return None
        below = (low[self.rows] - _BROKEN - self._others(most, np.inf)) / self.coefficients
        above = (high[self.rows] + _BROKEN - self._others(least, -np.inf)) / self.coefficients
        lower, upper, is_positive = lower.copy(), upper.copy(), self.coefficients > 0
        np.maximum.at(lower, self.columns, np.where(is_positive, below, above))
        np.minimum.at(upper, self.columns, np.where(is_positive, above, below))
        return lower, upper

    def _others(self, terms: Floats, infinity: float) -> Floats:
        """For each entry, the sum of its row's other terms."""
        is_infinite = np.isinf(terms)
        finite = np.where(is_infinite, 0.0, terms)
        has_infinite = self.sums(is_infinite)[self.rows] > is_infinite
        return np.where(has_infinite, infinity, self.sums(finite)[self.rows] - finite)


def _nonlinear(problem: Subproblem) -> tuple[Mask, Mask]:
    """The rows, and the variables, with a second derivative or a kink in the free variables."""
    free, structure = problem.free, problem.model.structure
    rows, columns = (np.zeros(size, bool) for size in structure.shape)
    for group in structure.groups:
        kinks = [(i, i) for i in range(len(group.variables))] if group.is_nonsmooth else []
        for i, j in (*group.second, *kinks):
            first, second = group.variables[i], group.variables[j]
            terms = free[first] & free[second]
            rows[group.rows[terms]] = columns[first[terms]] = columns[second[terms]] = True
    return rows, columns


class _Reduction(NamedTuple):
    """Entries of rows that were dropped, each of which set a variable's `upper` or lower bound."""

    entries: Indices
    is_upper: Mask
    is_forcing: bool


class Presolved:
    """`problem` without its singleton rows, which become bounds, and its forcing rows, which can
    be met only with all their variables on a bound. `broken` is a row that cannot be met, if any.
    """

    def __init__(self, linear: LinearRows, problem: Subproblem) -> None:
        self._linear, self._original = linear, problem
        self._lower, self._upper = problem.data.lower.copy(), problem.data.upper.copy()
        self._low, self._high = linear.sides(problem)
        self._kept, self._reductions = problem.kept.copy(), list[_Reduction]()
        self.broken: int | None = None
        for _ in range(_PASSES):
            count = self._kept.sum()
            for reduce in (self._singletons, self._forcing):
                if self.broken is None:
                    reduce()
            if self._kept.sum() == count:
                break
        every = np.arange(len(self._lower))
        self.problem = problem.bounded(every, self._lower, self._upper).replace(kept=self._kept)

    def _singletons(self) -> None:
        linear, lower, upper = self._linear, self._lower, self._upper
        is_free = (lower < upper)[linear.columns]
        is_single = self._kept & (linear.sums(is_free) == 1)
        entries = np.flatnonzero(is_free & is_single[linear.rows])
        rows, columns = linear.rows[entries], linear.columns[entries]
        held = linear.sums(linear.coefficients * np.where(is_free, 0.0, lower[linear.columns]))
        ends = [(s - held)[rows] / linear.coefficients[entries] for s in (self._low, self._high)]
        for bounds, new, tighten, is_upper in (
            (lower, np.minimum(*ends), np.maximum, False),
            (upper, np.maximum(*ends), np.minimum, True),
        ):
            before = bounds[columns]
            tighten.at(bounds, columns, new)
            tightest = np.flatnonzero((new == bounds[columns]) & (new != before))
            tightest = entries[tightest[np.unique(columns[tightest], return_index=True)[1]]]
            self._reductions.append(_Reduction(tightest, np.full(len(tightest), is_upper), False))
        self._kept &= ~is_single
        width = upper[columns] - lower[columns]
        if (crossed := rows[width * abs(linear.coefficients[entries]) < -_BROKEN]).size:
            self.broken = int(crossed[0])
        closed = columns[width <= _SAME * np.minimum(abs(lower[columns]), 1e9).clip(1)]
        own = self._original.data
        lower[closed] = upper[closed] = lower[closed].clip(own.lower[closed], own.upper[closed])

    def _forcing(self) -> None:
        linear, lower, upper = self._linear, self._lower, self._upper
        for at_most in (True, False):
            least, most = map(linear.sums, linear.extremes(lower, upper))
            excess = least - self._high if at_most else self._low - most
            if (beyond := np.flatnonzero(self._kept & (excess > _BROKEN))).size:
                self.broken = int(beyond[0])
                return
            is_forcing = self._kept & (excess >= -_SAME)
            entries = np.flatnonzero(is_forcing[linear.rows] & (lower < upper)[linear.columns])
            columns = linear.columns[entries]
            to_lower = (linear.coefficients[entries] > 0) == at_most
            # Where two rows force a variable to different bounds, the next pass finds one broken.
            if np.intersect1d(columns[to_lower], columns[~to_lower]).size:
                self.broken = int(linear.rows[entries[0]])
                return
            lower[columns] = upper[columns] = np.where(to_lower, lower[columns], upper[columns])
            self._kept[linear.rows[entries]] = False
            self._reductions.append(_Reduction(entries, to_lower, True))

    def start(self, point: Point) -> Point:
        """With the dropped rows' multipliers on the bounds that replace them."""
        linear, lower, upper = self._linear, self._lower, self._upper
        x, z = point.x.copy(), {False: point.z_lower.copy(), True: point.z_upper.copy()}
        for entries, is_upper, is_forcing in self._reductions:
            if len(entries) and not is_forcing:
                force = linear.coefficients[entries] * point.y[linear.rows[entries]]
                force = force if is_upper[0] else -force
                z[bool(is_upper[0])][linear.columns[entries]] += force.clip(0)
        is_outside = (x == lower) | (x == upper) | (x < lower - _BROKEN) | (x > upper + _BROKEN)
        if not point.is_cold and (moved := np.flatnonzero(is_outside & (lower < upper))).size:
            inset = _INSET * np.minimum(upper - lower, abs(x).clip(1))[moved]
            x[moved] = x[moved].clip(lower[moved] + inset, upper[moved] - inset)
            z[False][moved] = z[True][moved] = 0.0
        return point.replace(x=x, z_lower=z[False], z_upper=z[True])

    def postsolved(self, point: Point) -> Point:
        """With the least multipliers of the dropped rows that meet the KKT conditions.

        The slope in a fixed binary is then the one-sided derivative of the optimal cost.
        """
        linear, problem = self._linear, self._original
        if not any(len(reduction.entries) for reduction in self._reductions):
            return point
        is_held = problem.free & ~self.problem.free
        slope = problem.lagrangian_gradient(point)
        y = point.y.copy()
        z_lower = np.where(is_held, slope.clip(min=0), point.z_lower)
        z_upper = np.where(is_held, (-slope).clip(min=0), point.z_upper)
        for entries, is_upper, _ in reversed(self._reductions):
            rows, columns = linear.rows[entries], linear.columns[entries]
            needed = np.where(is_upper, z_upper[columns], -z_lower[columns])
            needed /= linear.coefficients[entries]
            up, down = np.zeros((2, len(y)))
            np.maximum.at(up, rows, needed)
            np.minimum.at(down, rows, needed)
            y += up + down
            terms = linear.coefficients * (up + down)[linear.rows]
            change = np.bincount(linear.columns, terms, len(slope))
            slope += change
            z_lower[columns[~is_upper]] = z_upper[columns[is_upper]] = 0.0
            z_lower = np.where(is_held, slope.clip(min=0), z_lower)
            z_upper = np.where(is_held, (-slope).clip(min=0), z_upper)
        return point.replace(y=y, z_lower=z_lower, z_upper=z_upper)
