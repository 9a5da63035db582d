"""Diving, and branch and bound.

A node's bound is a local optimum, so on a problem that is not convex a closed tree proves nothing
about the cost.
"""

from __future__ import annotations

import numpy as np

from pyomo_imbd.engine.restoration import INFEASIBLE_ABOVE
from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.nodes import Node, NodeSolver, Ranges
from pyomo_imbd.rounding.tuning import Targets
from pyomo_imbd.subproblems.choices import RELAXED


def dive(nodes: NodeSolver, node: Node, random: np.random.Generator | None = None) -> Node | None:
    """Fix some fractional choices and solve again, until the node is an assignment.

    The largest binaries go to 1 first: a big-M row makes a small value mean little. Other choices
    go to their nearest settings. Where that fails, it fixes fewer, or takes the other branch.
    """
    choices, share, began = nodes.choices, tuning.DIVING_SHARE, nodes.engine.iterations
    while (is_open := node.ranges.is_open & nodes.tier).any():
        values = nodes.values(node)
        nearest, distance = _rounded(nodes, values, is_open)
        is_binary = choices.is_two_valued
        targets = np.where(is_binary, node.ranges.upper, nearest)
        if (distance < tuning.WHOLE).all():
            ranges = nodes.tightened(node.ranges.holding(np.where(is_open, nearest, RELAXED)))
            if leaf := ranges and nodes.solve(ranges, node):
                return leaf
            order = np.flatnonzero(is_open)[np.argsort(-distance[is_open], kind="stable")[:1]]
        else:
            away = abs(targets - values) / choices.step + ~is_binary
            away += 0.0 if random is None else random.uniform(0, tuning.DIVING_NOISE, len(away))
            fractional = np.flatnonzero(distance >= tuning.WHOLE)
            order = fractional[np.argsort(away[fractional], kind="stable")]
            sure = np.count_nonzero(abs(targets - values)[order] < choices.step[order] / 2)
            # The more of its effort it has spent, the more it fixes at once.
            spent = (nodes.engine.iterations - began) / nodes.effort
            least = len(order) * max(spent**2, tuning.LEAST_DIVING_SHARE)
            order = order[: max(int(share * sure), int(least), 1)]
        # Binaries that are at 1 already go along, or others would turn fractional without end.
        arrived = np.flatnonzero(
            is_open & (nearest == targets) & is_binary & (distance < tuning.WHOLE)
        )
        child = _fixing(nodes, node, np.r_[order, arrived], targets)
        if child is None and len(order) + len(arrived) > 1:
            share, child = share / 2, _fixing(nodes, node, order[:1], targets)
        child = child or _other_branch(nodes, node, int(order[0]), float(targets[order[0]]))
        if child is None or (nodes.evaluator.best and nodes.evaluator.is_late()):
            return None
        node = child
    return node


def _fixing(nodes: NodeSolver, node: Node, order: np.ndarray, targets: Floats) -> Node | None:
    """With as many of these choices at their targets as the linear rows allow, in this order."""
    ranges, settings = node.ranges, np.full(len(targets), RELAXED)
    settings[order] = targets[order]
    if (together := nodes.tightened(ranges.holding(settings))) is not None:
        return nodes.solve(together, node)
    for k in order:
        if ranges.lower[k] <= targets[k] <= ranges.upper[k]:
            one = np.where(np.arange(len(targets)) == k, targets, RELAXED)
            ranges = nodes.tightened(ranges.holding(one)) or ranges
    return None if ranges is node.ranges else nodes.solve(ranges, node)


def _other_branch(nodes: NodeSolver, node: Node, k: int, setting: float) -> Node | None:
    """With the choice above the setting that failed, or below it: first on its value's side."""
    values, step = nodes.choices.items[k].values, nodes.choices.step[k]
    below = _split(node.ranges, k, values, setting - 1e-9 * step)[0]
    above = _split(node.ranges, k, values, setting)[1]
    for half in (above, below) if nodes.values(node)[k] > setting else (below, above):
        if (ranges := half and nodes.tightened(half)) and (child := nodes.solve(ranges, node)):
            return child
    return None


