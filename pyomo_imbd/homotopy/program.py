"""A declared model as a family of sub-problems."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import maximize

from pyomo_imbd.homotopy import declarations as roles
from pyomo_imbd.homotopy.choices import find_choices, has_wide_integers
from pyomo_imbd.homotopy.declarations import declared, factors, members
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.compiled import OBJECTIVE, CompiledModel, Data
from pyomo_imbd.nlp.functions import Functions
from pyomo_imbd.nlp.problem import Point, Subproblem


class Memory:
    """What a model keeps between solves. A clone or a pickle of it starts with none."""

    def __init__(self) -> None:
        self.compiled: CompiledModel | None = None
        self.solution: Point | None = None
        self.scale = 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    @staticmethod
    def of(model: Any) -> Memory:
        return vars(model).setdefault("_imbd_memory", Memory())


class Program:
    """`relaxed` is the undeformed problem with every choice free between its end settings.

    The objective is divided by `scale`, its mean slope, so that multipliers are near 1.
    """

    def __init__(self, pyomo_model: Any) -> None:
        self.pyomo_model, self.memory = pyomo_model, Memory.of(pyomo_model)
        self.model = model = self._compile()
        self._factors = factors(pyomo_model, 1), factors(pyomo_model, 2)
        self._set_factors(0.0, 0.0)
        self._data = data = model.read()
        self.choices = find_choices(pyomo_model, model, data)
        self.is_complete = not has_wide_integers(model, self.choices)
        self.scaffold = self._columns(roles.Scaffold)
        self.watched = self._columns(roles.Watched)
        self.margins = np.full(len(data.row_lower), np.inf)
        self.lazy_families = []
        for component, role in declared(pyomo_model, roles.Lazy):
            self.lazy_families.append(self._rows(component))
            self.margins[self.lazy_families[-1]] = role.margin
        self.fences = self._fences()
        self.rigid = np.array([owner is None for owner in model.components])
        self.rigid[self.choices.links] = True
        for component, _ in declared(pyomo_model, roles.Rigid):
            self.rigid[self._rows(component)] = True

        everything = np.ones(len(self.margins), bool)
        self._rows_at_zero = Functions(model.structure, data.parameters, everything, None)
        self.initial = self._start()
        self.scale = self.memory.scale if self.memory.solution is not None else self._mean_slope()
        self.sign = -1 if model.objective is not None and model.objective.sense == maximize else 1
        self.relaxed = self._subproblem(data).fixing(self.scaffold, 0.0)

    def _compile(self) -> CompiledModel:
        model, memory = self.pyomo_model, self.memory
        penalties = [component for component, _ in declared(model, roles.Penalty)]
        settings = [component for component, _ in declared(model, roles.Setting)]
        if memory.compiled is None or not memory.compiled.matches(model, penalties, settings):
            memory.compiled = CompiledModel(model, penalties, settings)
            memory.solution = None
        return memory.compiled

    def _columns(self, role: type) -> Indices:
        variables = (v for var, _ in declared(self.pyomo_model, role) for v in members(var))
        columns = self.model.columns_of(variables)
        return columns[columns >= 0]

    def _rows(self, constraint: Any) -> Indices:
        rows = self.model.rows_of(members(constraint))
        return rows[rows >= 0]

    def _fences(self) -> Floats:
        fences = np.full(len(self._data.lower), np.inf)
        for variables, fence in declared(self.pyomo_model, roles.Fence):
            keys = [key for key, limit in fence.constraints.items() if limit.active]
            widths = np.array([fence.limits[key].value + fence.extra[key] for key in keys])
            columns = self.model.columns_of(variables[key] for key in keys)
            fences[columns[columns >= 0]] = fence.factor * widths[columns >= 0]
        return np.where(np.isinf(self._data.lower) & np.isinf(self._data.upper), fences, np.inf)

    def _set_factors(self, nu1: float, nu2: float) -> None:
        for parameters, nu in zip(self._factors, (nu1, nu2), strict=True):
            for parameter in parameters:
                parameter.value = nu

    def _start(self) -> Floats:
        """A variable without a value starts at 0, or elsewhere if a row is undefined there."""
        values, data = self.model.values(), self._data
        starts = [np.nan_to_num(values, nan=x).clip(data.lower, data.upper) for x in (0, 1, 0.5)]
        return next((x for x in starts if np.isfinite(self.rows(x)).all()), starts[0])

    def _mean_slope(self) -> float:
        """At the start and a little way off, in case the start is a stationary point."""
        data, rows = self._data, np.arange(len(self.margins)) == OBJECTIVE
        functions = Functions(
            self.model.structure, data.parameters, rows, np.ones(len(data.lower), bool)
        )
        reach = np.minimum(data.upper - data.lower, 10.0) / 10
        points = ((self.initial + k * reach).clip(data.lower, data.upper) for k in (-1, 0, 1))
        slopes = np.nan_to_num(np.abs([functions.jacobian(x) for x in points]), posinf=0).max(
            axis=0
        )
        return float(slopes[slopes > 0].mean()) if slopes.any() else 1.0

    def _subproblem(self, data: Data) -> Subproblem:
        choices = self.choices
        problem = Subproblem.plain(self.model, data, self.sign / self.scale)
        problem = problem.bounded(choices.followers, -np.inf, np.inf)
        return problem.bounded(choices.columns, choices.lower, choices.upper)

    def widen(self, x: Floats) -> None:
        """Take in the integer variables of very wide range, near their values in `x`."""
        self.choices = find_choices(self.pyomo_model, self.model, self._data, around=x)
        self.is_complete = True
        self.relaxed = self._subproblem(self._data).fixing(self.scaffold, 0.0)

    def deformed(self, nu1: float) -> Subproblem:
        if nu1 == 0:
            return self.relaxed
        try:
            self._set_factors(nu1, 0.0)
            data = self.model.reread(self._data, self._factors[0])
        finally:
            self._set_factors(0.0, 0.0)
        return self._subproblem(data).replace(penalty_weight=1.0)

    def at_nu2(self, problem: Subproblem, nu2: float) -> Subproblem:
        """`problem` with its residuals, and any use that the model makes of `nu2`, at `nu2`."""
        parameters = problem.data.parameters.copy()
        for place in map(self.model.parameters.find, self._factors[1]):
            if place is not None:
                parameters[place] = nu2
        return problem.replace(data=replace(problem.data, parameters=parameters), nu2=nu2)

    def rows(self, x: Floats, problem: Subproblem | None = None) -> Floats:
        """Every row's value, with the parameters of `problem` or of the undeformed model."""
        if problem is None or np.array_equal(problem.data.parameters, self._data.parameters):
            return self._rows_at_zero.values(x)
        everything = np.ones(len(self.margins), bool)
        return Functions(self.model.structure, problem.data.parameters, everything, None).values(x)
