"""Improve paths by small changes, which the slopes suggest."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.programme import Ladders

# After paths that gained nothing, their changes are taken to cost at least this much more.
_DISTRUST = 2.0
# A limit resists every device that bears on it. Only those that it resists at least this share of
# the most in their period are taken to have broken it.
_BLAMED = 0.5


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
    reach: Indices | None = None,
) -> Priced:
    """Try the paths that are best under  slope * change + curvature * change**2.

    Each device has a curvature for each period and direction. It is 0 until a trial has shown it,
    as the difference of two slopes. `may_gain` says whether a promised gain is worth a trial.
    A trial moves each device by at most its `reach` in rungs, by default 1.
    """
    reach = np.ones(len(ladders), np.intp) if reach is None else reach
    curvatures, tried = np.zeros((2, *best.paths.shape)), set()
    while True:
        paths = _proposed(ladders, best, curvatures, reach)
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
        if not (trial.is_feasible and best.is_feasible):
            worst = np.zeros(len(paths))
            np.maximum.at(worst, moved[0], seen)
            seen = np.where(seen >= _BLAMED * worst[moved[0]], seen, 0.0)
        if trial.rank < best.rank:
            curvatures[(1 - at[0], *moved)] = seen
            curvatures[at] = seen if best.is_feasible else 0.0
            best = trial
        else:
            curvatures[at] = np.maximum(curvatures[at], seen)


def _proposed(ladders: Ladders, best: Priced, curvatures: Floats, reach: Indices) -> Indices:
    def costs(devices: Indices, levels: Floats) -> Floats:
        rungs = best.paths[:, devices, None]
        change, (down, up) = levels - levels[rungs], curvatures[:, :, devices, None]
        cost = best.slopes[:, devices, None] * change + np.where(change > 0, up, down) * change**2
        is_near = abs(np.arange(len(levels)) - rungs) <= reach[devices, None]
        return np.where(is_near, cost, np.inf)

    return ladders.cheapest(len(best.paths), costs)
