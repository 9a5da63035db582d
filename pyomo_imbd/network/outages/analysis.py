"""Contingency analysis: a power flow after each outage, from one state of the intact grid.

DC lines stay where they are, and so do taps, shifts and shunts unless they regulate. Each generator
holds its voltage until its reactive range runs out. Lost power is shared by `participation`, within
each unit's limits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.criteria import DEFAULT_CRITERIA, Criteria
from pyomo_imbd.network.devices import Device
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.outages.contingency import (
    Contingency,
    Dispatch,
    RemainingGrid,
    Topology,
    with_added,
)
from pyomo_imbd.network.outages.outage import EmergencyLimits, Outage
from pyomo_imbd.network.outages.updating import Compensation
from pyomo_imbd.network.physics import Complexes, flows
from pyomo_imbd.network.powerflow.balance import Balance
from pyomo_imbd.network.powerflow.circuit import Circuit, Places, branch_terms
from pyomo_imbd.network.powerflow.discrete_controls import DiscreteControls, factorised
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import NewtonResult, newton
from pyomo_imbd.network.powerflow.outer_loops import newton_with_droop, with_limits_followed
from pyomo_imbd.network.powerflow.regulation import Regulation
from pyomo_imbd.network.settings import Floats

# Of the mismatch in per unit: a thousandth of the excess that makes an outage insecure.
TOLERANCE = 1e-6
# A central difference is good to about ten digits with this step.
_DIFFERENCE_STEP = 1e-6
# The reactive range, in per unit, that lets a plant hold an island in which nothing changes.
_LEAST_RANGE = 1e-4
# In per unit. A device answers an outage that puts its quantity this far outside its band. One that
# rests outside it in the intact grid waits for the second, or every outage would wake it.
_DEADBAND, _WAKING = 1e-4, 2e-3

# Steps of bisection. More would end so near the voltage collapse that the slopes mislead.
_TRIALS = 4
NO_GENERATOR = "no generator is left"


def analyse(
    network: Network, state: State, contingencies: Iterable[Contingency], *, scheduled: bool = False
) -> Iterator[Outage]:
    """Each outage in turn. See `Analysis`."""
    return map(Analysis(network, state, scheduled=scheduled).after, contingencies)


class Analysis:
    """`state` is a power flow of the intact `network`, whose voltages the generators then hold.

    With `scheduled` it is one from `solve_power_flow`, and they keep to their set points instead.
    A limit of a unit that such a state already breaks does not move the unit.

    Outages are judged by the `criteria`. The `limits` of another analysis take their place, so that
    an edited network is still compared with that one's intact grid.
    """

    def __init__(
        self,
        network: Network,
        state: State,
        *,
        scheduled: bool = False,
        tolerance: float = TOLERANCE,
        criteria: Criteria = DEFAULT_CRITERIA,
        limits: EmergencyLimits | None = None,
        regulate: bool = False,
    ) -> None:
        self.network, self.scheduled, self.tolerance = network, scheduled, tolerance
        circuit = Circuit(network, state)
        if len(circuit.ties) and state.tie_flow is None:
            state = replace(state, tie_flow=flows(network, state).series[circuit.ties])
        balance = Balance(network, state, circuit, shared=True)
        low, high = balance.rated
        if scheduled:
            is_slack = np.isin(balance.bus, balance.slack_buses)
            low, high = _widened(low, high, balance.allocation.base, is_slack)
        balance = balance.within(low, high)
        regulation = self._regulation(state, circuit, balance)
        dead = np.flatnonzero(balance.unfed)
        self.intact = Equations(circuit, balance, regulation, state, balance.slack_buses, dead)
        self.criteria, self.topology = criteria, Topology(network, circuit, state)
        self._main_island = balance.island == np.bincount(balance.island).argmax()
        if limits is None:
            limits = EmergencyLimits.of(network, criteria)
            limits = limits.relative_to(self.as_it_stands(limits), network, criteria)
        self.limits, self.controls = limits, None
        if regulate:
            self.controls = DiscreteControls(network, _DEADBAND)
            self.controls.start_from(self.intact, _WAKING)

    def as_it_stands(self, limits: EmergencyLimits) -> Outage:
        """The intact grid as an outage of nothing, with no solve."""
        nothing, intact = Contingency("", ()), self.intact
        grid = self.topology.without(intact, self.topology.places(nothing))
        ending = NewtonResult(True, intact.start(), _first_sides(intact), 0)
        return Outage(nothing, "", grid._replace(equations=intact), ending, limits)

    def after(self, contingency: Contingency) -> Outage:
        return (self._with_added(contingency) if contingency.added else self).without(contingency)

    def without(self, contingency: Contingency) -> Outage:
        """For a network that already has what the contingency adds."""
        intact = self.intact
        grid = self.topology.without(intact, self.topology.places(contingency))
        for change in contingency.elements:
            grid = self.topology.dispatched(grid, change) if isinstance(change, Dispatch) else grid
        equations = grid.equations
        if self._main_island[equations.dead].sum() == np.count_nonzero(self._main_island):
            nothing = NewtonResult(False, intact.start(), _first_sides(intact), 0)
            return Outage(contingency, NO_GENERATOR, grid, nothing, self.limits)
        compensation = None if grid.is_regrouped else self._compensation

        def solve(equations: Equations, x: Floats, sides: Places) -> NewtonResult:
            quick = compensation and compensation.solve(equations, x, sides, self.tolerance)
            if quick and quick.converged:
                return quick
            return newton_with_droop(equations, x, sides, self.tolerance, self.order(equations))

        def solved(
            equations: Equations, x: Floats, sides: Places
        ) -> tuple[Equations, NewtonResult]:
            return with_limits_followed(
                equations, solve(equations, x, sides), solve, self.tolerance
            )

        def invert(equations: Equations, ending: NewtonResult) -> Callable[[Floats], Floats]:
            if compensation is None:
                return factorised(equations, ending)
            return compensation.inverse(equations, ending.sides)

        start, hunting = equations if grid.is_regrouped else intact, tuple[Device, ...]()
        with np.errstate(all="ignore"):
            equations, ending = solved(equations, start.start(), _first_sides(start))
            if ending.converged and self.controls is not None:
                regulated = self.controls.regulate(equations, ending, solved, invert, grid.shunts)
                equations, ending, hunting = regulated
        grid = grid._replace(equations=equations)
        return Outage(contingency, self._fault(grid, ending), grid, ending, self.limits, hunting)

    def moves(self, outage: Outage) -> tuple[tuple[int, float], ...]:
        """The new settings after an outage, each with its device's place among the network's."""
        if self.controls is None or outage.message:
            return ()
        count, states = (
            len(self.network.branches),
            (self.intact.before, outage.grid.equations.before),
        )
        old, new = (
            np.r_[each.tap[:count], each.shift[:count], each.shunt][self.device_places]
            for each in states
        )
        return tuple((k, float(new[k])) for k in np.flatnonzero(old != new).tolist())

    @cached_property
    def device_places(self) -> Places:
        """Of each device's setting, among the taps, then the shifts, and then the shunts."""
        count = len(self.network.branches)
        first = {"tap": 0, "shift": count, "shunt": 2 * count}
        return np.array([first[each.kind] + each.index for each in self.network.devices], np.intp)

    def _with_added(self, contingency: Contingency) -> Analysis:
        """It starts from this one's state, and is judged against that."""
        network, state = with_added(self.network, contingency), self.intact.before
        closed = contingency.closes
        carried = np.zeros(0) if state.tie_flow is None else state.tie_flow
        state = replace(
            state,
            tap=np.r_[state.tap, [branch.ratio for branch in closed]],
            shift=np.r_[state.shift, [branch.shift for branch in closed]],
            tie_flow=np.r_[carried, [0j for branch in closed if branch.is_tie]],
        )
        limits = self.limits.extended(network, self.criteria)
        return Analysis(
            network,
            state,
            scheduled=self.scheduled,
            tolerance=self.tolerance,
            limits=limits,
            regulate=self.controls is not None,
        )

    def order(self, equations: Equations) -> Places | None:
        """The intact grid's order of elimination, where it fits these equations."""
        fits = self._compensation is not None and equations.at == self.intact.at
        return self._compensation.factors.order if self._compensation and fits else None

    @cached_property
    def term_slopes(self) -> tuple[Complexes, Complexes]:
        """Of each branch's admittances, by its tap and by its shift."""
        network, tap, shift = self.network, self.intact.before.tap, self.intact.before.shift
        return (
            (
                branch_terms(network, tap + _DIFFERENCE_STEP, shift)
                - branch_terms(network, tap - _DIFFERENCE_STEP, shift)
            )
            / (2 * _DIFFERENCE_STEP),
            (
                branch_terms(network, tap, shift + _DIFFERENCE_STEP)
                - branch_terms(network, tap, shift - _DIFFERENCE_STEP)
            )
            / (2 * _DIFFERENCE_STEP),
        )

    @cached_property
    def _compensation(self) -> Compensation | None:
        with suppress(RuntimeError):
            return Compensation(self.intact, self.intact.start(), _first_sides(self.intact))
        return None

    def _regulation(self, state: State, circuit: Circuit, balance: Balance) -> Regulation:
        groups = Regulation(self.network, state, circuit, balance)
        is_slack = np.isin(groups.bus, balance.slack_buses)
        # An island where no unit has a range would make every outage's Jacobian singular.
        regulated = balance.island[groups.held[groups.low < groups.high]]
        is_rigid = is_slack & ~np.isin(balance.island[groups.bus], regulated)
        groups.limit(is_rigid, groups.qmin - _LEAST_RANGE, groups.qmax + _LEAST_RANGE)
        if not self.scheduled:
            groups.hold_present()
            return groups
        is_beyond = abs(groups.q - groups.q.clip(groups.qmin, groups.qmax)) > 10 * TOLERANCE
        groups.limit(is_beyond, *_widened(groups.qmin, groups.qmax, groups.q, is_slack))
        # A group that the power flow left at a limit, with its voltage past its target, stays.
        vm = state.vm[groups.held]
        stuck = (groups.first_sides(vm) == 0) & (abs(vm - groups.target) > 1e-4)
        groups.limit(groups.members(stuck), groups.q, groups.q)
        return groups

    def _fault(self, grid: RemainingGrid, ending: NewtonResult) -> str:
        equations = grid.equations
        if not ending.converged:
            return ending.cause
        needed, (least, most) = ending.x[equations.at.slacks], equations.balance.allocation.reach()
        lives = ~np.isin(equations.slack_buses, equations.dead)
        for gap, way in ((needed - most, "short"), (least - needed, "too much")):
            if (amount := gap[lives].max(initial=0)) > 10 * TOLERANCE:
                megawatts = amount * self.network.base_mva
                return f"at their limits, the units that are left give {megawatts:,.1f} MW {way}"
        return ""


