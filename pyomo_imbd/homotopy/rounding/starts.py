"""First feasible settings, where the nearest ones are not."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_imbd.homotopy.rounding.search import Search
from pyomo_imbd.homotopy.rounding.trials import Trial, Trials
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point

# Grips, as shares of the relaxed objective for each step squared.
_ANCHORING = (1e-4, 1e-3)
_TIGHTENING = (1e-5, 1e-4, 1e-3, 1e-2)
_REPAIRING = (0.2, 5.0, 100.0)
# In steps: a choice this near its setting may well be feasible on it.
_ARRIVED = 0.02
_REPAIR_BATCHES = 12


def anchored(trials: Trials, anchor: Floats, may_go_on: Callable[[], bool]) -> Trial | None:
    """Pull every choice to its anchor, so that only those with a reason to leave it do.

    Choices that hardly affect the cost drift in the relaxed solution, and would otherwise be
    rounded into trouble.
    """
    relaxation = trials.relaxation
    point, anchor = relaxation.centred, np.where(trials.tier, anchor, np.nan)
    for grip in _ANCHORING:
        trial = trials.run(anchor, grip * relaxation.size, point)
        point = point if trial is None else trial.point
    return _tightened(trials, point, _TIGHTENING[-1:], may_go_on)


def gradual(trials: Trials, point: Point, may_go_on: Callable[[], bool]) -> Trial | None:
    """Pull every choice to its nearest setting, ever harder, so that the others can adapt."""
    return _tightened(trials, point, _TIGHTENING, may_go_on)


def _tightened(
    trials: Trials, point: Point, grips: tuple[float, ...], may_go_on: Callable[[], bool]
) -> Trial | None:
    size = trials.relaxation.size
    for grip in grips:
        trial = trials.run(trials.nearest(trials.values(point)), grip * size, point)
        point = point if trial is None else trial.point
    settings = trials.nearest(trials.values(point))
    for grip in _REPAIRING:
        trial = trials.run(settings, grip * size, point) if may_go_on() else None
        if trial is None:
            return None
        # Change the choices that resist, until none does.
        search = Search(trials, trial, least_gain=2 * trial.grip * _ARRIVED)
        for _ in range(_REPAIR_BATCHES):
            if not (may_go_on() and search.step()):
                break
        settings, point = search.at.settings, search.at.point
        if abs(search.at.off).max() < 2 * _ARRIVED and (
            firm := trials.run(settings, np.inf, point)
        ):
            return firm
    return None
