"""Branch and bound, for problems small enough to afford it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.subproblems.solver import Solved

_MOST_VARIABLES, _MOST_CHOICES, _MOST_NODES = 400, 40, 200
# In steps: a relaxed value this near a setting is taken to be on it.
_WHOLE = 1e-4


class _Node(NamedTuple):
    solved: Solved
    lower: Floats
    upper: Floats


def is_small(relaxation: Relaxation) -> bool:
    variables, choices = relaxation.variables, relaxation.movable.sum()
    return bool(variables <= _MOST_VARIABLES and choices <= _MOST_CHOICES)


def branch_and_bound(relaxation: Relaxation) -> bool:
    """Whether it found a point and left no node open.

    A node's bound is a local optimum, so on a problem that is not convex this proves nothing.
    """
    session, data, columns = relaxation.session, relaxation.problem.data, relaxation.choices.columns
    if not is_small(relaxation):
        return False
    waiting = [_Node(relaxation.optimum, data.lower[columns], data.upper[columns])]
    limit = np.inf if relaxation.searches_until_due else len(session.path) + _MOST_NODES
    while waiting and len(session.path) < limit and not session.stopper.ends_search():
        # Depth first until there is a point to prune by, then the lowest bound first.
        if session.best is not None:
            waiting.sort(key=lambda node: -node.solved.cost)
        node = waiting.pop()
        if relaxation.gap(node.solved.cost) > relaxation.wanted_gap / 2:
            waiting += _children(relaxation, node)
    return session.best is not None and not waiting


def _children(relaxation: Relaxation, node: _Node) -> list[_Node]:
    """The feasible halves of a node, the more promising last."""
    choices, movable, (solved, lower, upper) = relaxation.choices, relaxation.movable, node
    values = solved.point.x[choices.columns].clip(lower, upper)
    nearest, is_open = choices.nearest(values), movable & (lower < upper)
    if not is_open.any():
        return []
    distance = np.where(is_open, abs(values - nearest) / choices.step, -1.0)
    k = int(distance.argmax())
    if distance[k] < _WHOLE:
        box = np.where(movable, nearest, lower), np.where(movable, nearest, upper)
        if is_feasible(
            _solve(relaxation, solved, *box).solved
        ) and relaxation.session.within_budget(nearest):
            return []
    settings = choices.items[k].values
    split = np.searchsorted(settings, min(values[k], upper[k] - 1e-9 * choices.step[k]), "right")
    below, above = upper.copy(), lower.copy()
    below[k], above[k] = settings[split - 1], settings[split]
    halves = _solve(relaxation, solved, lower, below), _solve(relaxation, solved, above, upper)
    feasible = (half for half in halves if is_feasible(half.solved))
    return sorted(feasible, key=lambda half: -half.solved.cost)


def _solve(relaxation: Relaxation, parent: Solved, lower: Floats, upper: Floats) -> _Node:
    session, choices = relaxation.session, relaxation.choices
    problem = relaxation.problem.bounded(choices.columns, lower, upper)
    values = parent.point.x[choices.columns].clip(lower, upper)
    start = parent.point.replace(x=choices.placed(parent.point.x, values), barrier=None)
    solved = session.solve("search", problem, start, session.final_goal(parent.cost, 100))
    return _Node(solved, lower, upper)
