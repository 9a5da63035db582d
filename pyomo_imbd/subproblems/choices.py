"""The variables that must end on one of their settings."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from pyomo_imbd.declarations.roles import Setting, declared
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.model import CompiledModel, Data
from pyomo_imbd.nlp.problem import Point, Subproblem

# An integer variable with a wider range is searched this far from its relaxed value.
_INTEGER_REACH = 1_000
# In an array of settings: a choice that is not held to any.
RELAXED = np.nan


def is_set(settings: Floats) -> Mask:
    return ~np.isnan(settings)


@dataclass(frozen=True, eq=False)
class Choice:
    """One decision: variables that take the same position in their rows of `table`.

    The first leads, and the model's own equations make the others follow. `priors` holds each
    one's prior, or NaN.
    """

    name: str
    columns: tuple[int, ...]
    table: Floats
    priors: Floats
    continuous: bool = False

    @property
    def values(self) -> Floats:
        return self.table[0]

    def position(self, value: float) -> int:
        return int(abs(self.values - value).argmin())

    def nearest(self, value: float) -> float:
        if self.continuous:
            return float(np.clip(value, self.values[0], self.values[-1]))
        return float(self.values[self.position(value)])

    def stepped(self, value: float, steps: float) -> float:
        """The setting about `steps` positions from `value`: at least one, while there is room."""
        count = int(np.sign(steps) * max(round(abs(steps)), 1))
        return float(self.values[np.clip(self.position(value) + count, 0, len(self.values) - 1)])

    def members(self, value: float) -> Floats:
        """Every variable's setting where the leader's is `value`."""
        return np.array([value, *(np.interp(value, self.values, row) for row in self.table[1:])])


class Choices:
    """All of a model's free choices. Arrays have one entry for each, about its leader."""

    def __init__(self, items: list[Choice], links: Indices) -> None:
        self.items, self.links = items, links
        self.columns = np.array([choice.columns[0] for choice in items], np.intp)
        self.followers = np.array([c for choice in items for c in choice.columns[1:]], np.intp)
        self.lower = np.array([choice.values[0] for choice in items])
        self.upper = np.array([choice.values[-1] for choice in items])
        self.discrete = np.array([not choice.continuous for choice in items], bool)
        self.span = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        self.step = self.span / np.array([max(len(choice.values) - 1, 1) for choice in items])
        self.is_two_valued = self.span == self.step
        self.priors = np.array([choice.priors[0] for choice in items])
        self.has_prior = ~np.isnan(self.priors)

    def __len__(self) -> int:
        return len(self.items)

    @cached_property
    def unmoved(self) -> Floats:
        """The setting nearest to each prior, or NaN."""
        return np.where(self.has_prior, self.nearest(self.priors), np.nan)

    def nearest(self, values: Floats) -> Floats:
        pairs = zip(self.items, values.tolist(), strict=True)
        return np.array([choice.nearest(value) for choice, value in pairs])

    def at(self, point: Point) -> Floats:
        return point.x[self.columns]

    def moved_to(self, point: Point, settings: Floats) -> Point:
        return point.replace(x=self.placed(point.x, settings))

    def placed(self, x: Floats, settings: Floats) -> Floats:
        """`x` with the leaders at `settings`, and their followers to match."""
        x = x.copy()
        x[self.columns] = settings
        for choice, setting in zip(self.items, settings.tolist(), strict=True):
            if len(choice.columns) > 1:
                x[list(choice.columns)] = choice.members(setting)
        return x

    def fixed_at(self, problem: Subproblem, settings: Floats) -> Subproblem:
        """`problem` with each discrete choice held, unless its setting is `RELAXED`."""
        held = self.discrete & is_set(settings)
        return problem.fixing(self.columns[held], settings[held])

    def with_proximal_term(
        self, problem: Subproblem, weights: Floats | float, centres: Floats
    ) -> Subproblem:
        """Add  weight * ((setting - centre) / range)**2  for each free choice that has a centre."""
        weight, centre = np.zeros((2, len(problem.free)))
        wanted = is_set(centres) & problem.free[self.columns]
        weight[self.columns] = np.where(wanted, weights / self.span**2, 0.0)
        centre[self.columns] = np.nan_to_num(centres)
        return problem.replace(proximal_weight=weight, proximal_centre=centre)

    def marginals(self, problem: Subproblem, point: Point) -> Floats:
        """The scaled objective's slope in each choice, at a point where it is held."""
        return problem.lagrangian_gradient(point)[self.columns]

    def released(self, problem: Subproblem, point: Point, which: Mask) -> Point:
        """With some choices that were fixed moved just inside their bounds, given multipliers."""
        barrier, slopes = point.barrier or 1e-3, abs(self.marginals(problem, point))
        x, z_lower, z_upper = point.x.copy(), point.z_lower.copy(), point.z_upper.copy()
        columns, lower, upper = self.columns[which], self.lower[which], self.upper[which]
        inset = np.minimum(barrier / slopes, 1e-2 * self.span)[which]
        x[columns] = x[columns].clip(lower + inset, upper - inset)
        z_lower[columns] = barrier / np.maximum(x[columns] - lower, inset)
        z_upper[columns] = barrier / np.maximum(upper - x[columns], inset)
        return point.replace(x=x, z_lower=z_lower, z_upper=z_upper)

    def within_budget(self, settings: Floats, max_moves: int | None) -> bool:
        return max_moves is None or bool(self.moves(settings).sum() <= max_moves)

    def moves(self, settings: Floats) -> Indices:
        """How many variables each choice puts away from their priors."""
        counts = (abs(settings - self.unmoved) > 1e-7 * self.span).astype(np.intp)
        for k, choice in enumerate(self.items):
            if len(choice.columns) > 1:
                nearest = [
                    row[abs(row - prior).argmin()]
                    for row, prior in zip(choice.table, choice.priors, strict=True)
                ]
                stays = np.isnan(choice.priors) | choice.continuous
                unmoved = np.where(stays, choice.priors, nearest)
                counts[k] = (abs(choice.members(settings[k]) - unmoved) > 1e-7).sum()
        return counts


