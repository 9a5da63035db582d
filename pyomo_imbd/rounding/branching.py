"""Branch and bound, for problems small enough to afford it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.engine import Solved
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.tuning import Targets


class _Node(NamedTuple):
    solved: Solved
    lower: Floats
    upper: Floats


def branch_and_bound(evaluator: Evaluator, targets: Targets) -> bool:
    """Says whether it has a solution and left no node open.

    A node's bound is a local optimum, so on a problem that is not convex this proves nothing.
    """
    relaxation = evaluator.relaxation
    engine, data, columns = evaluator.engine, relaxation.problem.data, relaxation.choices.columns
    waiting = [_Node(relaxation.optimum, data.lower[columns], data.upper[columns])]
    limit = np.inf if targets.until_due else engine.solves + tuning.BRANCHING_NODES
    while waiting and engine.solves < limit and not evaluator.is_late():
        # Depth first until there is a point to prune by, then the lowest bound first.
        if evaluator.best is not None:
            waiting.sort(key=lambda node: -node.solved.cost)
        node = waiting.pop()
        if evaluator.gap(node.solved.cost) > targets.wanted / 2:
            waiting += _children(relaxation, evaluator, node)
    return not waiting and evaluator.best is not None


def _children(relaxation: Relaxation, evaluator: Evaluator, node: _Node) -> list[_Node]:
    """The feasible halves of a node, the more promising last."""
    choices, movable, (parent, lower, upper) = relaxation.choices, relaxation.movable, node

    def child(lower: Floats, upper: Floats) -> _Node:
        problem = relaxation.problem.bounded(choices.columns, lower, upper)
        start = choices.moved_to(parent.point, choices.at(parent.point).clip(lower, upper)).cold()
        goal = evaluator.engine.final_goal(parent.cost, 100)
        return _Node(evaluator.engine.solve("search", problem, start, goal), lower, upper)

    values = choices.at(parent.point).clip(lower, upper)
    nearest, is_open = choices.nearest(values), movable & (lower < upper)
    if not is_open.any():
        return []
    distance = np.where(is_open, abs(values - nearest) / choices.step, -1.0)
    k = int(distance.argmax())
    if distance[k] < tuning.WHOLE:
        leaf = child(np.where(movable, nearest, lower), np.where(movable, nearest, upper))
        if leaf.solved.is_feasible and evaluator.within_budget(nearest):
            return []
    settings = choices.items[k].values
    split = np.searchsorted(settings, min(values[k], upper[k] - 1e-9 * choices.step[k]), "right")
    below, above = upper.copy(), lower.copy()
    below[k], above[k] = settings[split - 1], settings[split]
    halves = child(lower, below), child(above, upper)
    return sorted(
        (half for half in halves if half.solved.is_feasible), key=lambda h: -h.solved.cost
    )