def _rounded(nodes: NodeSolver, values: Floats, is_open: Mask) -> tuple[Floats, Floats]:
    """The nearest settings, and how many steps away the open ones are. Others are at -1."""
    nearest = nodes.choices.nearest(values)
    return nearest, np.where(is_open, abs(values - nearest) / nodes.choices.step, -1.0)


def _split(
    ranges: Ranges, k: int, settings: Floats, value: float
) -> tuple[Ranges | None, Ranges | None]:
    """With the choice's settings up to the value, and with those above it, where there are any."""
    settings = settings[(settings >= ranges.lower[k]) & (settings <= ranges.upper[k])]
    halves: list[Ranges | None] = []
    for part in (settings[settings <= value], settings[settings > value]):
        lower, upper = ranges.lower.copy(), ranges.upper.copy()
        if len(part):
            lower[k], upper[k] = part[0], part[-1]
        halves.append(Ranges(lower, upper) if len(part) else None)
    return halves[0], halves[1]


def branch_on_settings(evaluator: Evaluator, targets: Targets) -> bool:
    """Branch and bound over every choice. Says whether it has left no node open."""
    nodes = NodeSolver(evaluator, evaluator.relaxation.movable)
    limit = np.inf if targets.until_due else tuning.BRANCHING_NODES
    return Tree(nodes, targets).search(nodes.root, limit)


class Tree:
    """Branch and bound over a tier: depth first until there is a cost to beat, then best first."""

    def __init__(self, nodes: NodeSolver, targets: Targets) -> None:
        self._nodes, self._margin = nodes, targets.wanted / 2 * nodes.relaxation.size
        self._unsolved: list[Ranges] = []
        self._count = 0

    def search(self, top: Node, most_nodes: float) -> bool:
        """Says whether it has left no node open."""
        nodes, waiting = self._nodes, [top]
        while waiting and self._count < most_nodes and not nodes.evaluator.is_late():
            if np.isfinite(nodes.to_beat):
                waiting.sort(key=lambda node: -node.cost)
            if (node := waiting.pop()).cost < nodes.to_beat - self._margin:
                waiting += self._children(node)
        if waiting or np.isfinite(nodes.to_beat):
            return not waiting
        # A solver's failure shows nothing, but a least violation above zero does.
        is_infeasible = all(map(self._is_infeasible, self._unsolved))
        program = nodes.engine.program
        if top is nodes.root and nodes.relaxation.problem is program.relaxed:
            nodes.engine.incumbent.are_all_settings_infeasible = (
                is_infeasible and not program.has_cut_ranges
            )
        return is_infeasible

    def _children(self, node: Node) -> list[Node]:
        """The halves of a node that may hold a better assignment, the more promising last."""
        nodes, choices = self._nodes, self._nodes.choices
        if not (is_open := node.ranges.is_open & nodes.tier).any():
            return []
        values = nodes.values(node)
        nearest, distance = _rounded(nodes, values, is_open)
        k = int(distance.argmax())
        if distance[k] < tuning.WHOLE:
            leaf = self._solved(node.ranges.holding(np.where(is_open, nearest, RELAXED)), node)
            if leaf and nodes.to_beat < node.cost + self._margin:
                return []
        value = min(values[k], node.ranges.upper[k] - 1e-9 * choices.step[k])
        halves = filter(None, _split(node.ranges, k, choices.items[k].values, value))
        children = filter(None, [self._solved(half, node) for half in halves])
        return sorted(children, key=lambda child: -child.cost)

    def _solved(self, half: Ranges, parent: Node) -> Node | None:
        nodes = self._nodes
        self._count += 1
        ranges = nodes.tightened(half)
        if ranges is None or not nodes.evaluator.within_budget(nodes.least_moved(ranges)):
            return None
        if (node := nodes.solve(ranges, parent, nodes.to_beat)) is None:
            self._unsolved.append(ranges)
        return node if node and node.optimum else None

    def _is_infeasible(self, ranges: Ranges) -> bool:
        least = self._nodes.least_violation(ranges)
        return least.converged and least.violation > INFEASIBLE_ABOVE
