"""Branch and bound, for problems small enough to afford it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.accuracy import Accuracy
from pyomo_imbd.subproblems.descent import final_goal
from pyomo_imbd.subproblems.solved import Solved


class _Node(NamedTuple):
    solved: Solved
    lower: Floats
    upper: Floats


def is_small(relaxation: Relaxation) -> bool:
    variables, choices = relaxation.variables, relaxation.movable.sum()
    return bool(variables <= tuning.BRANCHING_VARIABLES and choices <= tuning.BRANCHING_CHOICES)


def is_tiny(relaxation: Relaxation) -> bool:
    variables, choices = relaxation.variables, relaxation.movable.sum()
    has_few = variables <= tuning.FEW_VARIABLES or choices <= tuning.FEW_CHOICES
    return is_small(relaxation) and bool(has_few)


def branch_and_bound(
    relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy
) -> Solved | None:
    """The best point, if no node was left open.

    A node's bound is a local optimum, so on a problem that is not convex this proves nothing.
    """
    solver, data, columns = evaluator.solver, relaxation.problem.data, relaxation.choices.columns
    waiting = [_Node(relaxation.optimum, data.lower[columns], data.upper[columns])]
    limit = np.inf if accuracy.until_due else solver.solves + tuning.BRANCHING_NODES
    while waiting and solver.solves < limit and not evaluator.is_late():
        # Depth first until there is a point to prune by, then the lowest bound first.
        if evaluator.best is not None:
            waiting.sort(key=lambda node: -node.solved.cost)
        node = waiting.pop()
        if evaluator.gap(node.solved.cost) > accuracy.wanted / 2:
            waiting += _children(relaxation, evaluator, node)
    return None if waiting else evaluator.best


def _children(relaxation: Relaxation, evaluator: Evaluator, node: _Node) -> list[_Node]:
    """The feasible halves of a node, the more promising last."""
    choices, movable, (parent, lower, upper) = relaxation.choices, relaxation.movable, node

    def child(lower: Floats, upper: Floats) -> _Node:
        problem = relaxation.problem.bounded(choices.columns, lower, upper)
        start = choices.moved_to(parent.point, choices.at(parent.point).clip(lower, upper)).cold()
        goal = final_goal(evaluator.solver, parent.cost, 100)
        return _Node(evaluator.solver.solve("search", problem, start, goal), lower, upper)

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
