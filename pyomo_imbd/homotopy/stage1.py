"""Stage I: from the trivial problem at `nu1` = 1 to the relaxed one at 0."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.stepping import walk
from pyomo_imbd.nlp.compile.model import Data
from pyomo_imbd.nlp.problem import Goal, Point
from pyomo_imbd.subproblems.descent import PATH_BARRIER
from pyomo_imbd.subproblems.holding import pulled
from pyomo_imbd.subproblems.solver import Session, Solved

_FIRST_STEP = 0.3
_FAILURES = 2


def follow_nu1(session: Session, start: Point, k_adj: float) -> tuple[Point, float]:
    """The last point on the path, and its `nu1`. That is 0 unless the path was lost."""
    program = session.program
    problems = {0.0: program.relaxed}

    def advance(point: Point, nu1: float, target: float) -> Solved:
        problems[target] = program.deformed(target)
        problem = pulled(session, problems[target], target * k_adj, program.choices.home)
        point = carried(point, problems[nu1].data, problem.data)
        goal = Goal(PATH_BARRIER, max_iterations=40 if target == 1 else 25, fail_fast=True)
        return session.solve("stage1", problem, point, goal, target)

    trivial = advance(start, 0.0, 1.0)
    if not trivial.converged:
        return start, 1.0
    return walk(advance, trivial.point, _FIRST_STEP, _FAILURES)


def carried(point: Point, before: Data, after: Data) -> Point:
    """Predict the next point: each variable keeps its place between bounds that have moved."""
    with np.errstate(all="ignore"):
        stretch = (after.upper - after.lower) / (before.upper - before.lower)
        boxed = np.isfinite(stretch) & (stretch > 0)
        stretch = np.where(boxed, stretch, 1.0)
        anchors = [
            (np.isfinite(old) & np.isfinite(new), new + (point.x - old) * stretch)
            for old, new in ((before.lower, after.lower), (before.upper, after.upper))
        ]
    bounded, places = zip(*anchors, strict=True)
    x = np.select(bounded, places, point.x).clip(after.lower, after.upper)
    return point.replace(x=x, z_lower=point.z_lower / stretch, z_upper=point.z_upper / stretch)
