"""Correct the objective's scale by what an optimum shows. Each says whether it changed it."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.optimality import is_pressed
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.subproblems import scaling
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.screening import Screen


def set_penalties_aside(program: Program, screen: Screen, optimum: Point) -> bool:
    """Take dear variables out of the scale, and hold them at their bounds if all are idle."""
    found = scaling.find_penalties(program.relaxed, program.slopes, optimum)
    if not (found & ~program.penalties).any():
        return False
    program.penalties = program.penalties | found
    program.rescale(scaling.mean_slope(program.slopes, program.penalties) or 1.0)
    screen.reset()
    continuous = program.penalties.copy()
    continuous[np.r_[program.choices.columns, program.choices.followers]] = False
    if is_pressed(program.relaxed, optimum)[continuous].all():
        screen.hold(program.relaxed, continuous, optimum.x)
    return True


def fit_scale(program: Program, screen: Screen, optimum: Point) -> bool:
    """Take the scale again, if it is far off."""
    slopes = scaling.slopes_near(program.relaxed, optimum.x)
    scale = scaling.mean_slope(slopes, program.penalties)
    if scale is None or 1 / scaling.MISFIT < scale / program.scale < scaling.MISFIT:
        return False
    program.slopes = slopes
    program.rescale(scale)
    screen.reset()
    return True
