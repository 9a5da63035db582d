"""What a user's rounding function is given: the relaxed optimum, and solves that go on from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import Constraint

from pyomo_imbd.engine import Outcome, Solved
from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.engine.path import value_at
from pyomo_imbd.errors import InputError
from pyomo_imbd.homotopy.limits import sensitivities_holding
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector.sensitivities import Sensitivities
from pyomo_imbd.nlp.problem import Subproblem

# In iterations: as for a node of branch and bound, which is the same kind of problem.
_COLD_EFFORT = 100
# The largest change of any variable in a central difference, where its error is about least.
_DIFFERENCE = 1e-5


class RelaxationView:
    """The optimum of Stage I, or that with some variables held by `fix`.

    `names`, `values` and `available` have an entry for each variable that is to be rounded: its
    name, its relaxed value, and its settings in rising order.
    """

    def __init__(self, evaluator: Evaluator, relaxation: Relaxation | None = None) -> None:
        self._evaluator, self._engine = evaluator, evaluator.engine
        self._relaxation = relaxation = relaxation or evaluator.relaxation
        self._point = relaxation.optimum.point
        self.names = [choice.name for choice in relaxation.choices.items]
        self.values = relaxation.values.copy()
        self.available = [choice.values for choice in relaxation.choices.items]

    def nearest(self) -> Floats:
        """Each variable's setting nearest to its relaxed value."""
        return self._relaxation.nearest()

    def objective(self, settings: Sequence[float] | Floats) -> float | None:
        """The objective after Stage II with these settings, or None where it finds no solution."""
        solved = self._evaluator.stage2(self._relaxation.checked(settings))
        return self._engine.program.objective(solved.cost) if solved.is_feasible else None

    def value(self, component: Any) -> Any:
        """Of a variable or an expression, or the one of that name, as `Step.value` gives it."""
        return value_at(self._engine.program, self._point.x, (0.0, 0.0), component)

    @property
    def marginals(self) -> Floats:
        """The objective's slope in each variable: about 0 unless it is held, or at an end."""
        program = self._engine.program
        return self._relaxation.marginals(self._point) * program.sign * program.scale

    def dual(self, constraint: Any) -> Any:
        """The objective's slope in the right-hand side, by index if the constraint has one."""
        program = self._engine.program
        model = program.pyomo_model
        found = model.find_component(constraint) if isinstance(constraint, str) else constraint
        if getattr(found, "ctype", None) is not Constraint or found.model() is not model.model():
            raise InputError(f"{constraint} is not a constraint of the model")
        rows = dict(found.items()) if found.is_indexed() else {None: found}
        slopes = Outcome("relaxed", "", program, self._point).duals(rows.values()).tolist()
        return dict(zip(rows, slopes, strict=True)) if found.is_indexed() else slopes[0]

    def sensitivity(self, name: str, component: Any) -> Any:
        """The slope of `value(component)` in the named variable, as the optimum follows it."""
        column = self._relaxation.choices.columns[self._index(name)]
        direction = self._sensitivities.of(column)
        width = _DIFFERENCE / abs(direction).max()
        above, below = (
            value_at(self._engine.program, self._point.x + side * direction, (0.0, 0.0), component)
            for side in (width, -width)
        )

        def slope(high: float | None, low: float | None) -> float | None:
            return None if high is None or low is None else float((high - low) / (2 * width))

        if isinstance(above, dict):
            return {index: slope(above[index], below[index]) for index in above}
        return slope(above, below)

    def fix(self, settings: Mapping[str, float]) -> RelaxationView | None:
        """The relaxation with the named variables held too, or None where no solution is found.

        A value may lie between settings. This relaxation stays as it is.
        """
        relaxation, choices = self._relaxation, self._relaxation.choices
        values, held = relaxation.values.copy(), []
        for name, setting in settings.items():
            held.append(k := self._index(name))
            low, high, room = choices.lower[k], choices.upper[k], 1e-7 * choices.span[k]
            if not (isinstance(setting, Real) and low - room <= float(setting) <= high + room):
                raise InputError(f"{name} must be from {low:g} to {high:g}, not {setting!r}")
            values[k] = np.clip(float(setting), low, high)
        problem = relaxation.problem.fixing(choices.columns[held], values[held])
        with np.errstate(all="ignore"):
            optimum, centred = self._solved(problem, values)
        if not optimum.is_feasible:
            return None
        narrowed = Relaxation.of(self._engine, problem, optimum, centred)
        return RelaxationView(self._evaluator, narrowed)

    def _solved(self, problem: Subproblem, values: Floats) -> tuple[Solved, Solved]:
        """The optimum and a centred point: warm-started, or else from the values alone."""
        engine, relaxation, choices = self._engine, self._relaxation, self._relaxation.choices
        is_free = problem.free[choices.columns]
        start = relaxation.start
        start = choices.moved_to(start, np.where(is_free, choices.at(start), values))
        centred = engine.centre("rounding", problem, start, WORKING_BARRIER, fail_fast=True)
        if centred.converged:
            return engine.finish("rounding", problem, centred.point, centred.cost), centred
        goal = engine.final_goal(relaxation.optimum.cost, _COLD_EFFORT)
        optimum = engine.solve("rounding", problem, start.cold(), goal)
        return optimum, optimum

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        """A held variable is freed and held by a stiff term instead, so that it has a slope."""
        whole, columns = self._evaluator.relaxation, self._relaxation.choices.columns
        held = whole.problem.free[columns] & ~self._relaxation.problem.free[columns]
        with np.errstate(all="ignore"):
            point = whole.released(self._point, held)
            return sensitivities_holding(self._engine, whole.problem, point, held)

    def _index(self, name: str) -> int:
        if not isinstance(name, str) or name not in self._indices:
            raise InputError(f"{name} is not one of the strings in the relaxation's names")
        return self._indices[name]

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {choice.name: k for k, choice in enumerate(self._relaxation.choices.items)}