def _first_sides(intact: Equations) -> Places:
    return intact.regulation.first_sides(intact.before.vm[intact.regulation.held])


def _widened(
    low: np.ndarray, high: np.ndarray, present: np.ndarray, is_slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Limits that admit the present output. A slack that is beyond its own has none."""
    free = is_slack & (abs(present - present.clip(low, high)) > TOLERANCE)
    low, high = np.minimum(low, present), np.maximum(high, present)
    return np.where(free, -np.inf, low), np.where(free, np.inf, high)


class PartialOutage(NamedTuple):
    """The grid after a `share` of an outage; the `rest` of the mismatch is injected at its buses.

    `weakest` is the place of the bus whose voltage has fallen furthest.
    """

    share: float
    outage: Outage
    rest: Complexes
    weakest: int


def largest_part(analysis: Analysis, outage: Outage) -> PartialOutage | None:
    """Continuation, by bisection: the largest share of an outage that has a power flow."""
    equations, intact = outage.grid.equations, analysis.intact
    x, groups = equations.start(), equations.regulation
    sides = np.where(groups.low >= groups.high, 1, 0)
    missing = _missing(equations)
    found, share = None, 0.0
    for trial in range(1, _TRIALS + 1):
        tried = share + 0.5**trial
        eased = _relieved(equations, (1 - tried) * missing)
        with np.errstate(all="ignore"):
            ending = newton(eased, x, sides, TOLERANCE, analysis.order(eased))
        if ending.converged:
            grid = outage.grid._replace(equations=eased)
            solved = replace(outage, message="", grid=grid, ending=ending)
            sag = intact.before.vm - ending.x[equations.at.vm]
            sag[equations.dead] = -np.inf
            found = PartialOutage(tried, solved, (1 - tried) * missing, int(sag.argmax()))
            share, x, sides = tried, ending.x, ending.sides
    return found


def _missing(equations: Equations) -> Complexes:
    """The mismatch of each bus at the intact grid's voltages and outputs."""
    errors = equations.errors(equations.start(), np.zeros(len(equations.regulation.held), int))
    return np.asarray(errors[equations.at.va] + 1j * errors[equations.at.vm])


def _relieved(equations: Equations, power: Complexes) -> Equations:
    load = np.zeros_like(equations.circuit.load)
    load[0] = power
    return replace(equations, circuit=equations.circuit.without(np.zeros(0, int), load))
