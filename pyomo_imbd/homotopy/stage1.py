"""Stage I: from the trivial problem at `nu1` = 1 to the relaxed one at 0."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.step_control import Pace, walk
from pyomo_imbd.nlp.compile.model import Data
from pyomo_imbd.nlp.problem import Goal, Point
from pyomo_imbd.subproblems.descent import PATH_BARRIER
from pyomo_imbd.subproblems.posing import with_proximal_term
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver

# On the paper's cases, 0.3 is the longest first step that takes only a few iterations. After more
# failures than these, a direct solve is the cheaper way.
NU1_PACE = Pace(first_step=0.3, failures=2, effort=25)
# The cold start at 1 may take this many times a step's iterations.
_TRIVIAL_EFFORT = 1.6
# A step to 0 may take at least this many. Where many limits bind, it converges slowly, and a cold
# start in its place is no shorter and can end at a dearer optimum.
_ARRIVAL_EFFORT = 60


def follow_nu1(
    solver: SubproblemSolver, start: Point, k_adj: float, pace: Pace, lasting: float = 0.0
) -> tuple[Point, float]:
    """The last point on the path, and its `nu1`. That is 0 unless the path was lost.

    minimise    f(x) + (nu1 k_adj + lasting) sum((adjustment / range)**2) + the model's penalties
    subject to  g(x, nu1) = 0,  h(x, nu1) <= 0,  each setting between its ends
    """
    program, choices = solver.program, solver.program.choices
    problems = {0.0: program.relaxed}
    efforts = {1.0: round(_TRIVIAL_EFFORT * pace.effort), 0.0: max(_ARRIVAL_EFFORT, pace.effort)}

    def advance(point: Point, nu1: float, target: float) -> Solved:
        problems[target] = program.deformed(target)
        weight = target * k_adj + lasting
        problem = with_proximal_term(choices, problems[target], weight, choices.home)
        point = predicted(point, problems[nu1].data, problem.data)
        goal = Goal(PATH_BARRIER, max_iterations=efforts.get(target, pace.effort), fail_fast=True)
        return solver.solve("stage1", problem, point, goal, target)

    trivial = advance(start, 0.0, 1.0)
    if not trivial.converged:
        return start, 1.0
    return walk(advance, trivial.point, pace)


def predicted(point: Point, before: Data, after: Data) -> Point:
    """The next point, where each variable keeps its place between bounds that have moved."""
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
