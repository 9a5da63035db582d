"""The least violation that any number of actions leaves, by sequential linear programming.

    min  t + step_price |d|   s.t.   excess + slopes d <= t,   d within a trust region

Every plant's reactive range is a limit too, so no plant goes on or off one unforeseen. Those kinks
are what stalls the search for few actions. The multipliers give the corrective dispatch its cuts.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, vstack

from pyomo_imbd.network.powerflow.circuit import Mask, Places
from pyomo_imbd.network.remedies.grid import Flow
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.studies.remedy.limits import Limits
from pyomo_imbd.studies.remedy.linear_model import Levers
from pyomo_imbd.studies.remedy.sensitivities import Sensitivities

# A power flow that holds takes two to four, and the rest are for the edge of what can be mended.
_ROUNDS = 15
# Passes in which limits that a step would break get rows, and how many in each.
_LAZY_PASSES, _LAZY_ROWS = 8, 12
# In per unit: the longest step of a plant's voltage for which the slopes hold.
_VOLTAGE_STEP = 0.03
# The share of the violation that a lever's longest step must remove, or a round must promise to.
_WORTH_A_STEP = 0.01
# The same for a lever that is not yet moved, while such steps still remove half of it.
_WORTH_AN_ACTION = 0.1
# In per unit: a tenth of what counts as a violation.
_NEGLIGIBLE = 1e-4
# On the scale of the excesses: a limit with more room than this loses its row.
_NEARLY_BINDING = 0.01
# The share of a longest step that is counted on as room, without a power flow to confirm it.
_SURE_STEP = 0.25
# A round that gains less than this share of what it promised shortens the next step by the factor.
_POOR, _SHORTER, _LONGER = 0.25, 2.0, 1.5
_MOST_STALLS, _WORTH_A_ROUND = 1, 0.02
# As a share of a lever's longest step: less is the solver's rounding.
_LEAST_MOVE = 1e-7


class Step(NamedTuple):
    """A linear program's solution: the levers' `changes`, and the `violation` that they leave.

    The multipliers are `weights` of the limits, and `balance` prices of power by island.
    """

    changes: Floats
    violation: float
    weights: Floats
    balance: Floats


class Marginal(NamedTuple):
    """The least `violation` of the `counted` limits, negative where there is room, and its slopes.

    `weights` are those in each limit's excess. `power` are those in each source's real output,
    which others in its island make up for.
    """

    violation: float
    counted: Mask
    weights: Floats
    power: Floats


class LeastViolation:
    """No load is shed and no branch is switched. `deadline` is on the clock of `time.time`."""

    def __init__(self, limits: Limits, levers: Levers, deadline: float = inf) -> None:
        self._limits, self._levers, self._deadline = limits, levers, deadline
        self._watched: list[int] = []
        self._caution = 1.0

    def run(self, here: Flow) -> Flow:
        """The best power flow on the way, which is the first that holds. It may be partial."""
        grid, best, stalls, is_sparing = self._limits.grid, here, 0, True
        radius, last = np.ones(len(grid.levers)), np.zeros(len(grid.levers))
        for _ in range(_ROUNDS):
            if self.holds(best) or stalls == _MOST_STALLS or time.time() > self._deadline:
                break
            if (model := self._linearised(here)) is None:
                break
            worst = max(model.over.max(), _NEGLIGIBLE)
            solve = partial(model.step, model.is_broken, 0.0, radius)
            step = solve(model.prices(worst, True)) if is_sparing else None
            if step is None or step.violation > worst / 2:
                step, is_sparing = solve(model.prices(worst, False)), False
            if step is None or step.violation > (1 - _WORTH_A_ROUND) * worst:
                break
            self._watched, values = model.binding(step), model.values(step, is_sparing)
            there = grid.flow(values)
            if there is None and here.rest is not None:
                there = grid.partial_flow(values)
                # Towards a voltage collapse the slopes grow, so the rest of an outage does more.
                self._caution *= 1.5 if step.violation < _NEGLIGIBLE else 1.0
                is_nearer = there is not None and self._rank(there)[0] < self._rank(best)[0]
                stalls += step.violation >= _NEGLIGIBLE and not is_nearer
            shares = model.shares(step)
            is_poor = there is None or (
                here.rest is None
                and worst - self._rank(there)[1] < _POOR * (worst - step.violation)
            )
            radius = np.where(shares * last > 0, np.minimum(_LONGER * radius, 1.0), radius)
            is_shortened = (shares * last < 0) | (is_poor & (shares != 0))
            radius = np.where(is_shortened, np.maximum(abs(shares), radius / 4) / _SHORTER, radius)
            here, last = there or here, np.where(shares != 0, shares, last)
            best = here if self.holds(here) else min(here, best, key=self._rank)
        return best

    def holds(self, flow: Flow) -> bool:
        return flow.rest is None and bool((self._limits.excess(flow) <= self._limits.within).all())

    def marginal(self, flow: Flow, counted: Mask | None = None) -> Marginal | None:
        """At a flow from `run`: the most room for these limits, or else its own violation."""
        if (model := self._linearised(flow)) is None:
            return None
        rows = model.is_broken.copy()
        if counted is not None:
            rows[: len(counted)] = counted
        radius = np.where(self._levers.injects != 0, 1.0, 1.0 if counted is None else _SURE_STEP)
        if (step := model.step(rows, -inf, radius, model.prices(_NEARLY_BINDING, False))) is None:
            return None
        violation, count = (
            model.over.max() if counted is None else step.violation,
            len(self._limits.aim),
        )
        return Marginal(violation, rows[:count], step.weights[:count], model.power_prices(step))

    def _linearised(self, flow: Flow) -> _Model | None:
        try:
            return _Model(self._limits, self._levers, flow, self._watched, self._caution)
        except RuntimeError:
            return None

    def _rank(self, flow: Flow) -> tuple[float, float]:
        lacking = 0.0 if flow.rest is None else float(abs(flow.rest).sum())
        return lacking, float((self._limits.excess(flow) - self._limits.aim).max())


class _Model:
    """Its rows are the limits, and then each voltage group's upper and lower reactive limit.

    `over` is each row's excess beyond its aim. The lever of a plant at a reactive limit is its
    reactive output. Raises RuntimeError where the Jacobian is singular.
    """

    def __init__(
        self, limits: Limits, levers: Levers, flow: Flow, watched: list[int], caution: float
    ) -> None:
        self._limits, self._levers, self._flow = limits, levers, flow
        grid, equations, sides = limits.grid, flow.equations, flow.ending.sides
        groups, at, x = equations.regulation, limits.at, flow.ending.x
        given, size = x[equations.at.groups], at.surplus.stop
        reactive, voltages = _picking(np.r_[at.reactive], size), _picking(groups.held, size)
        pick = vstack([limits.of_quantities, reactive, -reactive, voltages], format="csr")
        self._sensitivities = Sensitivities(limits, flow, pick)
        self._rest = caution * self._sensitivities.effect_of_rest()
        room = np.where(sides == 0, [groups.high - given, given - groups.low], np.inf).clip(0)
        excess = limits.excess(flow) + self._rest[: len(limits.aim)]
        self.over = np.r_[excess - limits.aim, -room.ravel()]
        self._tolerance = np.r_[limits.most - limits.aim, np.full(room.size, _NEGLIGIBLE)]
        is_broken = ~limits.was_kept | (excess > limits.within)
        self.is_broken = np.r_[is_broken, np.zeros(room.size, bool)]

        self._plants = plants = np.flatnonzero(levers.are("voltage"))
        self._groups = own = grid.places[plants] - grid.at.target.start
        self._sides, self._vm = sides[own], x[equations.at.vm][groups.held[own]]
        circuit, is_limited = equations.circuit, sides[own] != 0
        self._stiffness = abs(circuit.admittance.data[circuit.diagonal[groups.held[own]]])
        ranges = np.array([flow.values - levers.low, levers.high - flow.values])
        by_output = np.array([given - groups.low, groups.high - given])[:, own]
        ranges[:, plants] = np.where(is_limited, by_output, ranges[:, plants])
        self._ranges = ranges.clip(0) * ~(levers.are("shed") | levers.are("switch"))
        self._longest = levers.span.copy()
        by_voltage = _VOLTAGE_STEP * np.where(is_limited, self._stiffness, 1.0)
        self._longest[plants] = np.minimum(by_voltage, np.where(is_limited, by_output.sum(0), inf))
        self._watched: list[int] = []
        self._slopes = np.zeros((0, len(grid.levers)))
        self._watch([*watched, *_worst(self.over).tolist()])

    def _watch(self, rows: list[int]) -> None:
        rows = [k for k in dict.fromkeys(rows) if k not in self._watched and self.over[k] > -inf]
        if rows:
            slopes = self._sensitivities.slopes(_picking(np.array(rows), len(self._rest)))
            self._watched, self._slopes = self._watched + rows, np.vstack([self._slopes, slopes])

    def step(self, counted: Mask, least: float, radius: Floats, prices: Floats) -> Step | None:
        """It lowers the largest excess of the `counted` rows, and breaks no other further."""
        over = np.where(counted, self.over, self.over.clip(max=0))
        self._watch([int(np.where(counted, over, -inf).argmax())])
        for _ in range(_LAZY_PASSES):
            if (step := self._solved(over, counted, least, radius, prices)) is None:
                return None
            after = over + self._sensitivities.effect(step.changes)[: len(over)]
            beyond = after - step.violation * counted - self._tolerance
            beyond[self._watched] = 0
            if not len(broken := _worst(beyond)):
                break
            self._watch(broken.tolist())
        return step

    def prices(self, violation: float, is_sparing: bool) -> Floats:
        """Of each lever's longest step. Sparingly, a small unit's whole range costs as much."""
        if not is_sparing:
            return np.full(len(self._longest), _WORTH_A_STEP * violation)
        own = np.minimum(self._ranges.max(axis=0), self._longest).clip(1e-6)
        is_new = self._flow.values == self._limits.grid.start
        return violation * np.where(is_new, _WORTH_AN_ACTION * self._longest / own, _WORTH_A_STEP)

    def _solved(
        self, over: Floats, counted: Mask, least: float, radius: Floats, prices: Floats
    ) -> Step | None:
        levers, rows, grid = self._levers, self._watched, self._limits.grid
        islands = np.arange(levers.imbalance.shape[1])
        power = levers.injects * (levers.island == islands[:, None])
        sent = power @ (self._flow.values - grid.start)
        right = np.r_[-over[rows], (levers.imbalance + np.array([-sent, sent])).clip(0).ravel()]
        reach = np.minimum(self._ranges, radius * self._longest)
        # A variable is a lever's move in one direction, as a share of its longest step.
        ways, moved = np.nonzero(reach > 0)
        unit = (2.0 * ways - 1) * self._longest[moved]
        by_moves = np.vstack([self._slopes, power, -power])[:, moved] * unit
        matrix = np.c_[by_moves, -np.r_[counted[rows], np.zeros(2 * len(islands))]]
        bounds = np.c_[np.r_[0 * unit, least], np.r_[reach[ways, moved] / abs(unit), inf]]
        solve = partial(
            linprog, np.r_[prices[moved], 1.0], matrix, right, options={"presolve": False}
        )
        relaxed = found = solve(bounds=bounds)
        if relaxed.x is None:
            return None
        for k, fixed in enumerate(self._roundings(relaxed.x, moved, unit, bounds)):
            rounded = solve(bounds=fixed)
            if not k or found.x is None or (rounded.x is not None and rounded.fun < found.fun):
                found = rounded
            if found.x is not None and found.x[-1] <= relaxed.x[-1] + _NEGLIGIBLE:
                break
        if found.x is None:
            return None
        duals, weights = -relaxed.ineqlin.marginals, np.zeros(len(self._rest))
        weights[rows] = duals[: len(rows)]
        lacking, surplus = duals[len(rows) :].reshape(2, -1)
        shares = found.x[:-1] * (found.x[:-1] > _LEAST_MOVE)
        changes = np.bincount(moved, shares * unit, len(grid.levers)).astype(float)
        return Step(changes, float(found.x[-1]), weights, lacking - surplus)

    def _roundings(
        self, x: Floats, moved: Places, unit: Floats, bounds: Floats
    ) -> Iterator[Floats]:
        """Bounds that hold discrete levers at the nearest position, the next, or their own."""
        levers, values = self._limits.grid.levers, self._flow.values
        discrete = np.flatnonzero(self._levers.is_discrete[moved])
        shares = np.zeros((3, len(moved)))
        for j in discrete[x[discrete] > _LEAST_MOVE].tolist():
            ahead = np.r_[0.0, (np.array(levers[moved[j]].positions) - values[moved[j]]) / unit[j]]
            shares[:2, j] = ahead[abs(ahead - x[j]).argmin()], ahead[ahead > x[j] - 1e-6].min()
        for own in dict.fromkeys(map(tuple, shares[:, discrete])) if shares.any() else ():
            fixed = bounds.copy()
            fixed[discrete] = np.array(own)[:, None]
            yield fixed

    def binding(self, step: Step) -> list[int]:
        after = self.over[self._watched] + self._slopes @ step.changes
        return np.array(self._watched, int)[after > -_NEARLY_BINDING].tolist()

    def shares(self, step: Step) -> Floats:
        return step.changes / self._longest.clip(1e-12)

    def values(self, step: Step, is_sparing: bool) -> Floats:
        """A plant gets its predicted voltage, unless it will do as well by itself."""
        levers, plants, grid = self._levers, self._plants, self._limits.grid
        old, count = self._flow.values, len(self._flow.ending.sides)
        values, effect = old + step.changes, self._sensitivities.effect(step.changes)
        upper, lower = (self.over + effect[:-count])[-2 * count :].reshape(2, -1)[:, self._groups]
        vm, change = self._vm + effect[-count:][self._groups], step.changes[plants]
        stops = np.where(change < 0, upper, lower) > -1e-6
        # Past its set point a plant leaves its limit, which may undo what the others achieve.
        released = self._sides * (self._sides * (vm - old[plants])).clip(0)
        harm = (-self._slopes[:, plants] * released * self._stiffness).max(axis=0)
        undoes = harm > (_WORTH_AN_ACTION if is_sparing else _WORTH_A_STEP) * self.over.max()
        values[plants] = np.where(np.where(change != 0, ~stops, undoes), vm, old[plants])
        values = np.where(values != old, values.clip(levers.low, levers.high), old)
        for k in np.flatnonzero(levers.is_discrete & (values != old)).tolist():
            values[k] = grid.levers[k].nearest(values[k])
        return values

    def power_prices(self, step: Step) -> Floats:
        feeds = self._flow.equations.balance.feeds
        power = self._sensitivities.of_sources(step.weights)
        return np.asarray(power + feeds.T @ step.balance[self._levers.island_of_bus])


def _worst(excess: Floats) -> Places:
    broken = np.flatnonzero(excess > 0)
    return np.asarray(broken[np.argsort(-excess[broken])[:_LAZY_ROWS]])


def _picking(places: Places, size: int) -> Any:
    rows = np.arange(len(places))
    return csr_array((np.ones(len(places)), (rows, places)), shape=(len(places), size))
