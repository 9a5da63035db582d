"""A declared model as a family of sub-problems."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import maximize

from pyomo_imbd.declarations import roles
from pyomo_imbd.declarations.factors import factors, factors_at, without_priced_penalties
from pyomo_imbd.declarations.roles import declared, members
from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.functions import Functions
from pyomo_imbd.nlp.compile.model import OBJECTIVE, CompiledModel, Data
from pyomo_imbd.nlp.problem import BOUND_EASING, Point, Subproblem
from pyomo_imbd.subproblems import scaling
from pyomo_imbd.subproblems.choices import Choice, find_choices, has_wide_integers
from pyomo_imbd.subproblems.linear import LinearRows


class LastRun(NamedTuple):
    """A run's solution and its relaxed optimum, each with the waypoint of its solve.

    `coarse` is from early on the way there, at a high barrier. It `is_current` if no data have
    changed since.
    """

    solution: Point
    waypoint: Point | None = None
    relaxed: Point | None = None
    relaxed_waypoint: Point | None = None
    coarse: Point | None = None
    is_current: bool = False

    def rescaled(self, factor: float) -> LastRun:
        return LastRun._make(p.rescaled(factor) if isinstance(p, Point) else p for p in self)


class Memory:
    """A clone or a pickle of a model starts with none."""

    def __init__(self) -> None:
        self.compiled: CompiledModel | None = None
        self.last_run: LastRun | None = None
        self.data: Data | None = None
        self.objective_weight = 1.0
        self.penalties: Mask | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    @staticmethod
    def of(model: Any) -> Memory:
        return vars(model).setdefault("_imbd_memory", Memory())


class Program:
    """`relaxed` is the undeformed problem with every choice free between its end settings.

    The objective is divided by `scale`, its mean slope, so that multipliers are near 1.
    `penalties` marks the variables that are too dear to count in that mean. An integer variable
    of very wide range becomes a choice only near its relaxed value: the program then
    `has_cut_ranges`, and until then it is not complete.
    """

    def __init__(self, pyomo_model: Any) -> None:
        self.pyomo_model, self.memory = pyomo_model, Memory.of(pyomo_model)
        self.factors = factors(pyomo_model, 1), factors(pyomo_model, 2)
        with factors_at(self.factors, 0.0):
            self.model = model = self._compile()
            self._data = data = model.read(roles.devices(pyomo_model))
            self.choices = find_choices(pyomo_model, model, data)
            values = model.values()
        self.has_cut_ranges = has_wide_integers(model, self.choices)
        self.is_complete = not self.has_cut_ranges
        self.stage1_only = self._columns(roles.Stage1Only)
        self.rounding_checked = self._columns(roles.RoundingChecked)
        self.margins = np.full(len(data.row_lower), np.inf)
        self.lazy_families = []
        for component, role in declared(pyomo_model, roles.Lazy):
            self.lazy_families.append(self._rows(component))
            family = self.lazy_families[-1]
            self.margins[family] = role.margin * model.row_scales[family]
        self.proxy_bounds = self._proxy_bounds()
        self.never_elastic = np.array([owner is None for owner in model.components])
        self.never_elastic[self.choices.links] = True
        for component, _ in declared(pyomo_model, roles.NeverElastic):
            self.never_elastic[self._rows(component)] = True

        everything = np.ones(len(self.margins), bool)
        self._rows_at_zero = Functions(model.structure, data.parameters, everything, None)
        self.initial = self._start(values)
        self.sign = -1 if model.objective is not None and model.objective.sense == maximize else 1
        self.constant = scaling.constant_cost(model, data.parameters, self.initial)
        self.fragile = self._fragile()
        self.slopes = scaling.slopes_near(Subproblem.plain(model, data), self.initial)
        self.penalties = np.zeros(len(self.initial), bool)
        self.last_run: LastRun | None = None
        self.rescale(scaling.mean_slope(self.slopes, self.penalties) or 1.0)
        self._recall(values)

    def rescale(self, scale: float) -> None:
        self.scale = scale
        self.relaxed = self._subproblem(self._data).fixing(self.stage1_only, 0.0)

    @cached_property
    def linear(self) -> LinearRows:
        return LinearRows(self.relaxed, self.initial)

    @cached_property
    def decisions(self) -> Mask:
        """The choices that cannot be rounded alone: binaries, those that a linear row couples to
        other variables, and those in a row of discrete variables only.
        """
        choices, problem, items = self.choices, self.relaxed, self.model.variables.items
        if not choices.discrete.any():
            return choices.discrete
        pattern, is_discrete = self.model.structure.jacobian, np.zeros(len(items), bool)
        is_discrete[choices.columns[choices.discrete]] = is_discrete[choices.followers] = True
        is_other = (problem.free & ~is_discrete)[pattern.columns]
        has_others = np.bincount(pattern.rows, is_other, len(problem.kept)) > 0
        couples = problem.kept & ~has_others & self.linear.is_curved
        couples |= self.linear.may_bind(problem)
        couples[choices.links] = False
        is_coupled = np.bincount(pattern.columns, couples[pattern.rows], len(items)) > 0

        def is_decision(choice: Choice) -> bool:
            is_binary = len(choice.values) == 2 and items[choice.columns[0]].is_integer()
            return bool(is_binary or any(is_coupled[column] for column in choice.columns))

        return choices.discrete & np.array([*map(is_decision, choices.items)], bool)

    @cached_property
    def needs_presolve(self) -> bool:
        """A binary that the user has fixed leaves the same rows behind as one that we fix."""
        held = (self.model.variables.items[k] for k in np.flatnonzero(~self.relaxed.free).tolist())
        return bool(self.decisions.any()) or any(v.fixed and v.is_integer() for v in held)

    def add_penalty(self, scale: float) -> None:
        """Count the model's `Penalty` at `nu1` = 0 too, beside an objective in this scale."""
        if not self.is_complete:
            self.widen(self.initial)
        self.rescale(scale)
        self.relaxed = self.relaxed.replace(penalty_weight=1.0)

    def cold_at(self, x: Floats) -> Point:
        return Point.cold_at(x, len(self.margins))

    def cost(self, objective: float) -> float:
        """The scaled objective, less its constant."""
        return float(self.relaxed.objective_weight * (objective - self.constant))

    def cost_at(self, point: Point) -> float:
        return self.cost(self.rows(point.x)[OBJECTIVE])

    def objective(self, cost: float) -> float:
        """The model's own, at this `cost`."""
        return cost / self.relaxed.objective_weight + self.constant

    def remember(self, run: LastRun) -> None:
        self.memory.last_run, self.memory.penalties = run, self.penalties
        self.memory.data, self.memory.objective_weight = self._data, self.relaxed.objective_weight

    def _recall(self, values: Floats) -> None:
        """The last solution is the start only while the model still holds it, in the same sense."""
        memory, last = self.memory, self.memory.last_run
        if last is None or memory.penalties is None or memory.objective_weight * self.sign < 0:
            return
        variables = self.model.variables.items
        own = [not v.fixed and v.parent_block() is not None for v in variables]
        if np.allclose(values[own], last.solution.x[own], rtol=1e-9, atol=1e-12):
            self.penalties = memory.penalties
            self.rescale(scaling.mean_slope(self.slopes, self.penalties) or 1.0)
            last = last._replace(is_current=self._data.equals(memory.data))
            self.last_run = last.rescaled(self.relaxed.objective_weight / memory.objective_weight)

    def _compile(self) -> CompiledModel:
        model, memory = self.pyomo_model, self.memory
        penalties = [component for component, _ in declared(model, roles.Penalty)]
        settings = [component for component, _ in declared(model, roles.Setting)]
        with without_priced_penalties(model):
            if memory.compiled is None or not memory.compiled.matches(model, penalties, settings):
                memory.compiled = CompiledModel(model, penalties, settings)
                memory.last_run = None
        return memory.compiled

    def _columns(self, role: type) -> Indices:
        variables = (v for var, _ in declared(self.pyomo_model, role) for v in members(var))
        columns = self.model.columns_of(variables)
        return columns[columns >= 0]

    def _rows(self, constraint: Any) -> Indices:
        rows = self.model.rows_of(members(constraint))
        return rows[rows >= 0]

    def _proxy_bounds(self) -> Floats:
        bounds = np.full(len(self._data.lower), np.inf)
        for variables, proxy in declared(self.pyomo_model, roles.ProxyBound):
            keys = [key for key, limit in proxy.constraints.items() if limit.active]
            widths = np.array([proxy.limits[key].value + proxy.extra[key] for key in keys])
            columns = self.model.columns_of(variables[key] for key in keys)
            bounds[columns[columns >= 0]] = proxy.factor * widths[columns >= 0]
        return np.where(np.isinf(self._data.lower) & np.isinf(self._data.upper), bounds, np.inf)

    def _start(self, values: Floats) -> Floats:
        """A variable without a value starts at 0, or elsewhere if a row is undefined there."""
        data = self._data
        starts = [np.nan_to_num(values, nan=x).clip(data.lower, data.upper) for x in (0, 1, 0.5)]
        return next((x for x in starts if np.isfinite(self.rows(x)).all()), starts[0])

    def _fragile(self) -> Mask:
        """The variables of rows that are undefined just past a bound, as `x**0.6` is below 0."""
        lower, upper = self._data.lower.copy(), self._data.upper.copy()
        columns = self.choices.columns
        lower[columns], upper[columns] = self.choices.lower, self.choices.upper
        undefined = np.zeros(len(self.margins), bool)
        for bounds, side in ((lower, -1), (upper, 1)):
            bounded = np.isfinite(bounds) & (lower < upper)
            past = bounds + side * BOUND_EASING * abs(bounds).clip(1, 1e300)
            undefined |= np.isnan(self.rows(np.where(bounded, past, self.initial)))
        pattern = self.model.structure.jacobian
        return np.bincount(pattern.columns, undefined[pattern.rows], len(lower)) > 0

    def _subproblem(self, data: Data) -> Subproblem:
        choices = self.choices
        problem = Subproblem.plain(self.model, data, self.sign / self.scale)
        problem = problem.replace(constant=self.constant).bounded(
            choices.followers, -np.inf, np.inf
        )
        return problem.bounded(choices.columns, choices.lower, choices.upper)

    def widen(self, x: Floats) -> None:
        """Take in the integer variables of very wide range, near their values in `x`."""
        with factors_at(self.factors, 0.0):
            self.choices = find_choices(self.pyomo_model, self.model, self._data, around=x)
        self.is_complete = True
        self.rescale(self.scale)
        for name in ("linear", "decisions", "needs_presolve"):
            vars(self).pop(name, None)

    def deformed(self, nu1: float) -> Subproblem:
        if nu1 == 0:
            return self.relaxed
        with factors_at(self.factors, nu1):
            data = self.model.reread(self._data, self.factors[0])
        return self._subproblem(data).replace(penalty_weight=1.0)

    def at_nu2(self, problem: Subproblem, nu2: float) -> Subproblem:
        """`problem` with its residuals, and any use that the model makes of `nu2`, at `nu2`."""
        parameters = problem.data.parameters.copy()
        for place in map(self.model.parameters.find, self.factors[1]):
            if place is not None:
                parameters[place] = nu2
        return problem.replace(data=replace(problem.data, parameters=parameters), nu2=nu2)

    def rows(self, x: Floats, problem: Subproblem | None = None) -> Floats:
        """Every row's value, with the parameters of `problem` or of the undeformed model."""
        if problem is None or np.array_equal(problem.data.parameters, self._data.parameters):
            return self._rows_at_zero.values(x)
        everything = np.ones(len(self.margins), bool)
        return Functions(self.model.structure, problem.data.parameters, everything, None).values(x)
