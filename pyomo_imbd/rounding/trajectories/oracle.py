"""A problem's optimal cost and its gradient, as a function of some settings measured in steps."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.engine import Engine, Solved, Stopped, Unsolved, restoration
from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.engine.optimality import verified_optimum
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.optimality import optimality_error
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem

# What the barrier may add to a cost while settings are chosen, as a share of it. That keeps a
# device about half a step away from a limit that is cheap to avoid.
_BARRIER_SHARE = 1e-3
# A proximal weight for a step squared, in multiples of the cost: only a limit resists it.
_STIFF_WEIGHT = 10.0
# What settings that are not feasible are charged, in multiples of the cost, and again for each
# step squared to feasible ones.
_PENALTY = 10.0
# In steps: a device that a proximal solve brings this near to a setting may well be feasible on it.
_ARRIVED = 1e-2
# A solve that gives up at a violation below this has stalled, and has not met a limit.
_NEARLY_FEASIBLE = 1e-5
# In iterations. Fixed settings that need more are seldom feasible.
_FIXED_EFFORT, _PROXIMAL_EFFORT = 40, 60


class LevelMap(NamedTuple):
    """The settings in these `columns` are `origins + steps * levels`."""

    columns: Indices
    origins: Floats
    steps: Floats

    def settings(self, levels: Floats) -> Floats:
        return self.origins + self.steps * levels


class CostSample(NamedTuple):
    """The cost and its gradient at some `levels`.

    `solved` is set if they were fixed and feasible. The barrier has added at most `barrier_gap`.
    """

    levels: Floats
    cost: float
    slopes: Floats
    solved: Solved | None = None
    barrier_gap: float = 0.0

    def penalised(self, levels: Floats, size: float) -> CostSample:
        """A sample for infeasible `levels`: this one, with a penalty on their distance from it."""
        distance = float(((self.levels - levels) ** 2).sum())
        return CostSample(levels, self.cost + _PENALTY * size * (1 + distance), self.slopes)


class CostOracle:
    """Each solve starts from `point`. Costs are the minimised objective, times `weight`.

    `size` is the part of the objective that varies, and `variables` counts the free ones. A
    proximal term that the `problem` has on other variables is part of the cost.
    """

    def __init__(
        self,
        engine: Engine,
        problem: Subproblem,
        level_map: LevelMap,
        point: Point,
        size: float,
        variables: int,
        weight: float = 1.0,
    ) -> None:
        self.point, self.size = point, size * weight
        self._engine, self._problem, self._level_map = engine, problem, level_map
        self._unit = engine.program.scale * weight
        self._constant = engine.program.sign * engine.program.constant * weight
        share = _BARRIER_SHARE * self.size / self._unit / max(variables, 1)
        self._barrier = min(share, WORKING_BARRIER)

    def solve_relaxed(self) -> CostSample | None:
        """With continuous settings. The start may be another period's point."""
        problem, data = self._problem, self._problem.data
        start = self.point.replace(x=self.point.x.clip(data.lower, data.upper))
        if not (solved := self._solve_centred("stage1", problem, start)).converged:
            try:
                solved = restoration.after_stage1(self._engine, problem, start)
            except Unsolved:
                return None
        self.point = solved.point
        return self.sample(solved)

    def solve_proximal(self, centres: Floats, weights: Floats) -> CostSample:
        """Minimise  cost + weights @ (levels - centres)**2.  If that fails, the point is kept."""
        solved = self._solve_centred(
            "rounding", self._proximal_problem(centres, weights), self.point
        )
        self.point = solved.point if solved.converged else self.point
        return self.sample(solved if solved.converged else solved._replace(point=self.point))

    def solve_fixed(self, levels: Floats) -> CostSample | None:
        """At these levels, or else at the nearest feasible ones. None if neither is found."""
        problem = self.fixed_problem(levels)
        if (solved := self._solve_fixed(problem, self.point)).is_feasible:
            return self.sample(solved)._replace(levels=levels, solved=solved)
        hard = self._proximal_problem(levels, np.full(len(levels), _STIFF_WEIGHT * self.size))
        proximal = self._solve_centred("search", hard, self.point)
        if not proximal.converged:
            return None
        nearest = self.sample(proximal)
        # The barrier holds a device back from the end of its range, even where no limit binds.
        barred = np.sqrt(self._barrier * self._unit / (_STIFF_WEIGHT * self.size))
        has_arrived = abs(nearest.levels - levels).max(initial=0) < _ARRIVED + barred
        if has_arrived and (solved := self._solve_fixed(problem, proximal.point)).is_feasible:
            return self.sample(solved)._replace(levels=levels, solved=solved)
        return nearest

    def solve_to_optimum(self, sample: CostSample) -> CostSample:
        """The optimum at a feasible sample's settings, or the best point when time runs out."""
        engine, problem, solved = self._engine, self.fixed_problem(sample.levels), sample.solved
        assert solved is not None
        try:
            if (tight := engine.finish("stage2", problem, solved.point, solved.cost)).is_feasible:
                solved = tight
            solved = verified_optimum(engine, "stage2", problem, solved)
        except Stopped:
            solved = solved._replace(optimality_error=optimality_error(problem, solved.point))
        return sample._replace(solved=solved)

    def fixed_problem(self, levels: Floats) -> Subproblem:
        return self._problem.fixing(self._level_map.columns, self._level_map.settings(levels))

    def sample(self, solved: Solved) -> CostSample:
        (columns, origins, steps), point = self._level_map, solved.point
        slopes = self._unit * self._problem.lagrangian_gradient(point)[columns] * steps
        bounds = np.count_nonzero(point.z_lower) + np.count_nonzero(point.z_upper)
        bounds += np.count_nonzero(point.y[np.isfinite(self._engine.program.margins)])
        gap = float(self._unit * (point.barrier or 0.0) * bounds)
        cost = self._unit * (solved.cost + self._problem.extra_objective(point.x)) + self._constant
        return CostSample((point.x[columns] - origins) / steps, cost, slopes, barrier_gap=gap)

    def _solve_centred(self, stage: Stage, problem: Subproblem, start: Point) -> Solved:
        """Solve for the working barrier from a warm start, and if that fails from a cold one."""
        goal = Goal(self._barrier, max_iterations=_PROXIMAL_EFFORT, fail_fast=True)
        if (solved := self._engine.solve(stage, problem, start, goal)).converged:
            return solved
        return self._engine.centre(stage, problem, start.cold(), self._barrier, fail_fast=True)

    def _solve_fixed(self, problem: Subproblem, start: Point) -> Solved:
        final = self._engine.final_goal(self.size / self._unit, _FIXED_EFFORT)
        goal = replace(final, tight=False, feasible=True, fail_fast=True)
        solved = self._engine.solve("search", problem, start, goal)
        if solved.is_feasible or solved.violation > _NEARLY_FEASIBLE:
            return solved
        return self._engine.solve("search", problem, solved.point, replace(goal, fail_fast=False))

    def _proximal_problem(self, centres: Floats, weights: Floats) -> Subproblem:
        level_map, problem = self._level_map, self._problem
        weight, centre = problem.proximal_weight.copy(), problem.proximal_centre.copy()
        weight[level_map.columns] = weights / self._unit / level_map.steps**2
        centre[level_map.columns] = level_map.settings(centres)
        return problem.replace(proximal_weight=weight * problem.free, proximal_centre=centre)


class ExactSettingsOracle(CostOracle):
    """Fixes each choice exactly on an available setting, as the incumbent requires."""

    def fixed_problem(self, levels: Floats) -> Subproblem:
        choices, columns = self._engine.program.choices, self._level_map.columns
        x = self.point.x.copy()
        x[columns] = self._level_map.settings(levels)
        x[choices.columns] = choices.nearest(x[choices.columns])
        return self._problem.fixing(columns, x[columns])
