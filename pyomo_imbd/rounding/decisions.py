"""The search for decisions: binaries, and choices that a linear row couples to other variables.

They cannot be rounded one by one, so they are settled first, while all other choices stay relaxed.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.homotopy.stage2 import NU2_STEPS
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.branching import Tree, branch_on_settings, dive
from pyomo_imbd.rounding.exchanges import ExchangeSearch
from pyomo_imbd.rounding.nodes import Node, NodeSolver
from pyomo_imbd.rounding.tuning import Size, Targets
from pyomo_imbd.subproblems.choices import RELAXED


class DecisionSearch:
    """`round_the_rest` is the strategy for the other choices, once the decisions are fixed."""

    def __init__(
        self,
        evaluator: Evaluator,
        targets: Targets,
        decisions: Mask,
        round_the_rest: Callable[[Evaluator], object],
    ) -> None:
        self._evaluator, self._targets, self._round_the_rest = evaluator, targets, round_the_rest
        self._engine, self._relaxation = evaluator.engine, evaluator.relaxation
        self._nodes, self._decisions = NodeSolver(evaluator, decisions), decisions
        self._margin = targets.wanted * self._relaxation.size
        self._completed: set[int] = set()
        self._is_closed = False
        self._limit = self._engine.iterations + self._nodes.effort

    def run(self) -> None:
        nodes, are_few = self._nodes, self._decisions.sum() <= tuning.BRANCHING_DECISIONS
        phases: tuple[tuple[Callable[[], object], Callable[[], object]], ...] = (
            (lambda: True, self._try_given_settings),
            (lambda: True, lambda: dive(nodes, nodes.root)),
            (lambda: not nodes.assignments, self._project),
            (lambda: nodes.assignments, self._exchange),
            (lambda: are_few, self._branch),
            (self._suits_a_master_problem, self._outer_approximation),
            (lambda: not are_few and self._is_worth_branching(), self._branch),
        )
        for applies, run in phases:
            if not self._is_good() and not self._is_late() and applies():
                run()
                self._secure_an_incumbent()
        self._undo_idle_moves()
        self._complete()
        if self._targets.until_due:
            self._search_until_due()
        has_others = (self._relaxation.movable & ~self._decisions).any()
        if has_others and nodes.assignments and self._evaluator.best is None:
            branch_on_settings(self._evaluator, self._targets)

    # When to go on

    def _is_good(self) -> bool:
        return self._is_closed or self._nodes.to_beat <= self._nodes.root.cost + self._margin

    def _is_late(self) -> bool:
        return self._evaluator.best is not None and self._evaluator.is_late()

    def _may_go_on(self) -> bool:
        return not (self._is_good() or self._engine.iterations > self._limit or self._is_late())

    def _suits_a_master_problem(self) -> bool:
        """With many linearised rows, HiGHS takes far longer than all other phases together."""
        linear, targets = self._engine.program.linear, self._targets
        if linear.is_curved.sum() <= tuning.MASTER_ROWS:
            return True
        # A linearisation says little about a decision that multiplies other variables.
        is_linear = ~linear.is_nonlinear[self._relaxation.choices.columns[self._decisions]]
        is_wanted = (targets.until_due and is_linear.any()) or not self._nodes.assignments
        return bool(is_wanted and targets.size is not Size.LARGE)

    def _is_worth_branching(self) -> bool:
        return self._targets.size <= Size.SMALL or not self._nodes.assignments

    # The phases

    def _try_given_settings(self) -> None:
        """The incumbent's, the initial values, and the priors."""
        nodes, choices, best = self._nodes, self._relaxation.choices, self._evaluator.best
        initial = self._engine.program.initial[choices.columns]
        for settings in (*([choices.at(best.point)] if best else []), initial, choices.unmoved):
            if (settings == choices.nearest(settings))[self._decisions].all():
                nodes.at(self._of_decisions(settings), nodes.root)

    def _project(self, values: Floats | None = None) -> None:
        from pyomo_imbd.rounding.outer_approximation import nearest_within_rows

        values = self._relaxation.values if values is None else values
        if (settings := nearest_within_rows(self._nodes, values)) is not None:
            self._nodes.at(settings, self._nodes.root)

    def _outer_approximation(self) -> None:
        # SciPy's optimisers take as long to import as a small solve.
        from pyomo_imbd.rounding.outer_approximation import outer_approximation

        before = self._nodes.to_beat
        outer_approximation(self._nodes, self._may_go_on)
        if self._nodes.to_beat < before:
            self._exchange()

    def _exchange(self, start: Node | None = None) -> None:
        """First the binaries, with the counts that they switch on relaxed, and then all."""
        nodes = self._nodes
        for search, tier in self._neighbourhoods:
            at = start or nodes.assignments[0]
            ranges = nodes.holding(np.where(tier, at.ranges.lower, RELAXED))
            if ranges is not None and ranges.key != at.ranges.key:
                at = nodes.solve(ranges, at) or at
            search.descend(at, self._may_go_on)
            start = None

    @cached_property
    def _neighbourhoods(self) -> list[tuple[ExchangeSearch, Mask]]:
        nodes, choices = self._nodes, self._relaxation.choices
        binaries = self._decisions & choices.is_two_valued
        is_mixed = 0 < binaries.sum() < self._decisions.sum()

        def complete(node: Node) -> None:
            if node.cost < nodes.to_beat:
                dive(nodes, node)

        tiers = [binaries, self._decisions] if is_mixed else [self._decisions]
        return [(ExchangeSearch(nodes, tier, complete), tier) for tier in tiers]

    def _branch(self) -> None:
        most = tuning.BRANCHING_NODES * tuning.TREE_FACTORS[self._targets.size]
        self._is_closed = Tree(self._nodes, self._targets).search(self._nodes.root, most)

    def _undo_idle_moves(self) -> None:
        """Return each decision to its prior, where leaving it gains nothing."""
        nodes, unmoved = self._nodes, self._relaxation.choices.unmoved
        if not nodes.assignments:
            return
        best = nodes.assignments[0]
        most = best.cost + self._engine.tie_break(best.cost)
        slopes = self._relaxation.marginals(best.point)
        for k in np.flatnonzero(self._decisions & (abs(best.ranges.lower - unmoved) > 0)):
            settings = self._of_decisions(best.ranges.lower)
            if best.cost + slopes[k] * (unmoved[k] - settings[k]) > most:
                continue
            settings[k] = unmoved[k]
            ranges = nodes.holding(settings)
            if ranges is None or nodes.tried.get(ranges.key, -np.inf) > most or self._is_late():
                continue
            node = nodes.solve(ranges, best, most, may_restart=False)
            best = node if node and node.optimum and node.cost <= most else best
        if best is not nodes.assignments[0]:
            nodes.assignments = [best]
            self._engine.incumbent.prefer(best.optimum)

    def _secure_an_incumbent(self) -> None:
        """So that a time limit finds a solution."""
        if self._evaluator.best is None and self._nodes.assignments:
            best = self._nodes.assignments[0]
            self._nodes.at(self._relaxation.settings_at(best.point), best)

    def _complete(self) -> None:
        """Round the other choices, for each of the best assignments that may yet win."""
        evaluator, engine, nodes = self._evaluator, self._engine, self._nodes
        for node in nodes.assignments:
            best = evaluator.best
            if best and (node.cost >= best.cost - self._margin or evaluator.is_late()):
                return
            if node.ranges.key not in self._completed and node.optimum:
                self._completed.add(node.ranges.key)
                problem = nodes.problem(node.ranges)
                posed = engine.tie_broken(problem, node.cost)
                optimum = engine.finish("rounding", posed, node.centred.point, node.cost)
                optimum = optimum if optimum.is_feasible else node.optimum
                narrowed = Relaxation.of(engine, problem, optimum, node.centred)
                self._round_the_rest(Evaluator(narrowed, engine, NU2_STEPS))

    def _search_until_due(self) -> None:
        """Large neighbourhood search: free a random part of the best assignment, and solve that.

        The part grows whenever its tree closes. Every few rounds, it starts from a random dive.
        """
        nodes, random, count = self._nodes, np.random.default_rng(0), float(tuning.FIRST_FREED)
        self._limit, decisions = np.inf, np.flatnonzero(self._decisions)
        while not (self._is_good() or self._evaluator.is_late()):
            self._engine.stopper.check()
            before = nodes.to_beat
            if not nodes.assignments or random.random() < tuning.RESTART_SHARE:
                if start := dive(nodes, nodes.root, random):
                    self._exchange(start)
                else:
                    self._project(random.uniform(*nodes.root.ranges))
            count *= 1.3 if self._branch_on_some(decisions, int(count), random) else 0.9
            count = float(np.clip(count, 2, 2 * len(decisions)))
            if nodes.to_beat < before:
                self._exchange()
                self._complete()

    def _branch_on_some(
        self, decisions: np.ndarray, count: int, random: np.random.Generator
    ) -> bool:
        """Those that are far from their relaxed values are the likelier to be freed."""
        nodes, top = self._nodes, self._nodes.root
        if nodes.assignments and count < len(decisions):
            best = nodes.assignments[0]
            settings = self._of_decisions(best.ranges.lower)
            steps = abs(settings - self._relaxation.values) / self._relaxation.choices.step
            odds = steps[decisions].clip(0.1, 1)
            settings[random.choice(decisions, count, replace=False, p=odds / odds.sum())] = RELAXED
            ranges = nodes.holding(settings)
            if (part := ranges and nodes.solve(ranges, best)) is None:
                return False
            return Tree(nodes, self._targets).search(part, tuning.BRANCHING_NODES / 4)
        self._is_closed = Tree(nodes, self._targets).search(top, len(nodes.tried) + 1)
        return self._is_closed

    def _of_decisions(self, settings: Floats) -> Floats:
        return np.where(self._decisions, settings, RELAXED)
