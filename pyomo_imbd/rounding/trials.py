"""Warm-started solves that try settings for some of the choices, while the others stay relaxed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.corrector.sensitivities import Sensitivities
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.rounding.tuning import Size
from pyomo_imbd.subproblems.choices import RELAXED

# The proximal weight of a choice that is fixed.
FIXED = np.inf
# In iterations. A fixed trial that needs more is seldom feasible; the others always are.
_FIXED_EFFORT, _PROXIMAL_EFFORT = 30, 60


class Trial(NamedTuple):
    """The choices whose `settings` are not `RELAXED` are fixed there, or else pulled there:

        merit = cost + proximal_weight * sum(steps_off**2)

    A pull always leaves a solution, and the choices that stay off their settings are to blame.
    """

    settings: Floats
    proximal_weight: float
    point: Point
    merit: float
    steps_off: Floats

    @property
    def is_fixed(self) -> bool:
        return self.proximal_weight == FIXED


class Trials:
    """`tier` marks the choices that are tried. `relaxed` is the point to compare trials with."""

    def __init__(self, evaluator: Evaluator, tier: Mask, barrier: float = WORKING_BARRIER) -> None:
        relaxation = evaluator.relaxation
        self.tier, self._barrier, self._engine = tier, barrier, evaluator.engine
        self._relaxation, self._choices = relaxation, relaxation.choices
        self.relaxed = relaxation.centred if barrier == WORKING_BARRIER else relaxation.optimum

    def nearest(self, point: Point) -> Floats:
        return self.in_tier(self._relaxation.settings_at(point))

    def in_tier(self, settings: Floats) -> Floats:
        return np.where(self.tier, settings, RELAXED)

    def run(
        self, settings: Floats, weights: Floats | float, start: Point, to_beat: float = np.inf
    ) -> Trial | None:
        """The proximal weights may differ from choice to choice; the trial's is the greatest.

        It may give up early if its merit will not be below `to_beat`.
        """
        weights, choices = np.broadcast_to(weights, settings.shape), self._choices
        problem, start = self._posed(settings, weights, start)
        is_fixed = bool((weights[self.tier] == FIXED).all())
        effort = _FIXED_EFFORT if is_fixed else _PROXIMAL_EFFORT
        # A forecast may drop a good trial, which only a large problem's time makes up for.
        cutoff = to_beat if Size.of(self._relaxation) is Size.LARGE else np.inf
        goal = Goal(
            self._barrier, max_iterations=effort, fail_fast=True, feasible=is_fixed, cutoff=cutoff
        )
        solved = self._engine.solve("search", problem, start, goal)
        if not solved.converged:
            return None
        steps_off = np.nan_to_num((choices.at(solved.point) - settings) / choices.step)
        merit = solved.cost + problem.extra_objective(solved.point.x)
        return Trial(settings, float(weights.max()), solved.point, merit, steps_off)

    def sensitivities(self, settings: Floats, point: Point, weight: float) -> Sensitivities:
        """At a point, were its choices only pulled to these settings."""
        problem, point = self._posed(settings, np.full(len(self.tier), weight), point)
        return Sensitivities(self._engine.screen.apply(problem), point)

    def _posed(self, settings: Floats, weights: Floats, start: Point) -> tuple[Subproblem, Point]:
        relaxation, choices, fixed = self._relaxation, self._choices, (weights == FIXED) & self.tier
        problem = relaxation.fixed_at(np.where(fixed, settings, RELAXED))
        per_range = weights * (choices.span / choices.step) ** 2
        problem = choices.with_proximal_term(problem, per_range, settings)
        were_fixed = problem.free[choices.columns] & (start.z_lower[choices.columns] == 0)
        start = relaxation.released(start, were_fixed) if were_fixed.any() else start
        return problem, choices.moved_to(start, np.where(fixed, settings, choices.at(start)))
