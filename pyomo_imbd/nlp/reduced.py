"""A sub-problem without its fixed variables and unused rows, with cyipopt's callbacks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.problem import Point, Subproblem


def is_constant(problem: Subproblem) -> Mask:
    """The kept rows that have no free variable."""
    varies = np.zeros(len(problem.kept), bool)
    varies[problem.functions().jacobian_entries[0]] = True
    return problem.kept & ~varies


class SolverRows(NamedTuple):
    """The rows that a solver gets, and the variables that it needs besides the model's.

    An elastic row has one for each bound that it may pass: `over` and `under` list those rows.
    IPOPT refuses more equations than variables, even where some are redundant, so `spare`
    variables make up the number.
    """

    live: Mask
    over: Indices
    under: Indices
    spare: int

    @staticmethod
    def of(problem: Subproblem) -> SolverRows:
        elastic, (lower, upper) = problem.elastic > 0, problem.row_bounds
        live = problem.kept & (elastic | ~is_constant(problem))
        over, under = (np.flatnonzero(live & elastic & np.isfinite(s)) for s in (upper, lower))
        variables = problem.free.sum() + len(over) + len(under)
        return SolverRows(
            live, over, under, int(max(0, (live & (lower == upper)).sum() - variables + 1))
        )


class ReducedProblem:
    """The NLP that a solver sees, in the free variables and then those that `SolverRows` adds."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        self.functions = functions = problem.functions()
        data, free = problem.data, problem.free
        entry_rows, entry_columns = functions.jacobian_entries
        live, over, under, spare = SolverRows.of(problem)
        row_at, column_at = np.cumsum(live) - 1, np.cumsum(free) - 1
        self.columns, self.rows = np.flatnonzero(free), np.flatnonzero(live)
        factors = np.ones(len(live)) if problem.row_factors is None else problem.row_factors
        self._factors = factors[live]
        self.row_lower, self.row_upper = ((factors * side)[live] for side in problem.row_bounds)

        self._elastic_rows = row_at[np.r_[over, under]]
        self._signs = np.r_[-np.ones(len(over)), np.ones(len(under))]
        count = len(self.columns)
        self._prices = np.r_[problem.elastic[live][self._elastic_rows], np.ones(spare)]
        self.lower = np.r_[data.lower[free], np.zeros(len(self._prices))]
        self.upper = np.r_[data.upper[free], np.full(len(self._prices), np.inf)]

        is_in_row = live.take(entry_rows)
        self._in_rows, self._in_objective = np.flatnonzero(is_in_row), np.flatnonzero(~is_in_row)
        is_scaled = problem.row_factors is not None
        self._entry_factors = factors[entry_rows[self._in_rows]] if is_scaled else None
        self._gradient_columns = column_at[entry_columns[self._in_objective]]
        self._weights = problem.weights()
        self._gradient_weights = self._weights[entry_rows[self._in_objective]]
        self._objective_rows = np.flatnonzero(self._weights)
        self._jacobian_entries = (
            np.r_[row_at[entry_rows[self._in_rows]], self._elastic_rows],
            np.r_[
                column_at[entry_columns[self._in_rows]], count + np.arange(len(self._elastic_rows))
            ],
        )
        self._proximal = np.flatnonzero(free & (problem.proximal_weight > 0))
        first, second = (
            column_at[np.r_[side, self._proximal]] for side in functions.hessian_entries
        )
        self._hessian_entries = first, second
        self._x = np.where(free, np.nan, data.lower)
        self._last = self._x[self.columns]
        self._known: dict[str, Floats] = {}

    def shrink(self, point: Point) -> tuple[Floats, Floats, Floats, Floats]:
        """A point as this problem's x, y, z_lower and z_upper."""
        warm = not point.is_cold
        x, y = point.x[self.columns], warm * point.y[self.rows] / self._factors
        barrier, broken, count = point.barrier or 0.1, self._elastic_rows, len(self._elastic_rows)
        extra = barrier / self._prices
        if count and warm:
            prices, values = self._prices[:count], self.constraints(np.r_[x, 0 * extra])[broken]
            limits = np.where(self._signs < 0, self.row_upper[broken], self.row_lower[broken])
            y[broken] = y[broken].clip(-prices, prices)
            slope = np.maximum(prices + self._signs * y[broken], 1e-2 * prices)
            extra[:count] = np.maximum(self._signs * (limits - values), barrier / slope)
        z_lower = np.r_[warm * point.z_lower[self.columns], barrier / extra]
        return np.r_[x, extra], y, z_lower, np.r_[warm * point.z_upper[self.columns], 0 * extra]

    def expand(
        self, x: Floats, y: Floats, z_lower: Floats, z_upper: Floats, barrier: float
    ) -> Point:
        def spread(values: Floats, places: Indices, size: int) -> Floats:
            whole = np.zeros(size)
            whole[places] = values[: len(places)]
            return whole

        lower, upper = (spread(z, self.columns, len(self._x)) for z in (z_lower, z_upper))
        y = spread(y * self._factors, self.rows, len(self._weights))
        return Point(self._at(x).copy(), y, lower, upper, barrier)

    def _at(self, x: Floats) -> Floats:
        x = x[: len(self.columns)]
        if not np.array_equal(x, self._last):
            self._x[self.columns] = self._last = x.copy()
            self._known.clear()
        return self._x

    def _evaluate(self, what: str, x: Floats) -> Floats:
        whole = self._at(x)
        if what not in self._known:
            self._known[what] = getattr(self.functions, what)(whole)
        return self._known[what]

    def objective(self, x: Floats) -> float:
        rows = self._objective_rows
        own = self._weights[rows] @ self._evaluate("values", x)[rows]
        extra = self.problem.extra_objective(self._x) + self._prices @ x[len(self.columns) :]
        return float(own + extra)

    def gradient(self, x: Floats) -> Floats:
        entries = self._evaluate("jacobian", x)
        if "gradient" not in self._known:
            terms = entries[self._in_objective] * self._gradient_weights
            own = np.bincount(self._gradient_columns, terms, len(self.columns))
            extra = self.problem.extra_gradient(self._x).take(self.columns)
            self._known["gradient"] = np.concatenate([own + extra, self._prices])
        return self._known["gradient"]

    def constraints(self, x: Floats) -> Floats:
        excess = self._signs * x[len(self.columns) :][: len(self._elastic_rows)]
        values = self._factors * self._evaluate("values", x)[self.rows]
        return values + np.bincount(self._elastic_rows, excess, len(values))

    def jacobian(self, x: Floats) -> Floats:
        entries = self._evaluate("jacobian", x).take(self._in_rows)
        entries = entries if self._entry_factors is None else self._entry_factors * entries
        return np.concatenate([entries, self._signs]) if len(self._signs) else entries

    def hessian(self, x: Floats, y: Floats, objective_factor: float) -> Floats:
        weights = objective_factor * self._weights
        weights[self.rows] = y * self._factors
        proximal = 2 * objective_factor * self.problem.proximal_weight[self._proximal]
        return np.concatenate([self.functions.hessian(self._at(x), weights), proximal])

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian_entries

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._hessian_entries
