"""How exact a sub-problem's point is, and solving on until it is within `path_tolerance`."""

from __future__ import annotations

from pyomo_imbd.nlp.optimality import optimality_error
from pyomo_imbd.nlp.problem import Goal, Subproblem
from pyomo_imbd.subproblems.solver import Solved, SubproblemSolver

# The lowest that the solvers handle. A magnified objective stands in for a lower one.
_BARRIER, _MAGNIFICATIONS = 1e-9, (1.0, 1e2, 1e4)
_EFFORT = 200
# An unloaded grid's cost is so flat in the voltages that they are off by 1e5 times the error. The
# share of the tolerance that is aimed for makes up for most of that, in a few iterations.
_AIM = 1e-4


def measured(problem: Subproblem, solved: Solved) -> Solved:
    return solved._replace(subproblem_error=optimality_error(problem, solved.point))


def tightened(
    solver: SubproblemSolver, problem: Subproblem, solved: Solved, tolerance: float
) -> Solved:
    """The sub-problem's optimum, from a point on the way there, or the most exact point reached.

    Its `iterations` count those of `solved` too.
    """
    best, iterations, least = solved, solved.iterations, float("inf")
    for factor in _MAGNIFICATIONS:
        goal = Goal(_BARRIER, tight=True, max_iterations=_EFFORT, magnification=factor)
        in_proportion = problem.replace(proximal_weight=factor * problem.proximal_weight)
        again = solver.solve(in_proportion, best.point, goal)
        iterations += again.iterations
        error = optimality_error(problem, again.point)
        # The solvers' easing of the bounds leaves a floor of about 1e-8, which hides any gain.
        if again.converged and error < max(least, tolerance):
            best, least = again, error
        if least <= _AIM * tolerance or solver.stopper.due():
            break
    waypoint = solved.waypoint or best.waypoint
    return measured(problem, best._replace(iterations=iterations, waypoint=waypoint))
