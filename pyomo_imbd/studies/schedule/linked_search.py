"""The search where storage or ramps link the periods. It alternates between two steps.

The dispatch of all periods is one NLP, at given settings. The settings are chosen by the search for
unlinked periods, in which the links' multipliers put a price on each linked unit's output.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.engine import Solved, Stack, StackOptimum, Stopper, Unsolved
from pyomo_imbd.network.links import Breach, Links
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.optimality import optimality_error
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.rounding.trajectories.dynamic_programming import TrajectorySpace
from pyomo_imbd.studies.schedule.evaluation import TrajectoryEvaluator
from pyomo_imbd.studies.schedule.link_rows import CHARGING, DISCHARGING, EITHER, LinkEquations
from pyomo_imbd.studies.schedule.periods import PeriodProblem, Pull
from pyomo_imbd.studies.schedule.search import ScheduleSearch

# A broken link costs these multiples of the mean price of power. A higher one is tried only where
# a link stays broken, since it makes the NLP harder. The last outweighs a soft limit.
_LINK_PRICES = 1e2, 1e4, 1e6
# For each round, what it costs to pull a unit over its whole range, in multiples of that power's
# price. A stiff pull finds settings that suit the last dispatch, and a weak one other dispatches.
_STIFFNESS = 1.0, 0.01, 10.0, 0.1, 1.0, 100.0
# A model of more variables than this ends with its first schedule, unless a gap is given.
# A smaller one goes on for as long as a round gains.
_SMALL = 300
# A share of the cost: so near to the relaxation, neither other modes nor other settings are sought.
_CLOSE = 1e-5
# Modes are sought anew at most this often, and for at most this many units times periods.
_MODE_ROUNDS, _MOST_MODES = 3, 2_000


class LinkedSchedule(NamedTuple):
    """`cost` includes the operations' price, and leaves out what is constant."""

    optimum: StackOptimum
    problems: Sequence[Subproblem]
    cost: float


