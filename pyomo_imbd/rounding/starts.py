"""First feasible settings, where the nearest ones are not."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.rounding.search import Search
from pyomo_imbd.rounding.trials import Trial, Trials

# Grips, as shares of the relaxed objective for each step squared.
_ANCHORING = (1e-4, 1e-3)
_TIGHTENING = (1e-5, 1e-4, 1e-3, 1e-2)
_REPAIRING = (0.2, 5.0, 100.0)
# In steps: a choice this near its setting may well be feasible on it.
_ARRIVED = 0.02
# For each grip, and in all.
_REPAIR_BATCHES, _REPAIR_ITERATIONS = 12, 1_000


def first_feasible(trials: Trials) -> Trial | None:
    """Anchored if the relaxed settings are within a step of an anchor, and else gradually."""
    choices, centred = trials.choices, trials.relaxation.centred

    def distance(anchor: Floats) -> float:
        steps = (anchor - trials.values(centred)) / choices.step
        return float(np.sqrt(np.mean(steps[trials.tier] ** 2)))

    middle = choices.nearest((choices.lower + choices.upper) / 2)
    anchor = min(np.where(choices.has_prior, choices.home, middle), middle, key=distance)
    ways = [partial(anchored, trials, anchor), partial(gradual, trials, centred)]
    found = (way() for way in (ways if distance(anchor) < 1 else ways[::-1]))
    return next((t for t in found if t and trials.session.within_budget(t.settings)), None)


def anchored(trials: Trials, anchor: Floats) -> Trial | None:
    """Pull every choice to its anchor, so that only those with a reason to leave it do.

    Choices that hardly affect the cost drift in the relaxed solution, and would otherwise be
    rounded into trouble.
    """
    point, anchor = trials.relaxation.centred, np.where(trials.tier, anchor, np.nan)
    for grip in _ANCHORING:
        trial = trials.run(anchor, grip * trials.relaxation.size, point)
        point = point if trial is None else trial.point
    return gradual(trials, point, _TIGHTENING[-1:])


def gradual(trials: Trials, point: Point, grips: Sequence[float] = _TIGHTENING) -> Trial | None:
    """Pull every choice to its nearest setting, ever harder, so that the others can adapt."""
    for grip in grips:
        nearest = trials.nearest(trials.values(point))
        trial = trials.run(nearest, grip * trials.relaxation.size, point)
        point = point if trial is None else trial.point
    return _repaired(trials, point)


def _repaired(trials: Trials, point: Point) -> Trial | None:
    """The choices that resist a hard pull are to blame: change them until none does."""
    session, settings = trials.session, trials.nearest(trials.values(point))
    limit = session.iterations + _REPAIR_ITERATIONS

    def may_go_on() -> bool:
        return session.iterations < limit and not (session.best and session.stopper.ends_search())

    for grip in _REPAIRING:
        trial = trials.run(settings, grip * trials.relaxation.size, point) if may_go_on() else None
        if trial is None:
            break
        search = Search(trials, trial, least_gain=2 * trial.grip * _ARRIVED)
        for _ in range(_REPAIR_BATCHES):
            if not (may_go_on() and search.step()):
                break
        settings, point = search.at.settings, search.at.point
        has_arrived = abs(search.at.off).max() < 2 * _ARRIVED
        if has_arrived and (firm := trials.run(settings, np.inf, point)):
            return firm
    return None
