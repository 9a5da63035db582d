"""The limits that a remedy must meet or keep, as one vector of excesses over a power flow."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_imbd.network import Network, verification
from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.outages import SECURE_WITHIN
from pyomo_imbd.network.outages.outage import THERMAL, EmergencyLimits
from pyomo_imbd.network.phases import limited_shifts, wrapped
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.powerflow.circuit import Mask, Places
from pyomo_imbd.network.remedies.grid import Flow, OperatedGrid
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.violations import VOLTAGE_UNIT

# In per unit: the excess that is aimed at, and the most that a linear model may predict. The rest
# of the tolerance is left for that model's error.
_AFTER_OUTAGE, _INTACT = (0.0, 0.7 * SECURE_WITHIN), (-2e-4, -3e-5)
# Units that lack more power than this have no power flow.
_SHORTFALL = 5e-6


class Quantities(NamedTuple):
    """Where each kind is in their vector. An overload is the flow at that end less its rating.

    `reactive` is each voltage group's output. `short` and `surplus` are the real power that the
    units of a slack give beyond their upper and their lower limits.
    """

    vm: slice
    from_overload: slice
    to_overload: slice
    from_real: slice
    from_reactive: slice
    angle: slice
    reactive: slice
    short: slice
    surplus: slice


class Required(NamedTuple):
    """By bus and by branch: the limits to meet, and the overload that does not count."""

    vmin: Floats
    vmax: Floats
    overload: Floats

    @staticmethod
    def after_outage(limits: EmergencyLimits, intact: Network, network: Network) -> Required:
        """The criteria's `limits` of the `intact` network, for what is left of it."""
        assert limits.intact is not None
        room = {kind: limits.new_only * each for kind, each in limits.intact.tolerated.items()}
        low, high = limits.vmin - room["low voltage"], limits.vmax + room["high voltage"]
        if limits.changes is not None:
            low = np.maximum(low, limits.intact.vm - limits.changes[0])
            high = np.minimum(high, limits.intact.vm + limits.changes[1])
        buses = [intact.bus_index[number] for number in network.bus_index]
        overloads = np.where(np.isfinite(limits.rating), room[THERMAL], np.inf).tolist()
        by_key = dict(zip((branch.key for branch in intact.branches), overloads, strict=True))
        overload = np.array([by_key.get(branch.key, 0.0) for branch in network.branches])
        return Required(low[buses], high[buses], overload)

    @staticmethod
    def intact(network: Network, criteria: Criteria) -> Required:
        """The normal limits of what is watched."""
        buses, branches = (
            np.array([criteria.watches(each) for each in table], bool)
            for table in (network.buses, network.branches)
        )
        low, high = (network.column("buses", name) for name in ("vmin", "vmax"))
        overload = np.where(branches, 0.0, np.inf)
        return Required(np.where(buses, low, -np.inf), np.where(buses, high, np.inf), overload)


class _Rows(NamedTuple):
    """sign * quantities[places] <= bounds"""

    places: Places
    signs: Floats
    bounds: Floats
    is_required: Mask


