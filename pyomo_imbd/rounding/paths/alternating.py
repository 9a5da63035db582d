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
    share, at = _FIRST_WEIGHT, relaxed
    while True:
        weights = np.broadcast_to(share * sizes[:, None] / len(ladders), at.levels.shape)
        paths = nearest_paths(ladders, at.levels - at.slopes / (2 * weights), weights)
        levels = ladders.levels(paths)
        if share > _LAST_WEIGHT:
            yield paths
            return
        at = pull(levels + at.slopes / (2 * weights), weights)
        if abs(at.levels - levels).max() < 10 * ARRIVED:
            yield paths
        share *= growth


def nearest_paths(ladders: Ladders, targets: Floats, weights: Floats) -> Indices:
    def costs(devices: Indices, levels: Floats) -> Floats:
        return weights[:, devices, None] * (levels - targets[:, devices, None]) ** 2

    return ladders.cheapest(len(targets), costs)
