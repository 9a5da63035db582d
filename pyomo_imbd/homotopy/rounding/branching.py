"""Branch and bound, for problems small enough to afford it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.homotopy.session import Solved
from pyomo_imbd.nlp.arrays import Floats

# In steps: a relaxed value this near a setting is taken to be on it.
_WHOLE = 1e-4


def branch_and_bound(relaxation: Relaxation, is_worth: Callable[[float], bool], nodes: int) -> None:
    """Leaves what it finds in the session. `is_worth` says whether a bound is worth pursuing.

    A node's bound is a local optimum, so on a problem that is not convex this is a heuristic.
    """
    choices, session, movable = relaxation.choices, relaxation.session, relaxation.movable
    data = relaxation.problem.data
    root = relaxation.optimum, data.lower[choices.columns], data.upper[choices.columns]
    waiting = [(relaxation.optimum.cost, *root)]

    def solve(parent: Solved, lower: Floats, upper: Floats) -> Solved:
        problem = relaxation.problem.bounded(choices.columns, lower, upper)
        values = parent.point.x[choices.columns].clip(lower, upper)
        start = parent.point.replace(x=choices.placed(parent.point.x, values), barrier=None)
        return session.solve("search", problem, start, session.final_goal(parent.cost, 100))

    while waiting and nodes > 0 and not session.stopper.nearly_due:
        # Depth first until there is a point to prune by, then the lowest bound first.
        waiting.sort(key=lambda entry: -entry[0] if session.best else 0)
        bound, node, lower, upper = waiting.pop()
        values = node.point.x[choices.columns].clip(lower, upper)
        nearest, is_open = choices.nearest(values), movable & (lower < upper)
        if not (is_worth(bound) and is_open.any()):
            continue
        distance = np.where(is_open, abs(values - nearest) / choices.step, -1.0)
        k = int(distance.argmax())
        if distance[k] < _WHOLE:
            leaf = solve(node, np.where(movable, nearest, lower), np.where(movable, nearest, upper))
            nodes -= 1
            if is_feasible(leaf) and session.permits(nearest):
                continue
        settings = choices.items[k].values
        split = int(
            np.searchsorted(settings, min(values[k], upper[k] - 1e-9 * choices.step[k]), "right")
        )
        below, above = upper.copy(), lower.copy()
        below[k], above[k] = settings[split - 1], settings[split]
        boxes = [(lower, below), (above, upper)]
        for box in boxes if nearest[k] > values[k] else boxes[::-1]:
            child, nodes = solve(node, *box), nodes - 1
            if is_feasible(child):
                waiting.append((child.cost, child, *box))
