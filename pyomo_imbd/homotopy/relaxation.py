"""What a rounding strategy is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.homotopy.stage2 import follow_nu2
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.subproblems.holding import fixed_at
from pyomo_imbd.subproblems.solver import TOLERANCE, Session, Solved

# A gap to the relaxed cost, as a share of it, that is not worth a search.
GOOD_GAP = 5e-4
# The same for a problem of so few free variables that an iteration takes milliseconds.
_CHEAP_GAP, _CHEAP_VARIABLES = 1e-4, 6_000


class Relaxation:
    """The optimum of Stage I. `names`, `values` and `available` have an entry for each variable
    that is to be rounded: its name, its relaxed value, and its settings in rising order.

    The other attributes serve the built-in strategies, and may change.
    """

    def __init__(
        self, session: Session, problem: Subproblem, optimum: Solved, centred: Solved
    ) -> None:
        self.session, self.problem, self.optimum = session, problem, optimum
        self.centred = centred.point.replace(
            barrier=max(centred.point.barrier or 0, WORKING_BARRIER)
        )
        self.centred_cost = centred.cost
        # What gaps are measured against: the cost that varies, unless that is next to nothing.
        x = optimum.point.x
        slopes = problem.lagrangian_gradient(optimum.point.replace(y=0 * optimum.point.y))
        self.size = max(min(abs(optimum.cost), np.nansum(abs(slopes * x))), 1e-2)
        self.variables = int((problem.free & ~session.screen.idle).sum())
        self.is_cheap = self.variables <= _CHEAP_VARIABLES
        default = _CHEAP_GAP if self.is_cheap else GOOD_GAP
        self.wanted_gap = default if session.gap is None else session.gap
        self.good_gap = max(self.wanted_gap, GOOD_GAP)
        self.searches_until_due = not (session.gap is None or session.stopper.seconds is None)
        self.choices = choices = session.program.choices
        self.names = [choice.name for choice in choices.items]
        self.values = optimum.point.x[choices.columns]
        self.available = [choice.values for choice in choices.items]
        self.movable = problem.free[choices.columns] & choices.discrete
        self.incumbent: Solved | None = None
        self._finished: dict[bytes, Solved] = {}
        if not self.movable.any():
            self.remember(optimum)

    def nearest(self) -> Floats:
        """Each variable's setting nearest to its relaxed value."""
        return self.choices.nearest(self.values)

    def objective(self, settings: Sequence[float] | Floats) -> float | None:
        """The objective after Stage II with these settings, or None where it finds no solution."""
        solved = self.stage2(self.checked(settings))
        return self.session.program.objective(solved.cost) if is_feasible(solved) else None

    def checked(self, settings: Sequence[float] | Floats) -> Floats:
        given = np.array(settings, float)
        if given.shape != self.values.shape:
            raise InputError(f"a rounding must give {len(self.values)} settings, one a variable")
        exact = self.choices.nearest(given)
        for k in np.flatnonzero(~(abs(exact - given) <= 1e-7 * self.choices.span)):
            raise InputError(f"{given[k]:g} is not one of the settings of {self.names[k]}")
        return exact

    def gap(self, bound: float | None = None) -> float:
        """How far the best verified point is above a cost, by default the relaxed one."""
        best, bound = self.session.best, self.optimum.cost if bound is None else bound
        return np.inf if best is None else (best.cost - bound) / self.size

    def keeps_incumbent(self) -> bool:
        """Whether the run began at a known solution, and has found nothing clearly cheaper."""
        return self.incumbent is not None and self.gap(self.incumbent.cost) > -self.good_gap

    def stage2(self, settings: Floats, start: Point | None = None, failures: int = 4) -> Solved:
        """Stage II to an optimum. Settings that have been finished before cost nothing."""
        if known := self.known(settings):
            return known
        point = start or self.centred
        solved, reached = follow_nu2(self.session, self.problem, point, settings, failures=failures)
        return solved._replace(converged=False) if reached > 0 else self.polish(solved)

    def afresh(self, problem: Subproblem, settings: Floats) -> Solved:
        """A centred point for settings too far from the relaxed ones for a warm start."""
        start = self.centred.replace(x=self.choices.placed(self.centred.x, settings), barrier=None)
        return centre(self.session, "rounding", problem, start, WORKING_BARRIER, fail_fast=True)

    def known(self, settings: Floats) -> Solved | None:
        return self._finished.get(settings[self.choices.discrete].tobytes())

    def polish(self, solved: Solved) -> Solved:
        """The optimum at the settings of a point that is centred or better."""
        if not solved.is_optimum:
            problem = fixed_at(self.session, self.problem, solved.point.x[self.choices.columns])
            solved = finish(self.session, "stage2", problem, solved.point, solved.cost)
        if is_feasible(solved):
            self.remember(solved)
        return solved

    def remember(self, solved: Solved) -> None:
        """Note a finished point, so that its settings are not solved again."""
        settings = solved.point.x[self.choices.columns]
        self._finished[settings[self.choices.discrete].tobytes()] = solved


class Rounding(Protocol):
    """A rounding strategy: one available setting for each of the relaxation's variables."""

    def __call__(self, relaxation: Relaxation, /) -> Sequence[float] | Floats: ...


def is_feasible(solved: Solved) -> bool:
    return solved.converged and solved.violation <= TOLERANCE