def find_choices(
    pyomo_model: Any, model: CompiledModel, data: Data, around: Floats | None = None
) -> Choices:
    """Declared settings and integer variables, within their bounds.

    An integer variable of very wide range takes the values `around` a point, or until there is
    one is left out.
    """
    roles = declared(pyomo_model, Setting, anywhere=True)
    settings = {id(variable): role.of(variable) for variable, role in roles}
    found: dict[int, Choice] = {}
    for column, variable in enumerate(model.variables.items):
        setting = settings.get(id(variable))
        if variable.fixed or (setting is None and variable.is_continuous()):
            continue
        low, high = float(data.lower[column]), float(data.upper[column])
        if setting is None and high - low > 2 * _INTEGER_REACH:
            if around is None:
                continue
            low = max(low, around[column] - _INTEGER_REACH)
            high = min(high, around[column] + _INTEGER_REACH)
        values = _allowed(variable, setting, low, high)
        if not len(values):
            raise InputError(
                f"{variable.name} has no setting between its bounds {low:g} and {high:g}"
            )
        prior = np.nan if setting is None or setting.prior is None else setting.prior
        continuous = setting is not None and setting.continuous
        found[column] = Choice(
            variable.name, (column,), values[None], np.array([prior]), continuous
        )
    return _linked(found, model, data)


def has_wide_integers(model: CompiledModel, choices: Choices) -> bool:
    """Whether `find_choices` has left out an integer variable."""
    taken = {*choices.columns.tolist(), *choices.followers.tolist()}
    return any(
        not (variable.is_continuous() or variable.fixed or column in taken)
        for column, variable in enumerate(model.variables.items)
    )


def _allowed(variable: Any, setting: Setting | None, low: float, high: float) -> Floats:
    low, high = low - 1e-9, high + 1e-9
    if setting is None:
        if not variable.is_integer():
            raise InputError(f"{variable.name} has a domain with gaps; use imbd.discrete for it")
        return np.arange(math.ceil(low), math.floor(high) + 1, dtype=float)
    values = np.array(setting.values)
    if setting.continuous:
        return np.unique(values.clip(low + 1e-9, high - 1e-9))
    whole = values == values.round() if variable.is_integer() else True
    return values[(values >= low) & (values <= high) & whole]


def _linked(found: dict[int, Choice], model: CompiledModel, data: Data) -> Choices:
    """Merge choices that a linear equation keeps on the same position."""
    pattern, size = model.structure.jacobian, len(data.row_lower)
    chosen = np.isin(pattern.columns, list(found))
    pairs = (np.bincount(pattern.rows, minlength=size) == 2) & (
        np.bincount(pattern.rows, chosen, size) == 2
    )
    links = []
    for row in np.flatnonzero(pairs & (data.row_lower == data.row_upper)).tolist():
        equation = generate_standard_repn(model.body(row), quadratic=False)
        if not equation.is_linear() or len(equation.linear_vars) != 2:
            continue
        i, j = model.columns_of(equation.linear_vars).tolist()
        one, other = found[i], found[j]
        if one.table.shape[1] != other.table.shape[1] or one.continuous != other.continuous:
            continue
        rows = one.table[one.columns.index(i)], other.table[other.columns.index(j)]
        body = equation.constant + np.dot(equation.linear_coefs, rows)
        size = np.dot(np.abs(equation.linear_coefs), np.abs(rows)).max()
        if np.allclose(body, data.row_lower[row], rtol=0, atol=1e-10 * size):
            links.append(row)
            if one is not other:
                found |= dict.fromkeys(one.columns + other.columns, _merged(one, other))
    return Choices(list({id(c): c for c in found.values()}.values()), np.array(links, np.intp))


def _merged(one: Choice, other: Choice) -> Choice:
    table, priors = np.vstack([one.table, other.table]), np.r_[one.priors, other.priors]
    return Choice(one.name, one.columns + other.columns, table, priors, one.continuous)
