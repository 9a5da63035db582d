"""Ways to hold a sub-problem's choices: fixed, pulled, or released again."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.solver import Session

# A pull to the prior, per range squared, in multiples of the final barrier: enough to keep a
# device that gains nothing from drifting with the barrier, and too little to cost anything.
_TIE_BREAK = 200


def fixed_at(session: Session, problem: Subproblem, settings: Floats) -> Subproblem:
    """`problem` with each discrete choice held, unless its setting is NaN."""
    choices = session.program.choices
    held = choices.discrete & ~np.isnan(settings)
    return problem.fixing(choices.columns[held], settings[held])


def pulled(
    session: Session, problem: Subproblem, weights: Floats | float, to: Floats
) -> Subproblem:
    """Add `weights * ((setting - to) / range)**2` for each choice whose `to` is not NaN."""
    choices = session.program.choices
    pull, target = np.zeros(len(problem.pull)), np.zeros(len(problem.pull))
    wanted = ~np.isnan(to) & problem.free[choices.columns]
    pull[choices.columns] = np.where(wanted, weights / choices.span**2, 0.0)
    target[choices.columns] = np.nan_to_num(to)
    return problem.replace(pull=pull, target=target)


def tie_break(session: Session, cost: float) -> float:
    """A gain in the scaled objective that is too small to move a device for."""
    return _TIE_BREAK * max(session.final_goal(cost).barrier, 1e-7)


def tie_broken(session: Session, problem: Subproblem, cost: float) -> Subproblem:
    return pulled(session, problem, tie_break(session, cost), session.program.choices.home)


def marginals(session: Session, point: Point) -> Floats:
    """The scaled objective's slope in each choice, at a point where it is held."""
    program = session.program
    return program.relaxed.lagrangian_gradient(point)[program.choices.columns]


def released(session: Session, point: Point, which: Mask) -> Point:
    """With some choices that were fixed moved just inside their bounds, and given multipliers."""
    choices, barrier = session.program.choices, point.barrier or 1e-3
    x, z_lower, z_upper = point.x.copy(), point.z_lower.copy(), point.z_upper.copy()
    columns, lower, upper = choices.columns[which], choices.lower[which], choices.upper[which]
    inset = np.minimum(barrier / abs(marginals(session, point)), 1e-2 * choices.span)[which]
    x[columns] = x[columns].clip(lower + inset, upper - inset)
    z_lower[columns] = barrier / np.maximum(x[columns] - lower, inset)
    z_upper[columns] = barrier / np.maximum(upper - x[columns], inset)
    return point.replace(x=x, z_lower=z_lower, z_upper=z_upper)
