"""The objective's scale: the slope of the terms that are at work, so that multipliers are near 1.

It is first guessed at the start, and then checked at the relaxed optimum.
"""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.compile.model import OBJECTIVE, CompiledModel
from pyomo_imbd.nlp.optimality import is_pressed, slopes_around
from pyomo_imbd.nlp.problem import Point, Subproblem

# Slopes this many times above all the others are penalties, such as the price of shedding load.
# Neighbouring prices of the public grids differ by a factor of 6 at most.
_PENALTY_GAP = 8.0
# Penalties that distort the scale by less than this factor are not worth starting again for.
_DISTORTION = 1.5
# The barriers and tolerances work for a scale that is wrong by up to this factor.
MISFIT = 30.0


def slopes_near(problem: Subproblem, x: Floats) -> Floats:
    """The size of the objective's slope in each variable.

    The median of three points is misled neither by a stationary point nor by a pole.
    """
    sizes = np.nan_to_num(abs(slopes_around(problem, x)), posinf=0.0)
    median = np.median(sizes, axis=0)
    return np.where(median > 0, median, sizes.max(axis=0))


def mean_slope(slopes: Floats, ignored: Mask) -> float | None:
    counted = slopes[~ignored & (slopes > 0)]
    return float(counted.mean()) if len(counted) else None


def find_penalties(problem: Subproblem, slopes: Floats, optimum: Point) -> Mask:
    """The variables that are far dearer than the rest, if most of them stay at their bounds."""
    order = np.argsort(-slopes, kind="stable")[: np.count_nonzero(slopes)]
    ranked, idle = slopes[order], np.cumsum(is_pressed(problem, optimum)[order])
    penalties = np.zeros(len(slopes), bool)
    above = 0
    for count in np.flatnonzero(ranked[:-1] > _PENALTY_GAP * ranked[1:]) + 1:
        idle_in_tier = idle[count - 1] - (idle[above - 1] if above else 0)
        if 2 * idle_in_tier <= count - above:
            break
        above = int(count)
    if above and ranked.mean() > _DISTORTION * ranked[above:].mean():
        penalties[order[:above]] = True
    return penalties


def constant_cost(model: CompiledModel, parameters: Floats, x: Floats) -> float:
    """The sum of the objective's terms that no free variable enters."""
    is_free = np.array([not variable.fixed for variable in model.variables.items], bool)
    total = 0.0
    for group in model.structure.groups:
        constant = group.rows == OBJECTIVE
        for column in group.variables:
            constant &= ~is_free[column]
        if (terms := np.flatnonzero(constant)).size:
            inputs = [x[column[terms]] for column in group.variables]
            (values,) = group.tapes[0].bound(len(inputs), group.data(parameters, terms))(inputs)
            total += float(np.broadcast_to(values, terms.shape).sum())
    return total if np.isfinite(total) else 0.0
