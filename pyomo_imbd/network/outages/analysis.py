"""Contingency analysis: a power flow after each outage, from one state of the intact grid.

Taps, shifts, shunts and DC lines stay where they are. Each generator holds its voltage until its
reactive range runs out. Lost power is shared by `participation`, within each unit's limits.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.outages.contingency import Contingency
from pyomo_imbd.network.outages.outage import EmergencyLimits, Outage
from pyomo_imbd.network.outages.remains import Remains, Topology
from pyomo_imbd.network.outages.updating import Updater
from pyomo_imbd.network.physics import Complexes, flows
from pyomo_imbd.network.powerflow.balance import Balance
from pyomo_imbd.network.powerflow.circuit import Circuit, Places, branch_terms
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import Ending, newton
from pyomo_imbd.network.powerflow.regulation import Regulation
from pyomo_imbd.network.state import State

# Of the mismatch in per unit: a thousandth of the excess that makes an outage insecure.
TOLERANCE = 1e-6
# A central difference is good to about ten digits with this step.
_NUDGE = 1e-6
# The reactive range, in per unit, that lets a plant hold an island in which nothing changes.
_LEEWAY = 1e-4


def analyse(
    network: Network, state: State, contingencies: Iterable[Contingency], *, scheduled: bool = False
) -> Iterator[Outage]:
    """Each outage in turn. See `Analysis`."""
    return map(Analysis(network, state, scheduled=scheduled).after, contingencies)


class Analysis:
    """`state` is a power flow of the intact `network`, whose voltages the generators then hold.

    With `scheduled` it is one from `solve_power_flow`, and they keep to their set points instead.
    A limit of a unit that such a state already breaks does not move the unit.
    """

    def __init__(
        self,
        network: Network,
        state: State,
        *,
        scheduled: bool = False,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.network, self.scheduled, self.tolerance = network, scheduled, tolerance
        circuit = Circuit(network, state)
        if len(circuit.ties) and state.tie_flow is None:
            state = replace(state, tie_flow=flows(network, state).series[circuit.ties])
        balance = Balance(network, state, circuit, shared=True)
        if scheduled:
            pools = balance.pools
            is_slack = np.isin(balance.bus, balance.anchors)
            low, high = _widened(pools.low, pools.high, pools.base, is_slack)
            balance.pools = pools._replace(low=low, high=high)
        regulation = self._regulation(state, circuit, balance)
        dead = np.flatnonzero(balance.unfed)
        self.intact = Equations(circuit, balance, regulation, state, balance.anchors, dead)
        self.limits, self.topology = EmergencyLimits.of(network), Topology(network, circuit)
        self._is_tie = network.column("branches", "is_tie", bool)
        self._main_island = balance.island == np.bincount(balance.island).argmax()

    def after(self, contingency: Contingency) -> Outage:
        intact, out = self.intact, self.topology.places(contingency)
        opened = self.topology.opened(intact.circuit, out)
        ties = opened[self._is_tie[opened]]
        if len(ties):  # The plants at a tie's two ends no longer hold one voltage.
            apart = intact.circuit.without(ties)
            regulation = self._regulation(intact.before, apart, intact.balance)
            intact = replace(intact, regulation=regulation)
        remains = self.topology.remains(intact, out)
        equations, updater = remains.equations, self._updater
        if self._main_island[equations.dead].sum() == np.count_nonzero(self._main_island):
            nothing = Ending(False, intact.start(), _first_sides(intact), 0)
            return Outage(contingency, "no generator is left", remains, nothing, self.limits)
        with np.errstate(all="ignore"):
            ending = updater.solve(equations, self.tolerance) if updater and not len(ties) else None
            if ending is None or not ending.converged:
                groups = equations.regulation
                sides = np.where(groups.low >= groups.high, 1, _first_sides(intact))
                ending = newton(
                    equations, intact.start(), sides, self.tolerance, order=self.order(equations)
                )
        return Outage(contingency, self._fault(remains, ending), remains, ending, self.limits)

    def order(self, equations: Equations) -> Places | None:
        """The intact grid's order of elimination, where it fits these equations."""
        fits = self._updater is not None and equations.at == self.intact.at
        return self._updater.factors.order if self._updater and fits else None

    @cached_property
    def term_slopes(self) -> tuple[Complexes, Complexes]:
        """Of each branch's admittances, by its tap and by its shift."""
        network, tap, shift = self.network, self.intact.before.tap, self.intact.before.shift
        return (
            (
                branch_terms(network, tap + _NUDGE, shift)
                - branch_terms(network, tap - _NUDGE, shift)
            )
            / (2 * _NUDGE),
            (
                branch_terms(network, tap, shift + _NUDGE)
                - branch_terms(network, tap, shift - _NUDGE)
            )
            / (2 * _NUDGE),
        )

    @cached_property
    def _updater(self) -> Updater | None:
        with suppress(RuntimeError):
            return Updater(self.intact, self.intact.start(), _first_sides(self.intact))
        return None

    def _regulation(self, state: State, circuit: Circuit, balance: Balance) -> Regulation:
        groups = Regulation(self.network, state, circuit, balance)
        is_slack = np.isin(groups.bus, balance.anchors)
        # An island where no unit has a range would make every outage's Jacobian singular.
        regulated = balance.island[groups.held[groups.low < groups.high]]
        leeway = _LEEWAY * (is_slack & ~np.isin(balance.island[groups.bus], regulated))
        if not self.scheduled:
            groups.target, groups.from_present = state.vm[groups.held], True
        groups.limit(groups.qmin - leeway, groups.qmax + leeway)
        if not self.scheduled:
            return groups
        groups.limit(*_widened(groups.qmin, groups.qmax, groups.q, is_slack))
        # A group that the power flow had to leave at a limit, on the wrong side, stays there.
        vm = state.vm[groups.held]
        astray = (groups.first_sides(vm) == 0) & (abs(vm - groups.target) > 1e-4)
        groups.limit(*groups.holding_output(astray))
        return groups

    def _fault(self, remains: Remains, ending: Ending) -> str:
        equations = remains.equations
        if not ending.converged:
            return "the power flow does not converge"
        needed, (least, most) = ending.x[equations.at.pools], equations.balance.pools.reach()
        lives = ~np.isin(equations.anchors, equations.dead)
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
