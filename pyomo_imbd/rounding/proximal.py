"""Proximal rounding: first feasible settings, where the nearest ones are not."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.local_search import LocalSearch
from pyomo_imbd.rounding.trials import FIXED, Trial, Trials


class ProximalRounding:
    """Each way pulls the choices of the trials' tier, and returns a fixed trial if it finds one."""

    def __init__(self, evaluator: Evaluator, trials: Trials) -> None:
        self._relaxation, self._evaluator, self._trials = evaluator.relaxation, evaluator, trials

    def either(self) -> Trial | None:
        """Anchored if the relaxed settings are within a step of an anchor, and else gradually."""
        choices, start = self._relaxation.choices, self._relaxation.start

        def distance(anchor: Floats) -> float:
            steps = (anchor - choices.at(start)) / choices.step
            return float(np.sqrt(np.mean(steps[self._trials.tier] ** 2)))

        middle = choices.nearest((choices.lower + choices.upper) / 2)
        anchor = min(np.where(choices.has_prior, choices.unmoved, middle), middle, key=distance)
        ways = [partial(self.anchored, anchor), partial(self.gradual, start)]
        found = (way() for way in (ways if distance(anchor) < 1 else ways[::-1]))
        return next((t for t in found if t and self._evaluator.within_budget(t.settings)), None)

    def anchored(self, anchor: Floats) -> Trial | None:
        """Pull every choice to its anchor, so that only those with a reason to leave it do.

        Choices that hardly affect the cost drift in the relaxed solution, and would otherwise be
        rounded into trouble.
        """
        point = self._relaxation.start
        for weight in tuning.ANCHORING_WEIGHTS:
            trial = self._pulled(self._trials.in_tier(anchor), weight, point)
            point = point if trial is None else trial.point
        return self.gradual(point, tuning.TIGHTENING_WEIGHTS[-1:])

    def gradual(
        self, point: Point, weights: Sequence[float] = tuning.TIGHTENING_WEIGHTS
    ) -> Trial | None:
        """Pull every choice to its nearest setting, ever harder, so that the others can adapt."""
        for weight in weights:
            trial = self._pulled(self._trials.nearest(point), weight, point)
            point = point if trial is None else trial.point
        return self._repaired(point)

    def _pulled(self, settings: Floats, share: float, start: Point) -> Trial | None:
        return self._trials.run(settings, share * self._relaxation.size, start)

    def _repaired(self, point: Point) -> Trial | None:
        """The choices that resist a hard pull are to blame: change them until none does."""
        evaluator, trials, settings = self._evaluator, self._trials, self._trials.nearest(point)
        limit = evaluator.iterations + tuning.REPAIR_EFFORT

        def may_go_on() -> bool:
            return evaluator.iterations < limit and not (evaluator.best and evaluator.is_late())

        for weight in tuning.REPAIRING_WEIGHTS:
            trial = self._pulled(settings, weight, point) if may_go_on() else None
            if trial is None:
                break
            least_gain = 2 * trial.proximal_weight * tuning.ARRIVED
            search = LocalSearch(evaluator, trials, trial, least_gain)
            for _ in range(tuning.REPAIR_BATCHES):
                if not (may_go_on() and search.step()):
                    break
            settings, point = search.at.settings, search.at.point
            has_arrived = abs(search.at.steps_off).max() < 2 * tuning.ARRIVED
            if has_arrived and (fixed := trials.run(settings, FIXED, point)):
                return fixed
        return None
