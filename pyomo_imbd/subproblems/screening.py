"""Which lazy rows a sub-problem holds, and the proxy bounds that stand in for the rest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.compile.functions import Functions
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.program import Program

# With so few lazy rows, leaving some out saves less than one repeated solve costs.
_FEW_ROWS = 400
# Where this share of a family is near its limit, more will follow, and each would cost a restart.
_CROWDED = 0.08
# The share of a proxy bound at which it may be what holds a variable back.
_TOUCHING = 0.98


class Screen:
    """Rows are only ever taken in, and proxy bounds only removed.

    `idle` penalties are held at their bounds until they turn out to be needed, so that they
    change nothing about a run that can do without them.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.reset()

    def reset(self) -> None:
        program = self._program
        self._margins, self._bounded = program.margins, program.relaxed.kept
        lazy = np.isfinite(self._margins)
        self.kept = self._bounded & (~lazy | (lazy.sum() <= _FEW_ROWS))
        self._proxies, self._families = program.proxy_bounds.copy(), program.lazy_families
        self.idle = np.zeros(len(program.initial), bool)
        self._idle_at_lower = self.idle

    def apply(self, problem: Subproblem) -> Subproblem:
        if problem.elastic.any():  # it may end far beyond a limit, where no proxy may hold it
            return problem.replace(kept=self._bounded)
        proxied = np.flatnonzero(np.isfinite(self._proxies) & problem.free)
        widths = self._proxies[proxied]
        idle = np.flatnonzero(self.idle)
        bounds = np.where(self._idle_at_lower, problem.data.lower, problem.data.upper)
        problem = problem.fixing(idle, bounds[idle])
        return problem.replace(kept=self.kept.copy()).bounded(proxied, -widths, widths)

    def count_free(self, problem: Subproblem) -> int:
        return int((problem.free & ~self.idle).sum())

    def hold(self, problem: Subproblem, variables: Mask, x: Floats) -> None:
        """Keep these variables on the bounds that they are nearest to in `x`."""
        self.idle = variables & problem.free
        self._idle_at_lower = x - problem.data.lower < problem.data.upper - x

    def release(self) -> bool:
        """Let the idle variables move again, and say whether there were any."""
        idle, self.idle = self.idle, np.zeros_like(self.idle)
        return bool(idle.any())

    def priced(self, problem: Subproblem, point: Point) -> Point | None:
        """With the multipliers of the idle variables' bounds, or None if one would rather move."""
        if not self.idle.any():
            return point
        slope = problem.lagrangian_gradient(point)
        lower, upper = (self.idle & (self._idle_at_lower == side) for side in (True, False))
        if (slope[lower] < 0).any() or (slope[upper] > 0).any():
            return None
        return point.replace(
            z_lower=np.where(lower, slope, point.z_lower),
            z_upper=np.where(upper, -slope, point.z_upper),
        )

    def take_in(self, problem: Subproblem, rows: Floats) -> float:
        """Keep the rows that are near a bound. Returns how far the worst newcomer is past one."""
        excess = problem.excess(rows)
        newcomers = self._bounded & ~self.kept & (excess > -self._margins)
        self.kept |= newcomers
        for family in self._families:
            if self.kept[family].sum() > _CROWDED * len(family):
                self.kept[family] = self._bounded[family]
        return float(excess[newcomers].max(initial=-np.inf))

    def breach_test(self, problem: Subproblem) -> Callable[[Floats], bool] | None:
        """Tells whether a point breaks a row that is left out, and then takes in its family.

        This late, a row that was not even near its limit is seldom the last.
        """
        absent = self._bounded & ~self.kept
        if not absent.any() or problem.elastic.any():
            return None
        functions = Functions(problem.model.structure, problem.data.parameters, absent, None)

        def is_broken(x: Floats) -> bool:
            broken = absent & (problem.excess(functions.values(x)) > 0)
            for family in self._families:
                self.kept[family] |= self._bounded[family] & broken[family].any()
            return bool(broken.any())

        return is_broken

    def take_all(self) -> None:
        """Leave out nothing from now on."""
        self.kept = self._bounded.copy()
        self._proxies[:] = np.inf

    def drop_touched_proxies(self, x: Floats) -> bool:
        """Remove the proxy bounds that `x` touches, and say whether there were any."""
        touched = abs(x) > _TOUCHING * self._proxies
        self._proxies[touched] = np.inf
        return bool(touched.any())

    def seeded(self, problem: Subproblem, point: Point, rows: Floats) -> Point:
        """With multipliers for the rows that are new to `point`, or Newton would ignore them."""
        new = self.kept & np.isfinite(self._margins) & (point.y == 0)
        if point.is_cold or not new.any():
            return point
        lower, upper = (side[new] for side in problem.row_bounds)
        above, below = upper - rows[new], rows[new] - lower
        barrier = point.barrier or 0.0
        size = barrier / np.maximum(np.minimum(above, below), barrier)
        y = point.y.copy()
        y[new] = np.where(above < below, size, -size)
        return point.replace(y=y)
