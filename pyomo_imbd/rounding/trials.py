"""Warm-started solves that try settings for some of the choices, while the others stay relaxed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.corrector.kkt import Sensitivities
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.subproblems.descent import WORKING_BARRIER
from pyomo_imbd.subproblems.holding import fixed_at, pulled, released


class Trial(NamedTuple):
    """`settings` are NaN for the relaxed choices.

    The others are fixed there if `grip` is infinite. If not, they are pulled there with that
    weight for each step squared, which always leaves a solution: those that stay `off` their
    settings, in steps, are to blame. `merit` is the scaled objective plus that pull.
    """

    settings: Floats
    grip: float
    point: Point
    merit: float
    off: Floats

    @property
    def is_firm(self) -> bool:
        return self.grip == np.inf


class Trials:
    """`tier` marks the choices that are tried."""

    def __init__(
        self, relaxation: Relaxation, tier: Mask, barrier: float = WORKING_BARRIER
    ) -> None:
        self.relaxation, self.tier, self.barrier = relaxation, tier, barrier
        self.session, self.choices = relaxation.session, relaxation.choices

    def values(self, point: Point) -> Floats:
        return point.x[self.choices.columns]

    def nearest(self, values: Floats) -> Floats:
        return np.where(self.tier, self.choices.nearest(values), np.nan)

    def run(self, settings: Floats, grips: Floats | float, start: Point) -> Trial | None:
        """`grips` may differ from choice to choice; the trial's own is the greatest."""
        grips = np.broadcast_to(grips, settings.shape)
        problem, start = self._posed(settings, grips, start)
        firm = bool(np.isinf(grips[self.tier]).all())
        goal = Goal(self.barrier, max_iterations=30 if firm else 60, fail_fast=True, feasible=firm)
        solved = self.session.solve("search", problem, start, goal)
        if not solved.converged:
            return None
        off = np.nan_to_num((self.values(solved.point) - settings) / self.choices.step)
        merit = solved.cost + problem.extra_objective(solved.point.x)
        return Trial(settings, float(grips.max()), solved.point, merit, off)

    def sensitivities(self, trial: Trial, grip: float) -> Sensitivities:
        """At a trial's point, were its choices only pulled to their settings."""
        problem, point = self._posed(trial.settings, np.full(len(self.tier), grip), trial.point)
        return Sensitivities(self.session.screen.apply(problem), point)

    def _posed(self, settings: Floats, grips: Floats, start: Point) -> tuple[Subproblem, Point]:
        session, choices, firm = self.session, self.choices, np.isinf(grips) & self.tier
        problem = fixed_at(session, self.relaxation.problem, np.where(firm, settings, np.nan))
        problem = pulled(session, problem, grips * (choices.span / choices.step) ** 2, settings)
        were_fixed = problem.free[choices.columns] & (start.z_lower[choices.columns] == 0)
        start = released(session, start, were_fixed) if were_fixed.any() else start
        x = choices.placed(start.x, np.where(firm, settings, self.values(start)))
        return problem, start.replace(x=x)