class LinkedSearch:
    """`run` leaves a schedule in `best`, or else what stands in its way.

    That is the `shortfalls` of the links, or the `suspects`: periods with no feasible settings.
    `is_relaxed` says that the links hold with continuous settings and free modes.
    """

    def __init__(
        self,
        periods: Sequence[PeriodProblem],
        links: Links,
        space: TrajectorySpace,
        gap: float | None,
        stopper: Stopper,
    ) -> None:
        self.best: LinkedSchedule | None = None
        self.shortfalls: list[Breach] = []
        self.suspects: list[int] = []
        self.is_relaxed = False
        self._periods, self._links, self._space = periods, links, space
        self._gap, self._stopper, self._equations = gap, stopper, LinkEquations(links)
        self._size = sum(period.size for period in periods)
        self._price = _LINK_PRICES[0]
        self._tried: dict[bytes, StackOptimum] = {}
        keys, in_service = [unit.key for unit in links.units], self._equations.in_service
        self._columns = [
            period.model.output_columns(key for key, runs in zip(keys, row, strict=True) if runs)
            for period, row in zip(periods, in_service, strict=True)
        ]
        engines, owners = [period.model.engine for period in periods], np.nonzero(in_service)[0]
        columns, rows = np.concatenate(self._columns), self._equations.rows(self._price)
        self._stack = Stack(engines, links.hours, owners, columns, rows)

    def run(self, new_evaluator: Callable[[], TrajectoryEvaluator | None]) -> None:
        """The periods hold their own relaxed points. `new_evaluator` relaxes them again."""
        periods, space = self._periods, self._space
        points = [period.point or period.model.start for period in periods]
        start = self._stack.cold_at(points, self._equations.rows(self._price))
        problems = [period.problem() for period in periods]
        self._relaxed = last = self._solve("stage1", problems, start)
        self.is_relaxed = not self.shortfalls
        if self.shortfalls:
            return
        resting = space.at_rest(len(periods))
        if all(len(graph.levels) == 1 for graph in space.graphs):
            self._settle_modes(problems, last, space.operations_cost(resting))
            return
        is_small = max(period.model.variables for period in periods) <= _SMALL
        before = np.inf
        for rounds, stiffness in enumerate(_STIFFNESS):
            cost = self.best.cost if self.best else np.inf
            has_gained, before = cost < before - _CLOSE * self._size, cost
            is_enough = self._gap is None and not (is_small and has_gained)
            if self.best and (is_enough or self._is_close() or self._stopper.ends_search()):
                return
            self._pull_toward(last, stiffness)
            if (evaluator := new_evaluator()) is None:
                continue
            # Under a time limit, a schedule that never moves is the quickest to fall back on.
            is_due = self._stopper.seconds is not None and rounds == 0
            if is_due and evaluator.is_always_feasible(space.levels(resting)[0]):
                self._dispatch(resting)
            ScheduleSearch(evaluator, self._gap, self._stopper).run()
            self.suspects = evaluator.infeasible_periods()
            if self.suspects:
                return  # The outputs were free, so no other pull would help.
            assert evaluator.best is not None
            last = self._dispatch(evaluator.best.trajectories) or last

    def solutions(self) -> list[Solved]:
        """Of the best schedule. Each period is optimal at the prices that the links give it."""
        assert self.best is not None
        optimum, found = self.best.optimum, []
        parts = zip(
            optimum.members,
            self.best.problems,
            self._columns,
            self._split(optimum.forces),
            strict=True,
        )
        for solved, problem, columns, forces in parts:
            residual = np.zeros(len(solved.point.x))
            residual[columns] = -forces
            error = optimality_error(problem.replace(nu2=1.0, dual_residual=residual), solved.point)
            found.append(solved._replace(optimality_error=error))
        return found

    def _is_close(self) -> bool:
        assert self.best is not None
        return self.best.cost - self._relaxed.cost <= (self._gap or _CLOSE) * self._size

    def _pull_toward(self, optimum: StackOptimum, stiffness: float) -> None:
        """Add  force * p + weight * (p - p in the optimum)**2  to each period's cost."""
        ranges = (self._links.pmax - self._links.pmin)[self._equations.in_service]
        weights = stiffness / np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
        centres = optimum.shared - optimum.forces / (2 * weights)
        pulls = map(Pull, self._columns, self._split(weights), self._split(centres))
        for period, pull, solved in zip(self._periods, pulls, optimum.members, strict=True):
            period.pull, period.point = pull, solved.point

    def _dispatch(self, trajectories: Indices) -> StackOptimum | None:
        """The optimum at these settings with free modes, or None if the solver fails."""
        key, space = trajectories.tobytes(), self._space
        if key not in self._tried:
            rows = zip(self._periods, space.levels(trajectories), strict=True)
            problems = [period.problem(levels) for period, levels in rows]
            with suppress(Unsolved):
                self._tried[key] = optimum = self._solve("stage2", problems, self._relaxed.waypoint)
                if not self.shortfalls:
                    self._settle_modes(problems, optimum, space.operations_cost(trajectories))
        return self._tried.get(key)

    def _settle_modes(
        self, problems: Sequence[Subproblem], relaxed: StackOptimum, move_cost: float
    ) -> None:
        """A unit with losses can waste energy by charging and discharging at once. Forbid that.

        First each period gets the mode of its net output. If that is dearer, waste was of use, as
        at a negative price, and each unit's best modes are sought at the last marginal prices.
        """
        equations, stores = self._equations, len(self._links.stores)
        bound = relaxed.cost + move_cost
        if (self.best and self.best.cost <= bound) or self._offer(problems, relaxed, move_cost):
            return
        outputs, lossy = (
            equations.by_period(relaxed.shared)[:, :stores],
            np.flatnonzero(equations.is_lossy),
        )
        modes = np.where(outputs > 0, DISCHARGING, CHARGING) * equations.is_lossy
        prices_from, tried = relaxed, set()
        while modes.tobytes() not in tried:
            tried.add(modes.tobytes())
            with suppress(Unsolved):
                fixed = self._solve("stage2", problems, relaxed.waypoint, modes)
                if (
                    not self.shortfalls
                    and self._offer(problems, fixed, move_cost)
                    and len(tried) > 1
                ):
                    prices_from = fixed
            is_close = self.best is not None and self.best.cost - bound <= _CLOSE * self._size
            is_large = len(lossy) * len(modes) > _MOST_MODES and self.best is not None
            if is_close or is_large or len(tried) > _MODE_ROUNDS:
                return
            values = self._marginal_values(problems, prices_from)
            for store in lossy.tolist():
                found = equations.best_modes(store, values[:, store], self._stopper.seconds_left)
                modes[:, store] = modes[:, store] if found is None else found

    def _offer(
        self, problems: Sequence[Subproblem], optimum: StackOptimum, move_cost: float
    ) -> bool:
        """Keep it if its outputs alone keep the links and it is the cheapest, and say so."""
        cost, outputs = optimum.cost + move_cost, self._equations.by_period(optimum.shared)
        if (self.best and self.best.cost <= cost) or any(self._links.breaches(outputs)):
            return False
        self.best = LinkedSchedule(optimum, problems, cost)
        return True

    def _marginal_values(self, problems: Sequence[Subproblem], optimum: StackOptimum) -> Floats:
        """What one more unit of each output would save its period."""
        parts = zip(self._periods, problems, optimum.members, self._columns, strict=True)
        slopes = [
            period.model.program.scale * problem.lagrangian_gradient(solved.point)[columns]
            for period, problem, solved, columns in parts
        ]
        return self._equations.by_period(-np.concatenate(slopes))

    def _solve(
        self,
        stage: Stage,
        problems: Sequence[Subproblem],
        start: Point,
        modes: Floats | float = EITHER,
    ) -> StackOptimum:
        """Also sets the `shortfalls`. With any, it is the optimum at the lowest price for them."""
        model, short = self._periods[0].model, list[StackOptimum]()
        for price in _LINK_PRICES[_LINK_PRICES.index(self._price) :]:
            rows = self._equations.rows(price, modes)
            try:
                optimum = self._stack.solve(problems, rows, start, model.size / model.program.scale)
            except Unsolved:
                if not short:
                    raise
                break
            for period, solved in zip(self._periods, optimum.members, strict=True):
                period.path.record(stage, 0.0, 0.0, solved)
            self.shortfalls, start = (
                list(self._equations.shortfalls(optimum.excess)),
                optimum.waypoint,
            )
            if not self.shortfalls:
                self._price = price
                return optimum
            short.append(optimum)
        return short[0]

    def _split(self, shared: Floats) -> list[Floats]:
        return np.split(
            shared, np.cumsum([len(columns) for columns in self._columns[:-1]], dtype=int)
        )
