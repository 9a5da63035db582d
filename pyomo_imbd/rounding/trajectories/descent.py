"""Local search over trajectories, on a separable quadratic model of the cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.trajectories.dynamic_programming import TrajectorySpace

# If a rejected proposal comes up again, its curvatures rise by this multiple of its predicted gain.
_CURVATURE_BOOST = 2.0
# A broken limit adds curvature to every device that affects it. That is kept only for the devices
# with at least this share of the largest curvature in their period.
_BINDING_SHARE = 0.5


class TrajectoryCost(NamedTuple):
    """Trajectories with their cost, operations included, and its gradient.

    If they are infeasible, both are of a feasible point nearby, with a penalty on the distance.
    """

    trajectories: Indices
    cost: float
    slopes: Floats
    is_feasible: bool

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.is_feasible, self.cost


def local_descent(
    space: TrajectorySpace,
    evaluate: Callable[[Indices], TrajectoryCost],
    best: TrajectoryCost,
    may_gain: Callable[[float], bool],
    reach: Indices | None = None,
) -> TrajectoryCost:
    """Repeatedly try the trajectories that minimise  slope * change + curvature * change**2.

    Each device has a curvature for each period and direction. It is 0 until a trial gives a secant
    estimate. `may_gain` says whether a predicted gain is worth a trial. A trial moves each device
    by at most its `reach` in positions, by default 1.
    """
    reach = np.ones(len(space), np.intp) if reach is None else reach
    curvatures, tried = np.zeros((2, *best.trajectories.shape)), set()
    while True:
        trajectories = _proposed(space, best, curvatures, reach)
        change = space.levels(trajectories) - space.levels(best.trajectories)
        moved = np.nonzero(change)
        at, steps = ((change[moved] > 0).astype(np.intp), *moved), change[moved]
        gain = space.operations_cost(best.trajectories) - space.operations_cost(trajectories)
        gain -= best.slopes[moved] @ steps + curvatures[at] @ steps**2
        if not (gain > 0 and may_gain(gain)):
            return best
        if trajectories.tobytes() in tried:
            curvatures[at] += _CURVATURE_BOOST * gain / (steps @ steps)
            continue
        tried.add(trajectories.tobytes())
        trial = evaluate(trajectories)
        seen = ((trial.slopes - best.slopes)[moved] / (2 * steps)).clip(0)
        if not (trial.is_feasible and best.is_feasible):
            worst = np.zeros(len(trajectories))
            np.maximum.at(worst, moved[0], seen)
            seen = np.where(seen >= _BINDING_SHARE * worst[moved[0]], seen, 0.0)
        if trial.rank < best.rank:
            curvatures[(1 - at[0], *moved)] = seen
            curvatures[at] = seen if best.is_feasible else 0.0
            best = trial
        else:
            curvatures[at] = np.maximum(curvatures[at], seen)


def _proposed(
    space: TrajectorySpace, best: TrajectoryCost, curvatures: Floats, reach: Indices
) -> Indices:
    def costs(devices: Indices, levels: Floats) -> Floats:
        positions = best.trajectories[:, devices, None]
        change, (down, up) = levels - levels[positions], curvatures[:, :, devices, None]
        cost = best.slopes[:, devices, None] * change + np.where(change > 0, up, down) * change**2
        is_near = abs(np.arange(len(levels)) - positions) <= reach[devices, None]
        return np.where(is_near, cost, np.inf)

    return space.cheapest(len(best.trajectories), costs)
