"""The ways to the relaxed optimum: along `nu1`, directly, or from a known solution."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_imbd.homotopy.known import at_known_settings, relaxed_from
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.homotopy.stage1 import NU1_PACE, follow_nu1
from pyomo_imbd.nlp.optimality import OPTIMALITY_TOLERANCE
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.options import Options
from pyomo_imbd.subproblems import failure, rescaling
from pyomo_imbd.subproblems.certifying import certified
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, finish, tie_broken
from pyomo_imbd.subproblems.incumbent import Incumbent
from pyomo_imbd.subproblems.memory import LastRun
from pyomo_imbd.subproblems.solved import Solved
from pyomo_imbd.subproblems.solver import SubproblemSolver

# One solve corrects a wrong scale by about seven decades, and a double has 308.
_RESCALINGS = 44
# The optimality error of a relaxed point that is only there to be rounded.
_ROUGH_TOLERANCE = 1e-2


class _Found(NamedTuple):
    """As in `Relaxation`."""

    optimum: Solved
    centred: Solved
    known: Solved | None = None


def relax(solver: SubproblemSolver, incumbent: Incumbent, options: Options) -> Relaxation:
    program, ways = solver.program, _Ways(solver, options)
    failure.check_bounds(solver)
    found = _at_a_fitting_scale(solver, incumbent, ways)
    is_answer = options.relaxed or (program.is_complete and not program.choices.discrete.any())
    tolerance = OPTIMALITY_TOLERANCE if is_answer else _ROUGH_TOLERANCE
    optimum = certified(solver, "stage1", ways.posed(found.centred.cost), found.optimum, tolerance)
    failure.check_bounded(optimum)
    if not program.is_complete:
        program.widen(optimum.point.x)
    known = found.known
    known = known if known and known.is_feasible and incumbent.admits(known.point.x) else None
    variables = solver.screen.count_free(program.relaxed)
    return Relaxation(program.relaxed, program.choices, optimum, found.centred, variables, known)


def _at_a_fitting_scale(solver: SubproblemSolver, incumbent: Incumbent, ways: _Ways) -> _Found:
    program, start = solver.program, ways.known_start()
    found = ways.from_start(start)
    for _ in range(_RESCALINGS):
        failure.check_bounded(found.optimum)
        optimum = found.optimum.point
        if rescaling.set_penalties_aside(program, solver.screen, optimum):
            incumbent.forget()
            found = ways.from_start(start and LastRun(start.solution.cold()))
        elif rescaling.fit_scale(program, solver.screen, optimum):
            incumbent.forget()
            found = ways.directly(program.cold_at(optimum.x))
        else:
            break
    return found


class _Ways:
    def __init__(self, solver: SubproblemSolver, options: Options) -> None:
        self._solver, self._program, self._options = solver, solver.program, options

    def known_start(self) -> LastRun | None:
        program, start = self._program, self._options.start
        if start is None and not self._options.nu1_schedule:
            return program.last_run
        return LastRun(program.cold_at(program.initial)) if start == "case" else None

    def from_start(self, known: LastRun | None) -> _Found:
        if known is not None and (found := self._from_known(known)):
            return found
        if known is not None and not known.solution.is_cold:
            # Too far from the last solution to keep its multipliers, but its values still help.
            centred = self._centred(known.solution.cold())
            if centred.converged:
                return self._finished(centred, known.solution)
        cold = self._program.cold_at(self._program.initial)
        if self._options.no_stage1:
            return self.directly(cold)
        pace = NU1_PACE._replace(schedule=self._options.nu1_schedule)
        point, nu1 = follow_nu1(self._solver, cold, self._options.k_adj, pace)
        return self._finished(self._centred(cold if nu1 else point), cold)

    def directly(self, start: Point) -> _Found:
        return self._finished(self._centred(start), start)

    def posed(self, cost: float) -> Subproblem:
        problem = self._program.relaxed
        return problem if self._options.relaxed else tie_broken(self._solver, problem, cost)

    def _from_known(self, known: LastRun) -> _Found | None:
        solver, program = self._solver, self._program
        if (held := at_known_settings(solver, known)) is None:
            return None
        optimum = held
        if program.choices.discrete.any() or not program.is_complete:
            optimum = relaxed_from(solver, self.posed(held.cost), known, held)
        return _Found(optimum, optimum, held) if optimum.is_feasible else None

    def _centred(self, start: Point) -> Solved:
        problem = self._program.relaxed
        return centre(self._solver, "stage1", problem, start, WORKING_BARRIER, fail_fast=True)

    def _finished(self, centred: Solved, start: Point) -> _Found:
        optimum = centred
        if centred.converged:
            problem = self.posed(centred.cost)
            optimum = finish(self._solver, "stage1", problem, centred.point, centred.cost)
        if not optimum.is_feasible:
            failure.check_bounded(optimum)
            optimum = failure.after_stage1(self._solver, self._program.relaxed, start)
        return _Found(optimum, centred if centred.converged else optimum)
