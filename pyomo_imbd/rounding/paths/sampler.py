"""A problem's cost as a function of some of its settings, which are measured in steps."""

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
_HARD_PULL = 10.0
# What settings that are not feasible are charged, in multiples of the cost, and again for each
# step squared to feasible ones.
_PENALTY = 10.0
# In steps: a device that is pulled this near to a setting may well be feasible on it.
_ARRIVED = 1e-3
# In iterations. Fixed settings that need more are seldom feasible.
_FIXED_EFFORT, _PULLED_EFFORT = 40, 60


class Axes(NamedTuple):
    """The settings in these `columns` are `origins + steps * levels`."""

    columns: Indices
    origins: Floats
    steps: Floats

    def settings(self, levels: Floats) -> Floats:
        return self.origins + self.steps * levels


class Sample(NamedTuple):
    """The cost and its slopes at some `levels`. `solved` is there if they were held, and feasible.

    The barrier has added at most `barrier_gap` to the cost.
    """

    levels: Floats
    cost: float
    slopes: Floats
    solved: Solved | None = None
    barrier_gap: float = 0.0

    def standing_in_for(self, levels: Floats, size: float) -> Sample:
        """For levels that are not feasible, with a penalty that leads from there to here."""
        distance = float(((self.levels - levels) ** 2).sum())
        return Sample(levels, self.cost + _PENALTY * size * (1 + distance), self.slopes)


class Sampler:
    """Each solve starts from `point`. Costs are the minimised objective, times `weight`.

    `size` is the part of the objective that varies, and `variables` counts the free ones.
    """

    def __init__(
        self,
        engine: Engine,
        problem: Subproblem,
        axes: Axes,
        point: Point,
        size: float,
        variables: int,
        weight: float = 1.0,
    ) -> None:
        self.point, self.size = point, size * weight
        self._engine, self._problem, self._axes = engine, problem, axes
        self._unit = engine.program.scale * weight
        self._constant = engine.program.sign * engine.program.constant * weight
        share = _BARRIER_SHARE * self.size / self._unit / max(variables, 1)
        self._barrier = min(share, WORKING_BARRIER)

    def relaxed(self) -> Sample | None:
        """With continuous settings, from a point that may be another problem's."""
        problem, data = self._problem, self._problem.data
        start = self.point.replace(x=self.point.x.clip(data.lower, data.upper))
        if not (solved := self._centred("stage1", problem, start)).converged:
            try:
                solved = restoration.after_stage1(self._engine, problem, start)
            except Unsolved:
                return None
        self.point = solved.point
        return self.sample(solved)

    def pulled(self, centres: Floats, weights: Floats) -> Sample:
        """minimise  cost + weights @ (levels - centres)**2.  If that fails, nothing moves."""
        solved = self._centred("rounding", self._pulling(centres, weights), self.point)
        self.point = solved.point if solved.converged else self.point
        return self.sample(solved if solved.converged else solved._replace(point=self.point))

    def held(self, levels: Floats) -> Sample | None:
        """At these levels, or else at the nearest that are feasible."""
        problem = self.holding(levels)
        if (solved := self._fixed(problem, self.point)).is_feasible:
            return self.sample(solved)._replace(levels=levels, solved=solved)
        hard = self._pulling(levels, np.full(len(levels), _HARD_PULL * self.size))
        pulled = self._centred("search", hard, self.point)
        if not pulled.converged:
            return None
        nearest = self.sample(pulled)
        # The barrier holds a device back from the end of its range, which is no limit's doing.
        barred = np.sqrt(self._barrier * self._unit / (_HARD_PULL * self.size))
        has_arrived = abs(nearest.levels - levels).max(initial=0) < _ARRIVED + barred
        if has_arrived and (solved := self._fixed(problem, pulled.point)).is_feasible:
            return self.sample(solved)._replace(levels=levels, solved=solved)
        return nearest

    def finished(self, sample: Sample) -> Sample:
        """The optimum at a feasible sample's settings, as far as there is time for it."""
        engine, problem, solved = self._engine, self.holding(sample.levels), sample.solved
        assert solved is not None
        try:
            if (tight := engine.finish("stage2", problem, solved.point, solved.cost)).is_feasible:
                solved = tight
            solved = verified_optimum(engine, "stage2", problem, solved)
        except Stopped:
            solved = solved._replace(optimality_error=optimality_error(problem, solved.point))
        return sample._replace(solved=solved)

    def holding(self, levels: Floats) -> Subproblem:
        return self._problem.fixing(self._axes.columns, self._axes.settings(levels))

    def sample(self, solved: Solved) -> Sample:
        (columns, origins, steps), point = self._axes, solved.point
        slopes = self._unit * self._problem.lagrangian_gradient(point)[columns] * steps
        bounds = np.count_nonzero(point.z_lower) + np.count_nonzero(point.z_upper)
        bounds += np.count_nonzero(point.y[np.isfinite(self._engine.program.margins)])
        gap = float(self._unit * (point.barrier or 0.0) * bounds)
        cost = self._unit * solved.cost + self._constant
        return Sample((point.x[columns] - origins) / steps, cost, slopes, barrier_gap=gap)

    def _centred(self, stage: Stage, problem: Subproblem, start: Point) -> Solved:
        """Straight to the barrier, or else afresh."""
        goal = Goal(self._barrier, max_iterations=_PULLED_EFFORT, fail_fast=True)
        if (solved := self._engine.solve(stage, problem, start, goal)).converged:
            return solved
        return self._engine.centre(stage, problem, start.cold(), self._barrier, fail_fast=True)

    def _fixed(self, problem: Subproblem, start: Point) -> Solved:
        final = self._engine.final_goal(self.size / self._unit, _FIXED_EFFORT)
        goal = replace(final, tight=False, feasible=True, fail_fast=True)
        return self._engine.solve("search", problem, start, goal)

    def _pulling(self, centres: Floats, weights: Floats) -> Subproblem:
        axes, (weight, centre) = self._axes, np.zeros((2, len(self.point.x)))
        weight[axes.columns] = weights / self._unit / axes.steps**2
        centre[axes.columns] = axes.settings(centres)
        free = self._problem.free
        return self._problem.replace(proximal_weight=weight * free, proximal_centre=centre)
