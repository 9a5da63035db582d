"""Nodes: the relaxed problem with narrower ranges for its choices."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.engine import Solved, restoration
from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.rounding import tuning
from pyomo_imbd.subproblems.choices import is_set


class Ranges(NamedTuple):
    """The lowest and the highest setting that each choice may take."""

    lower: Floats
    upper: Floats

    @property
    def is_open(self) -> Mask:
        return self.lower < self.upper

    @property
    def key(self) -> int:
        return hash(((self.lower + 0.0).tobytes(), (self.upper + 0.0).tobytes()))

    def holding(self, settings: Floats) -> Ranges:
        """With each choice at its setting, unless that is `RELAXED`."""
        return Ranges(*(np.where(is_set(settings), settings, side) for side in self))


class Node(NamedTuple):
    """`centred` is the start for its neighbours. The `optimum` is None where the centred point
    shows that it is too dear to matter, and `cost` is then an estimate.
    """

    ranges: Ranges
    cost: float
    centred: Solved
    optimum: Solved | None

    @property
    def point(self) -> Point:
        return (self.optimum or self.centred).point

    @property
    def barrier_gap(self) -> float:
        return self.centred.cost - self.cost


class NodeSolver:
    """An assignment is a node that fixes every choice of the `tier`. The others stay relaxed.

    `assignments` are the cheapest few that were found, in order. `tried` has the cost of all
    ranges that were solved, by their keys. A search may take `effort` iterations.
    """

    def __init__(self, evaluator: Evaluator, tier: Mask) -> None:
        self.evaluator, self.tier, self.engine = evaluator, tier, evaluator.engine
        self.relaxation = relaxation = evaluator.relaxation
        self.choices, data = relaxation.choices, relaxation.problem.data
        effort = tuning.DECISION_EFFORT / max(relaxation.variables, 1)
        self.effort = float(np.clip(effort, *tuning.DECISION_ITERATIONS))
        self.assignments: list[Node] = []
        self.tried: dict[int, float] = {}
        ranges = Ranges(data.lower[self.choices.columns], data.upper[self.choices.columns])
        self.root = Node(ranges, relaxation.optimum.cost, relaxation.centred, relaxation.optimum)

    @property
    def to_beat(self) -> float:
        """The cost of the best assignment, or of the incumbent."""
        best = self.evaluator.best
        return min([np.inf if best is None else best.cost, *(n.cost for n in self.assignments)])

    def problem(self, ranges: Ranges) -> Subproblem:
        return self.relaxation.problem.bounded(self.choices.columns, *ranges)

    def values(self, node: Node) -> Floats:
        return self.choices.at(node.point).clip(*node.ranges)

    def tightened(self, ranges: Ranges) -> Ranges | None:
        """Less the settings that the linear rows rule out, or None if they leave none."""
        choices, linear, data = self.choices, self.engine.program.linear, self.problem(ranges).data
        bounds: tuple[Floats, Floats] | None = data.lower, data.upper
        for done in range(tuning.PROPAGATION_PASSES):
            if bounds is None or (bounds := linear.implied_bounds(*bounds)) is None:
                return None
            before, ranges = ranges, self._on_settings(ranges, *bounds)
            if (ranges.lower > ranges.upper).any():
                return None
            bounds[0][choices.columns], bounds[1][choices.columns] = ranges
            # One more pass carries a bound through a continuous variable.
            if ranges.key == before.key and done > 0:
                break
        highest = choices.placed(data.upper, ranges.upper)
        return ranges if self.engine.incumbent.is_connected(highest) else None

    def _on_settings(self, ranges: Ranges, lower: Floats, upper: Floats) -> Ranges:
        choices, (low, high) = self.choices, (side.copy() for side in ranges)
        lower, upper = lower[choices.columns], upper[choices.columns]
        for k in np.flatnonzero(choices.discrete & ((lower > low) | (upper < high))):
            values = choices.items[k].values
            left = values[(values >= max(low[k], lower[k])) & (values <= min(high[k], upper[k]))]
            low[k], high[k] = (left[0], left[-1]) if len(left) else (np.inf, -np.inf)
        return Ranges(low, high)

    def holding(self, settings: Floats) -> Ranges | None:
        """The root's ranges with these settings held, and tightened."""
        return self.tightened(self.root.ranges.holding(settings))

    def at(self, settings: Floats, near: Node) -> Node | None:
        """The node that holds these settings, unless it is infeasible or was tried before."""
        ranges = self.holding(settings)
        return None if ranges is None or ranges.key in self.tried else self.solve(ranges, near)

    def solve(
        self, ranges: Ranges, near: Node, to_beat: float = np.inf, *, may_restart: bool = True
    ) -> Node | None:
        """From the `near` node's centred point, and if that fails and it `may_restart`, cold."""
        node = self._solved(ranges, near, to_beat, may_restart)
        if node is None and self.engine.screen.release():  # it may need a penalty that was idle
            node = self._solved(ranges, near, to_beat, may_restart)
        self.tried[ranges.key] = np.inf if node is None else node.cost
        if node and node.optimum and not (ranges.is_open & self.tier).any():
            self._keep(node)
        return node

    def _solved(self, ranges: Ranges, near: Node, to_beat: float, may_restart: bool) -> Node | None:
        engine, problem, choices = self.engine, self.problem(ranges), self.choices
        start = near.centred.point.replace(barrier=WORKING_BARRIER)
        start = choices.moved_to(start, choices.at(start).clip(*ranges))
        goal = Goal(
            WORKING_BARRIER, max_iterations=tuning.NODE_EFFORT, fail_fast=True, feasible=True
        )
        centred = engine.solve("search", problem, start, goal)
        optimum = None
        if centred.converged:
            estimate = centred.cost - near.barrier_gap
            error = tuning.BARRIER_GAP_ERROR * abs(near.barrier_gap) + goal.dual_tolerance
            if estimate - error > to_beat:
                return Node(ranges, estimate, centred, None)
            optimum = self._finished(problem, centred.point, centred.cost, fail_fast=True)
        if optimum is None and may_restart and (centred.converged or centred.iterations):
            # The NLP solver is slow to give up, which pays only while there is no solution.
            has_one = bool(np.isfinite(self.to_beat))
            optimum = self._finished(problem, start.cold(), near.cost, fail_fast=has_one)
        if optimum is None:
            return None
        centred = centred if centred.converged else optimum
        return Node(ranges, optimum.cost, centred, optimum)

    def _keep(self, node: Node) -> None:
        if self.evaluator.within_budget(self.least_moved(node.ranges)):
            others = [each for each in self.assignments if each.ranges.key != node.ranges.key]
            ranked = sorted([*others, node], key=lambda each: each.cost)
            self.assignments = ranked[: tuning.KEPT_ASSIGNMENTS]

    def least_moved(self, ranges: Ranges) -> Floats:
        return np.where(self.choices.has_prior, self.choices.unmoved, ranges.lower).clip(*ranges)

    def least_violation(self, ranges: Ranges) -> Solved:
        point = self.root.point
        start = self.choices.moved_to(point, self.choices.at(point).clip(*ranges))
        return restoration.least_violation(self.engine, self.problem(ranges), start, "search")

    def _finished(
        self, problem: Subproblem, start: Point, cost: float, fail_fast: bool
    ) -> Solved | None:
        goal = self.engine.final_goal(cost, tuning.COLD_NODE_EFFORT)
        solved = self.engine.solve("search", problem, start, replace(goal, fail_fast=fail_fast))
        return solved if solved.is_feasible else None
