"""One period's cost as a function of the settings. Costs are of the whole period."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.outcome import Outcome
from pyomo_imbd.network import Network
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.optimality import optimality_error
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.steps import Stage
from pyomo_imbd.studies.schedule.models import SharedModel
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.certifying import certified
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, final_goal, finish
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.stopping import Stopped

# What the barrier may add to a cost while settings are chosen, as a share of it. That keeps a
# device about half a step away from a limit that is cheap to avoid.
_BARRIER_SHARE = 1e-3
# A proximal weight for a step squared, in multiples of the period's cost: only a limit resists it.
_HARD_PULL = 10.0
# In steps: a device that is pulled this near to a setting may well be feasible on it.
_ARRIVED = 1e-3
# In iterations. Fixed settings that need more are seldom feasible.
_FIXED_EFFORT, _PULLED_EFFORT = 40, 60


class Sample(NamedTuple):
    """The cost and its slopes at some `levels`. `solved` is there if they were held, and feasible.

    The barrier has added at most `barrier_gap` to the cost.
    """

    levels: Floats
    cost: float
    slopes: Floats
    solved: Solved | None = None
    barrier_gap: float = 0.0


class Period:
    """Between the `lowest` and `highest` levels. Each solve starts from its own last `point`."""

    def __init__(self, network: Network, model: SharedModel, lowest: Floats, highest: Floats):
        self.network, self.model, self.path = network, model, model.path
        self.size = model.size * network.interval_hours
        # Of the solver's objective, in the cost of the period.
        self._unit = model.program.scale * network.interval_hours
        ends = self._settings(lowest), self._settings(highest)
        self._problem = model.problem_of(network).bounded(model.columns, *ends)
        share = _BARRIER_SHARE * self.size / self._unit / max(model.variables, 1)
        self._barrier = min(share, WORKING_BARRIER)

    def relaxed(self, start: Point) -> Sample:
        """With continuous settings. It raises `Unsolved` where there is no such point."""
        problem, data = self._problem, self._problem.data
        start = start.replace(x=start.x.clip(data.lower, data.upper))
        solved = self._centred("stage1", problem, start)
        if not solved.converged:
            solved = failure.after_stage1(self.model.solver, problem, start)
        self.point = solved.point
        return self._sample(solved)

    def pulled(self, centres: Floats, weights: Floats) -> Sample:
        """minimise  cost + weights @ (levels - centres)**2.  If that fails, nothing moves."""
        solved = self._centred("rounding", self._pulling(centres, weights), self.point)
        self.point = solved.point if solved.converged else self.point
        return self._sample(solved if solved.converged else solved._replace(point=self.point))

    def held(self, levels: Floats) -> Sample | None:
        """At these levels, or else at the nearest that are feasible."""
        problem = self._problem.fixing(self.model.columns, self._settings(levels))
        if (solved := self._fixed(problem, self.point)).is_feasible:
            return self._sample(solved)._replace(levels=levels, solved=solved)
        hard = self._pulling(levels, np.full(len(levels), _HARD_PULL * self.size))
        pulled = self._centred("search", hard, self.point)
        if not pulled.converged:
            return None
        nearest = self._sample(pulled)
        # The barrier holds a device back from the end of its range, which is no limit's doing.
        barred = np.sqrt(self._barrier * self._unit / (_HARD_PULL * self.size))
        has_arrived = abs(nearest.levels - levels).max(initial=0) < _ARRIVED + barred
        if has_arrived and (solved := self._fixed(problem, pulled.point)).is_feasible:
            return self._sample(solved)._replace(levels=levels, solved=solved)
        return nearest

    def outcome(self, sample: Sample) -> Outcome:
        """The optimum at a feasible sample's settings, as far as there is time for it."""
        solver, choices, solved = self.model.solver, self.model.program.choices, sample.solved
        assert solved is not None
        columns, self.model.path = self.model.columns, self.path
        problem = self._problem.fixing(columns, solved.point.x[columns])
        try:
            if (tight := finish(solver, "stage2", problem, solved.point, solved.cost)).is_feasible:
                solved = tight
            solved = certified(solver, "stage2", problem, solved)
        except Stopped:
            solved = solved._replace(optimality_error=optimality_error(problem, solved.point))
        self.path.end_on("stage2", solved)
        point = choices.moved_to(solved.point, choices.nearest(choices.at(solved.point)))
        self.model.load(self.network)
        error = solved.optimality_error
        return Outcome("solved", "", self.model.program, point, optimality_error=error)

    def _centred(self, stage: Stage, problem: Subproblem, start: Point) -> Solved:
        """Straight to the barrier, or else afresh."""
        solver, self.model.path = self.model.solver, self.path
        goal = Goal(self._barrier, max_iterations=_PULLED_EFFORT, fail_fast=True)
        if (solved := solver.solve(stage, problem, start, goal)).converged:
            return solved
        return centre(solver, stage, problem, start.cold(), self._barrier, fail_fast=True)

    def _fixed(self, problem: Subproblem, start: Point) -> Solved:
        solver, self.model.path = self.model.solver, self.path
        final = final_goal(solver, self.size / self._unit, _FIXED_EFFORT)
        goal = replace(final, tight=False, feasible=True, fail_fast=True)
        return solver.solve("search", problem, start, goal)

    def _pulling(self, centres: Floats, weights: Floats) -> Subproblem:
        model, (weight, centre) = self.model, np.zeros((2, len(self.point.x)))
        weight[model.columns] = weights / self._unit / model.steps**2
        centre[model.columns] = self._settings(centres)
        free = self._problem.free
        return self._problem.replace(proximal_weight=weight * free, proximal_centre=centre)

    def _settings(self, levels: Floats) -> Floats:
        return self.model.origins + self.model.steps * levels

    def _sample(self, solved: Solved) -> Sample:
        model, point = self.model, solved.point
        slopes = self._problem.lagrangian_gradient(point)[model.columns] * model.steps
        levels = (point.x[model.columns] - model.origins) / model.steps
        cost = model.program.objective(solved.cost) * self.network.interval_hours
        bounds = np.count_nonzero(point.z_lower) + np.count_nonzero(point.z_upper)
        bounds += np.count_nonzero(point.y[np.isfinite(model.program.margins)])
        gap = self._unit * (point.barrier or 0.0) * bounds
        return Sample(levels, cost, self._unit * slopes, barrier_gap=float(gap))
