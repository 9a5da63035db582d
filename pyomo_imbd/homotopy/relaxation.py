"""What a rounding strategy is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.homotopy.descent import finish
from pyomo_imbd.homotopy.session import TOLERANCE, Session, Solved
from pyomo_imbd.homotopy.stage2 import fixed_at, follow_nu2
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point, Subproblem


class Relaxation:
    """The optimum of Stage I. `names`, `values` and `available` have an entry for each variable
    that is to be rounded: its name, its relaxed value, and its settings in rising order.

    The other attributes serve the built-in strategies, and may change.
    """

    def __init__(
        self, session: Session, problem: Subproblem, optimum: Solved, centred: Point
    ) -> None:
        self.session, self.problem, self.optimum, self.centred = session, problem, optimum, centred
        self.choices = choices = session.program.choices
        self.names = [choice.name for choice in choices.items]
        self.values = optimum.point.x[choices.columns]
        self.available = [choice.values for choice in choices.items]
        self.movable = problem.free[choices.columns] & choices.discrete
        self.incumbent: Solved | None = None
        self._finished: dict[bytes, Solved] = {}

    def nearest(self) -> Floats:
        """Each variable's setting nearest to its relaxed value."""
        return self.choices.nearest(self.values)

    def objective(self, settings: Sequence[float] | Floats) -> float | None:
        """The objective after Stage II with these settings, or None where it finds no solution."""
        solved = self.stage2(self.checked(settings))
        return solved.cost / self.problem.objective_weight if is_feasible(solved) else None

    def checked(self, settings: Sequence[float] | Floats) -> Floats:
        given = np.array(settings, float)
        if given.shape != self.values.shape:
            raise InputError(f"a rounding must give {len(self.values)} settings, one a variable")
        exact = self.choices.nearest(given)
        for k in np.flatnonzero(~(abs(exact - given) <= 1e-7 * self.choices.span)):
            raise InputError(f"{given[k]:g} is not one of the settings of {self.names[k]}")
        return exact

    def stage2(self, settings: Floats, start: Point | None = None, failures: int = 4) -> Solved:
        """Stage II to an optimum. Settings that have been finished before cost nothing."""
        key = settings[self.choices.discrete].tobytes()
        if key not in self._finished:
            session, point = self.session, start or self.centred
            solved, reached = follow_nu2(session, self.problem, point, settings, failures=failures)
            if reached > 0:
                return solved._replace(converged=False)
            self._finished[key] = finish(
                session, "stage2", fixed_at(session, self.problem, settings), solved
            )
        return self._finished[key]

    def remember(self, solved: Solved) -> None:
        """Note a finished point, so that its settings are not solved again."""
        settings = solved.point.x[self.choices.columns]
        self._finished[settings[self.choices.discrete].tobytes()] = solved


class Rounding(Protocol):
    """A rounding strategy: one available setting for each of the relaxation's variables."""

    def __call__(self, relaxation: Relaxation, /) -> Sequence[float] | Floats: ...


def is_feasible(solved: Solved) -> bool:
    return solved.converged and solved.violation <= TOLERANCE
