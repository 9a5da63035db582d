"""From relaxed settings to trajectories, by the alternating direction method of multipliers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.trajectories.dynamic_programming import TrajectorySpace
from pyomo_imbd.rounding.tuning import ARRIVED

# Proximal weights for a step squared, as shares of a device's part of the cost. The first is below
# a fine tap's own curvature, and only a limit resists the last.
_FIRST_WEIGHT, _LAST_WEIGHT = 1e-3, 1e4
# A device is stuck at a limit if a round changes its distance from z by under this share. Its
# multiplier then grows this much faster than the weight, or z would never move to meet it.
_STUCK, _STUCK_BOOST = 0.2, 1.5


class Linearisation(NamedTuple):
    """The devices' levels and the cost's gradient there, each as periods by devices."""

    levels: Floats
    slopes: Floats


def admm(
    space: TrajectorySpace,
    solve_proximal: Callable[[Floats, Floats], Linearisation],
    relaxed: Linearisation,
    sizes: Floats,
    growth: float,
) -> Iterator[Indices]:
    """Yields z whenever s agrees with it, and once more when the weight has reached its limit.

    `solve_proximal(centres, weights)` solves for continuous settings s, and `sizes` are the
    periods' costs. With g the last gradient, and a weight w that grows by `growth` in each round:

        z = argmin  g (z - s) + w (z - s)**2 + the operations' price      over the trajectories
        s = argmin  cost(s) - g (s - z) + w (s - z)**2                    in each period

    Where a limit keeps s from z, the multiplier g grows until z moves instead.
    """
    share, continuous, residual = _FIRST_WEIGHT, relaxed, np.zeros(relaxed.levels.shape)
    levels, is_stuck = relaxed.levels, np.zeros(relaxed.levels.shape, bool)
    while True:
        weights = np.broadcast_to(share * sizes[:, None] / len(space), continuous.levels.shape)
        targets = continuous.levels - continuous.slopes / (2 * weights)
        trajectories = nearest_trajectories(space, targets, weights)
        last, levels = levels, space.levels(trajectories)
        if share > _LAST_WEIGHT and weights.min() > _LAST_WEIGHT * space.price:
            yield trajectories
            return
        # Once z has moved to meet a stuck device, the boosted multiplier would drive it back.
        slopes = np.where(is_stuck & (levels != last), 0.0, continuous.slopes)
        continuous = solve_proximal(levels + slopes / (2 * weights), weights)
        last_residual, residual = residual, continuous.levels - levels
        is_away = abs(residual) >= 10 * ARRIVED
        if not is_away.any():
            yield trajectories
        is_stuck = is_away & (abs(residual - last_residual) < _STUCK * abs(residual))
        boost = np.where(is_stuck, _STUCK_BOOST * growth, 1.0)
        continuous = continuous._replace(slopes=continuous.slopes * boost)
        share *= growth


def nearest_trajectories(space: TrajectorySpace, targets: Floats, weights: Floats) -> Indices:
    def costs(devices: Indices, levels: Floats) -> Floats:
        return weights[:, devices, None] * (levels - targets[:, devices, None]) ** 2

    return space.cheapest(len(targets), costs)