class Limits:
    """The `required` limits, and every other limit or band that holds at the `start`.

    An excess is on the scale that voltages and powers share, and holds up to `within`. A linear
    model aims at `goal`, and may go up to `most`; one with no such choice takes the `aim` between
    them. `initial` is the excess before any action.
    """

    def __init__(self, grid: OperatedGrid, required: Required, start: Flow) -> None:
        network, equations = grid.network, start.equations
        self.grid, slacks = grid, len(equations.slack_buses)
        sizes = len(network.buses), *[len(network.branches)] * 5, len(equations.regulation.held)
        ends = np.cumsum([0, *sizes, slacks, slacks]).tolist()
        self.at = at = Quantities(*(slice(*pair) for pair in pairwise(ends)))
        rating = network.column("branches", "rating")
        self._is_rated, self.by_current = (
            np.isfinite(rating),
            network.column("branches", "current_limited", bool),
        )
        factors = network.column("branches", "rating_factors").reshape(-1, 2).T
        self.ratings = np.where(self._is_rated, rating, 0.0) * factors

        rows = _Rows(*map(np.concatenate, zip(*self._rows(required), strict=True)))
        excess = rows.signs * self.quantities(start)[rows.places] - rows.bounds
        within = np.full(len(excess), SECURE_WITHIN if grid.responds else verification.TOLERANCE)
        goal, most = (
            np.full(len(excess), v) for v in (_AFTER_OUTAGE if grid.responds else _INTACT)
        )
        is_power = rows.places >= at.short.start
        within[is_power], goal[is_power], most[is_power] = _SHORTFALL, *_INTACT
        if not start.ending.converged:  # Nothing is known to hold, but for what is only kept.
            excess[rows.is_required] = np.inf
        kept = np.flatnonzero(np.isfinite(rows.bounds) & (rows.is_required | (excess <= within)))
        goal = np.where(excess <= within, np.maximum(goal, excess), goal)
        weights = np.where(rows.places[kept] < at.vm.stop, 1 / VOLTAGE_UNIT, 1.0)
        self.within, self.goal, self.most, self.initial, self._bounds = (
            weights * each[kept]
            for each in (within, goal, np.maximum(most, goal), excess, rows.bounds)
        )
        self.weights, self.places = weights, rows.places[kept]
        self.signs, self.aim = rows.signs[kept], (self.goal + self.most) / 2
        entries = weights * rows.signs[kept], (np.arange(len(kept)), self.places)
        self.of_quantities = csr_array(entries, shape=(len(kept), at.surplus.stop))
        self.was_kept = self.initial <= self.within

    def back_off(self, flow: Flow) -> None:
        """Aim further inside the limits that this flow newly breaks, as far as they had room."""
        over = (self.excess(flow) - self.within).clip(0, SECURE_WITHIN * self.weights)
        margin = np.minimum(over, (self.goal - self.initial).clip(0)) * self.was_kept
        self.goal, self.most = self.goal - margin, self.most - margin

    def imbalance(self, flow: Flow) -> Floats:
        """A row of the power that each slack's units lack, and one of what they have too much."""
        quantities = self.quantities(flow)
        beyond = np.array([quantities[self.at.short], quantities[self.at.surplus]])
        # Power from another place changes the losses too.
        return np.asarray(np.where(beyond > _SHORTFALL, 1.1 * beyond - 2 * _INTACT[0], 0.0))

    def excess(self, flow: Flow) -> Floats:
        return np.asarray(self.of_quantities @ self.quantities(flow) - self._bounds)

    def quantities(self, flow: Flow) -> Floats:
        equations, x = flow.equations, flow.ending.x
        circuit, vm, va = equations.circuit, x[equations.at.vm], x[equations.at.va]
        power = power_in(flow) * circuit.closed
        scale = np.where(self.by_current, vm[[circuit.start, circuit.end]], 1)
        centre = limited_shifts(self.grid.network, circuit.shift)
        angle = (centre + wrapped(va[circuit.start] - va[circuit.end] - centre)) * circuit.closed
        given, (least, most) = x[equations.at.slacks], flow.limited.allocation.reach()
        beyond = np.r_[given - most, least - given].clip(-1e6)
        flows = *(abs(power) - self.ratings * scale), power[0].real, power[0].imag
        return np.concatenate([vm, *flows, angle, x[equations.at.groups], beyond])

    def _rows(self, required: Required) -> Iterator[_Rows]:
        at, network, column = self.at, self.grid.network, self.grid.network.column
        yield from _between(np.r_[at.vm], required.vmin, required.vmax, True)
        own = column("buses", "vmin"), column("buses", "vmax")
        low, high = np.where(np.isinf(required[:2]), own, np.nan)
        yield from _between(np.r_[at.vm], low, high, False)
        rated, is_watched = np.flatnonzero(self._is_rated), np.isfinite(required.overload)
        allowed = np.where(is_watched, required.overload, 0.0)[rated]
        for end in (at.from_overload, at.to_overload):
            yield _Rows(end.start + rated, np.ones(len(rated)), allowed, is_watched[rated])
        power = np.r_[at.short, at.surplus]
        yield from _between(power, np.nan, 0.0, True)
        if self.grid.responds:
            return
        angles = column("branches", "angle_min"), column("branches", "angle_max")
        yield from _between(np.r_[at.angle], *angles, is_watched)
        groups = self.grid.unsolved(self.grid.start).equations.regulation
        is_free = np.isinf(groups.low) & np.isinf(groups.high)
        low, high = np.where(is_free, self.grid.reactive_range, np.nan)
        yield from _between(np.r_[at.reactive], low, high, np.isfinite(required.vmax[groups.held]))
        firsts = {"voltage": at.vm, "real power": at.from_real, "reactive power": at.from_reactive}
        for band in verification.controlled(network):
            place = np.array([firsts[band.quantity].start + band.place])
            yield from _between(place, band.low, band.high, False)


def _between(
    places: Places, low: Floats | float, high: Floats | float, is_required: Mask | bool
) -> Iterator[_Rows]:
    """A side that is not a finite number is no limit."""
    ones = np.ones(len(places))
    for sign, bound in ((-1, low), (1, high)):
        yield _Rows(places, sign * ones, sign * bound * ones, (ones > 0) & is_required)


def power_in(flow: Flow) -> Complexes:
    """Into each branch, were it closed: a row for the from ends, and one for the to ends."""
    equations, x = flow.equations, flow.ending.x
    power = equations.circuit.power_in(equations.voltage(x), equations.circuit.terms)
    power[:, equations.circuit.ties] += np.outer([1, -1], equations.tie_flow(x))
    return power
