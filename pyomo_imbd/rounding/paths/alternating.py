"""From relaxed settings to paths that keep their caps, by the alternating direction method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.programme import Ladders
from pyomo_imbd.rounding.tuning import ARRIVED

# Proximal weights for a step squared, as shares of a device's part of the cost. The first is below
# a fine tap's own curvature, and only a limit resists the last.
_FIRST_WEIGHT, _LAST_WEIGHT = 1e-3, 1e4
# A device is stuck at a limit if a round changes its distance from its path by under this share.
# Its slope then grows this much faster than the weight, which would otherwise outrun it.
_STUCK, _PUSH = 0.2, 1.5


class Response(NamedTuple):
    """Where the devices are in each period, and the cost's slopes there."""

    levels: Floats
    slopes: Floats


def alternated(
    ladders: Ladders,
    pull: Callable[[Floats, Floats], Response],
    relaxed: Response,
    sizes: Floats,
    growth: float,
) -> Iterator[Indices]:
    """Paths that the devices have all but reached, and at last the best that there are.

    `pull(centres, weights)` solves with continuous settings s, and `sizes` are the periods' costs.
    With g the last slopes, and a weight w that grows by `growth` in each round:

        z = argmin  g (z - s) + w (z - s)**2 + the operations' price      over the paths
        s = argmin  cost(s) - g (s - z) + w (s - z)**2                    in each period

    A device that a limit keeps from its path builds up a slope, until the path gives way.
    """
    share, at, behind = _FIRST_WEIGHT, relaxed, np.zeros(relaxed.levels.shape)
    levels, is_stuck = relaxed.levels, np.zeros(relaxed.levels.shape, bool)
    while True:
        weights = np.broadcast_to(share * sizes[:, None] / len(ladders), at.levels.shape)
        paths = nearest_paths(ladders, at.levels - at.slopes / (2 * weights), weights)
        last, levels = levels, ladders.levels(paths)
        if share > _LAST_WEIGHT and weights.min() > _LAST_WEIGHT * ladders.price:
            yield paths
            return
        # Once a path has given way, the slope that made it do so would only drive it back.
        slopes = np.where(is_stuck & (levels != last), 0.0, at.slopes)
        at = pull(levels + slopes / (2 * weights), weights)
        before, behind = behind, at.levels - levels
        is_away = abs(behind) >= 10 * ARRIVED
        if not is_away.any():
            yield paths
        is_stuck = is_away & (abs(behind - before) < _STUCK * abs(behind))
        at = at._replace(slopes=at.slopes * np.where(is_stuck, _PUSH * growth, 1.0))
        share *= growth


def nearest_paths(ladders: Ladders, targets: Floats, weights: Floats) -> Indices:
    def costs(devices: Indices, levels: Floats) -> Floats:
        return weights[:, devices, None] * (levels - targets[:, devices, None]) ** 2

    return ladders.cheapest(len(targets), costs)
