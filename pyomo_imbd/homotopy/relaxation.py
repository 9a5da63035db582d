"""The optimum of Stage I, as the rounding sees it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.subproblems import posing
from pyomo_imbd.subproblems.choices import Choices
from pyomo_imbd.subproblems.descent import WORKING_BARRIER
from pyomo_imbd.subproblems.solved import Solved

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
        return posing.fixed_at(self.choices, self.problem, settings)

    def marginals(self, point: Point) -> Floats:
        return posing.marginals(self.choices, self.problem, point)

    def released(self, point: Point, which: Mask) -> Point:
        return posing.released(self.choices, self.problem, point, which)
