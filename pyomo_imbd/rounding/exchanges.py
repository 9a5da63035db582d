"""Local search over decisions: single flips, and exchanges of two that keep the linear rows.

Neighbours are ranked by the first-order change of the cost, and then solved. What a solve shows of
that estimate's error is kept for the steps that took part, as pseudo-costs are in branching.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_imbd.engine import TOLERANCE
from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.nodes import Node, NodeSolver
from pyomo_imbd.subproblems.choices import RELAXED


class ExchangeSearch:
    """Steps the choices of `tier`, and leaves the others relaxed. `found` gets each solved node.

    Step `2 * i` takes the i-th of those choices down a position, and step `2 * i + 1` up.
    """

    def __init__(self, nodes: NodeSolver, tier: Mask, found: Callable[[Node], object]) -> None:
        self._nodes, self._tier, self._found = nodes, tier, found
        self._choice_of = np.repeat(np.flatnonzero(tier), 2)
        self._rows = _RowsOfChoices(nodes, np.flatnonzero(tier))
        self._errors = {size: np.zeros(len(self._choice_of)) for size in (1, 2)}
        self._least_gain = nodes.engine.tie_break(nodes.root.cost)

    def descend(self, at: Node, may_go_on: Callable[[], bool]) -> Node:
        """To a node whose most promising neighbours are no better."""
        while better := self._better(at, 1, may_go_on) or self._better(at, 2, may_go_on):
            at = better
        return at

    def _better(self, at: Node, size: int, may_go_on: Callable[[], bool]) -> Node | None:
        """The first neighbour of so many steps that gains, in the order of their estimates."""
        if not may_go_on():
            return None
        nodes, errors, choice_of = self._nodes, self._errors[size], self._choice_of
        settings = np.where(self._tier, at.ranges.lower, RELAXED)
        stepped = self._stepped(settings)
        changes = stepped - settings[choice_of]
        slopes = np.nan_to_num(nodes.relaxation.marginals(at.point)[choice_of] * changes)
        is_allowed = self._rows.allowed_steps(settings[self._tier], changes) & (changes != 0)
        moves, patience = np.flatnonzero(is_allowed)[:, None], tuning.EXCHANGE_PATIENCE
        if size == 2:
            pairs = self._pairs(settings[self._tier], changes, slopes + errors, is_allowed)
            moves = np.array(sorted(set(pairs)), np.intp).reshape(-1, 2)
            if 2 * is_allowed.sum() < np.count_nonzero(changes):
                patience = tuning.BUDGET_PATIENCE
        is_left, failures = np.ones(len(moves), bool), 0
        while is_left.any() and failures < patience and may_go_on():
            estimates = np.where(is_left, (slopes + errors)[moves].sum(axis=1), np.inf)
            move, estimate = moves[best := int(estimates.argmin())], estimates[best]
            is_left[best], trial = False, settings.copy()
            trial[choice_of[move]] = stepped[move]
            ranges = nodes.holding(trial)
            if ranges is None or ranges.key in nodes.tried:
                continue
            node = nodes.solve(ranges, at, at.cost, may_restart=False)
            change = abs(estimate) if node is None else node.cost - at.cost
            errors[move] += (change - estimate) / size
            if node and node.optimum:
                self._found(node)
                if change < -self._least_gain:
                    return node
            failures += 1 if estimate < 0 else tuning.UPHILL_FAILURES
        return None

    def _stepped(self, settings: Floats) -> Floats:
        """Each step's new setting, which at the end of a range is the old one."""
        items, (lower, upper) = self._nodes.choices.items, self._nodes.root.ranges
        steps = enumerate(self._choice_of.tolist())
        stepped = np.array([items[k].stepped(settings[k], 1 if s % 2 else -1) for s, k in steps])
        return stepped.clip(lower[self._choice_of], upper[self._choice_of])

    def _pairs(
        self, settings: Floats, changes: Floats, estimates: Floats, is_allowed: Mask
    ) -> Iterator[tuple[int, int]]:
        """One step up and another down, or any two of which one is not allowed alone."""
        order = np.argsort(estimates, kind="stable")
        order = order[changes[order] != 0]
        for first in order[(changes[order] > 0) | ~is_allowed[order]][: tuning.MOST_LEADERS]:
            after = settings.copy()
            after[first // 2] += changes[first]
            fits = self._rows.allowed_steps(after, changes) & ((changes < 0) | ~is_allowed[first])
            for second in order[fits[order] & (order // 2 != first // 2)][: tuning.MOST_PARTNERS]:
                yield min(first, second), max(first, second)


class _RowsOfChoices:
    """The linear rows in these choices, with every other variable wherever suits the row best."""

    def __init__(self, nodes: NodeSolver, chosen: Indices) -> None:
        linear, problem = nodes.engine.program.linear, nodes.relaxation.problem
        places = np.full(len(problem.free), -1)
        places[nodes.choices.columns[chosen]] = np.arange(len(chosen))
        is_own = places[linear.columns] >= 0
        least, most = linear.extremes(problem.data.lower, problem.data.upper)
        low, high = linear.sides(problem)
        numbers, self._rows = np.unique(linear.rows[is_own], return_inverse=True)
        self._low = (low - linear.sums(np.where(is_own, 0.0, most)))[numbers] - TOLERANCE
        self._high = (high - linear.sums(np.where(is_own, 0.0, least)))[numbers] + TOLERANCE
        self._places = places[linear.columns[is_own]]
        self._coefficients = linear.coefficients[is_own]

    def allowed_steps(self, settings: Floats, changes: Floats) -> Mask:
        """For each step, whether it leaves every row met."""
        rows, places, coefficients = self._rows, self._places, self._coefficients
        now = np.bincount(rows, coefficients * settings[places], len(self._low))
        is_broken = (now < self._low) | (now > self._high)
        broken = np.full(len(changes), is_broken.sum(), float)
        for steps in (2 * places, 2 * places + 1):
            after = now[rows] + coefficients * changes[steps]
            breaks = (after < self._low[rows]) | (after > self._high[rows])
            broken += np.bincount(steps, breaks * 1.0 - is_broken[rows], len(changes))
        return broken == 0
