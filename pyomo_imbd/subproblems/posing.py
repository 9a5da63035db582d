"""Ways to hold a sub-problem's choices: fixed, pulled by a proximal term, or released again."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.choices import Choices, is_set


def fixed_at(choices: Choices, problem: Subproblem, settings: Floats) -> Subproblem:
    """`problem` with each discrete choice held, unless its setting is `RELAXED`."""
    held = choices.discrete & is_set(settings)
    return problem.fixing(choices.columns[held], settings[held])


def with_proximal_term(
    choices: Choices, problem: Subproblem, weights: Floats | float, centres: Floats
) -> Subproblem:
    """Add  weight * ((setting - centre) / range)**2  for each free choice that has a centre."""
    weight, centre = np.zeros((2, len(problem.free)))
    wanted = is_set(centres) & problem.free[choices.columns]
    weight[choices.columns] = np.where(wanted, weights / choices.span**2, 0.0)
    centre[choices.columns] = np.nan_to_num(centres)
    return problem.replace(proximal_weight=weight, proximal_centre=centre)


def marginals(choices: Choices, problem: Subproblem, point: Point) -> Floats:
    """The scaled objective's slope in each choice, at a point where it is held."""
    return problem.lagrangian_gradient(point)[choices.columns]


def released(choices: Choices, problem: Subproblem, point: Point, which: Mask) -> Point:
    """With some choices that were fixed moved just inside their bounds, and given multipliers."""
    barrier, slopes = point.barrier or 1e-3, abs(marginals(choices, problem, point))
    x, z_lower, z_upper = point.x.copy(), point.z_lower.copy(), point.z_upper.copy()
    columns, lower, upper = choices.columns[which], choices.lower[which], choices.upper[which]
    inset = np.minimum(barrier / slopes, 1e-2 * choices.span)[which]
    x[columns] = x[columns].clip(lower + inset, upper - inset)
    z_lower[columns] = barrier / np.maximum(x[columns] - lower, inset)
    z_upper[columns] = barrier / np.maximum(upper - x[columns], inset)
    return point.replace(x=x, z_lower=z_lower, z_upper=z_upper)
