"""What a rounding works with: the relaxed optimum, and Stage II from there to any settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_imbd.engine import Engine, Solved
from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.errors import InputError
from pyomo_imbd.homotopy.stage2 import follow_nu2
from pyomo_imbd.homotopy.step_control import StepControl
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.choices import Choices

# In units of the scaled objective: gaps to a smaller cost would be mostly the barrier's.
_LEAST_SIZE = 1e-2


@dataclass(frozen=True, eq=False)
class Relaxation:
    """`centred` is on the way to the `optimum`, and a better start for other settings.

    `known` is the optimum at the settings that the run began with, if it began at a solution.
    `variables` counts the free ones.
    """

    problem: Subproblem
    choices: Choices
    optimum: Solved
    centred: Solved
    variables: int
    known: Solved | None = None

    @staticmethod
    def of(
        engine: Engine,
        problem: Subproblem,
        optimum: Solved,
        centred: Solved,
        known: Solved | None = None,
    ) -> Relaxation:
        variables = engine.screen.count_free(problem)
        return Relaxation(problem, engine.program.choices, optimum, centred, variables, known)

    @cached_property
    def start(self) -> Point:
        point = self.centred.point
        return point.replace(barrier=max(point.barrier or 0, WORKING_BARRIER))

    @cached_property
    def values(self) -> Floats:
        return self.choices.at(self.optimum.point)

    @cached_property
    def movable(self) -> Mask:
        return self.problem.free[self.choices.columns] & self.choices.discrete

    @cached_property
    def size(self) -> float:
        """What gaps are measured against: the cost that varies, unless that is next to nothing."""
        point = self.optimum.point
        slopes = self.problem.lagrangian_gradient(point.replace(y=0 * point.y))
        return max(min(abs(self.optimum.cost), np.nansum(abs(slopes * point.x))), _LEAST_SIZE)

    def nearest(self) -> Floats:
        return self.choices.nearest(self.values)

    def settings_at(self, point: Point) -> Floats:
        return self.choices.nearest(self.choices.at(point))

    def checked(self, settings: Sequence[float] | Floats) -> Floats:
        given, choices = np.array(settings, float), self.choices
        if given.shape != self.values.shape:
            raise InputError(f"a rounding must give {len(self.values)} settings, one a variable")
        exact = choices.nearest(given)
        for k in np.flatnonzero(~(abs(exact - given) <= 1e-7 * choices.span)):
            raise InputError(f"{given[k]:g} is not one of the settings of {choices.items[k].name}")
        return exact

    def fixed_at(self, settings: Floats) -> Subproblem:
        return self.choices.fixed_at(self.problem, settings)

    def marginals(self, point: Point) -> Floats:
        return self.choices.marginals(self.problem, point)

    def released(self, point: Point, which: Mask) -> Point:
        return self.choices.released(self.problem, point, which)


class Evaluator:
    """Stage II from a relaxation, for any settings, each once. The incumbent gets every point."""

    def __init__(self, relaxation: Relaxation, engine: Engine, control: StepControl) -> None:
        self.relaxation, self.engine, self._control = relaxation, engine, control
        self._finished: dict[bytes, Solved] = {}
        if not relaxation.movable.any():
            self.remember(relaxation.optimum)
        elif relaxation.known is not None:
            self.remember(relaxation.known)

    @property
    def best(self) -> Solved | None:
        return self.engine.incumbent.best

    @property
    def iterations(self) -> int:
        return self.engine.iterations

    def within_budget(self, settings: Floats) -> bool:
        return self.engine.incumbent.within_budget(settings)

    def is_late(self) -> bool:
        """Whether a search must end, for the time limit."""
        return self.engine.stopper.ends_search()

    def gap(self, bound: float | None = None) -> float:
        """How far the best point is above a cost, by default the relaxed one, as a share."""
        bound = self.relaxation.optimum.cost if bound is None else bound
        return np.inf if self.best is None else (self.best.cost - bound) / self.relaxation.size

    def stage2(
        self, settings: Floats, start: Point | None = None, failures: int | None = None
    ) -> Solved:
        """To the optimum at these settings, from a point that is centred for others."""
        if finished := self.finished(settings):
            return finished
        relaxation, engine = self.relaxation, self.engine
        # An exact path is that of `Homotopy.subproblem`, which begins at the relaxed optimum.
        is_exact = start is None and engine.options.path_tolerance is not None
        optimum, start = relaxation.optimum.point if is_exact else None, start or relaxation.start
        control = self._control if failures is None else self._control._replace(failures=failures)
        solved, reached = follow_nu2(engine, relaxation.problem, start, settings, control, optimum)
        return solved._replace(converged=False) if reached > 0 else self.polished(solved)

    def resolve(self, settings: Floats) -> Solved:
        """The optimum at these settings with no Stage II, from the relaxed one."""
        optimum = self.relaxation.optimum
        goal = replace(self.engine.final_goal(optimum.cost, 200), fail_fast=True)
        problem = self.relaxation.fixed_at(settings)
        solved = self.engine.solve("stage2", problem, optimum.point.cold(), goal)
        if solved.is_feasible:
            self.remember(solved)
        return solved

    def finish_at(self, point: Point | None) -> None:
        """Stage II at the settings of a centred point that a search has ended on, if any."""
        if point is not None:
            self.stage2(self.relaxation.settings_at(point), point)

    def afresh(self, problem: Subproblem, settings: Floats) -> Solved:
        """A centred point for settings too far from the relaxed ones for a warm start."""
        start = self.relaxation.choices.moved_to(self.relaxation.start, settings).cold()
        return self.engine.centre("rounding", problem, start, fail_fast=True)

    def polished(self, solved: Solved) -> Solved:
        """The optimum at the settings of a point that is centred or better."""
        if not solved.is_optimum:
            problem = self.relaxation.fixed_at(self.relaxation.choices.at(solved.point))
            solved = self.engine.finish("stage2", problem, solved.point, solved.cost)
        if solved.is_feasible:
            self.remember(solved)
        return solved

    def finished(self, settings: Floats) -> Solved | None:
        return self._finished.get(self._key(settings))

    def remember(self, solved: Solved) -> None:
        """Note an optimum, so that its settings are not solved again."""
        self._finished[self._key(self.relaxation.choices.at(solved.point))] = solved

    def _key(self, settings: Floats) -> bytes:
        return settings[self.relaxation.choices.discrete].tobytes()
