"""Improve paths by a rung at a time, for all devices at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.programme import Ladders

# After paths that gained nothing, their changes are taken to cost at least this much more.
_DISTRUST = 2.0


class Priced(NamedTuple):
    """Paths with their cost, operations included, and its slopes.

    Where they are not feasible, those are of a point nearby, with a penalty for the way there.
    """

    paths: Indices
    cost: float
    slopes: Floats
    is_feasible: bool

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.is_feasible, self.cost


def refined(
    ladders: Ladders,
    price: Callable[[Indices], Priced],
    best: Priced,
    may_gain: Callable[[float], bool],
) -> Priced:
    """Try the paths that are best under  slope * change + curvature * change**2.

    Each device has a curvature for each period and direction. It is 0 until a trial has shown it,
    as the difference of two slopes. `may_gain` says whether a promised gain is worth a trial.
    """
    curvatures, tried = np.zeros((2, *best.paths.shape)), set()
    while True:
        paths = _proposed(ladders, best, curvatures)
        change = ladders.levels(paths) - ladders.levels(best.paths)
        moved = np.nonzero(change)
        at, steps = ((change[moved] > 0).astype(np.intp), *moved), change[moved]
        gain = ladders.toll(best.paths) - ladders.toll(paths)
        gain -= best.slopes[moved] @ steps + curvatures[at] @ steps**2
        if not (gain > 0 and may_gain(gain)):
            return best
        if paths.tobytes() in tried:
            curvatures[at] += _DISTRUST * gain / (steps @ steps)
            continue
        tried.add(paths.tobytes())
        trial = price(paths)
        seen = ((trial.slopes - best.slopes)[moved] / (2 * steps)).clip(0)
        if trial.rank < best.rank:
            best, curvatures[:, moved[0], moved[1]] = trial, seen
        else:
            curvatures[at] = np.maximum(curvatures[at], seen)


def _proposed(ladders: Ladders, best: Priced, curvatures: Floats) -> Indices:
    def costs(devices: Indices, levels: Floats) -> Floats:
        rungs = best.paths[:, devices, None]
        change, (down, up) = levels - levels[rungs], curvatures[:, :, devices, None]
        cost = best.slopes[:, devices, None] * change + np.where(change > 0, up, down) * change**2
        return np.where(abs(np.arange(len(levels)) - rungs) <= 1, cost, np.inf)

    return ladders.cheapest(len(best.paths), costs)
