"""The power flow of a network for any values of its levers."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.outages import Analysis, Contingency
from pyomo_imbd.network.outages.outage import EmergencyLimits
from pyomo_imbd.network.outages.updating import Compensation
from pyomo_imbd.network.physics import Complexes, flows
from pyomo_imbd.network.powerflow.balance import Balance
from pyomo_imbd.network.powerflow.circuit import Circuit, Places, summed
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import Factorisation, NewtonResult
from pyomo_imbd.network.powerflow.outer_loops import newton_with_droop, with_limits_followed
from pyomo_imbd.network.powerflow.regulation import Regulation
from pyomo_imbd.network.remedies.controls import (
    Action,
    Layout,
    drawn,
    levers_of,
    ramp_windows,
    unit_of,
)
from pyomo_imbd.network.remedies.remaining import tables_with
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.switching import with_states

# As tight as a plain power flow's, so that one finds this point solved already.
_TOLERANCE = 1e-8
# Steps of bisection towards an outage that has no power flow.
_TRIALS = 4
_LOAD_FIELDS = ("p", "q"), ("p_current", "q_current"), ("p_admittance", "q_admittance")


class Flow(NamedTuple):
    """The power flow at these `values` of the levers. `limited` has the units' real power limits.

    Where the whole outage has none, the `rest` of its mismatch is injected at the buses.
    """

    values: Floats
    equations: Equations
    ending: NewtonResult
    limited: Balance
    rest: Complexes | None = None


class OperatedGrid:
    """A network that stores the state before any action, at which the levers are at `start`.

    With `responds`, as after an outage, the units share a change in the losses and all keep to
    their reactive limits. Otherwise the reference takes it up, as in the case's own power flow.
    `network` has the open branches that may be closed too, after the others.
    """

    def __init__(
        self, network: Network, responds: bool, ramp: float | None, switchable: Collection[Any] = ()
    ) -> None:
        self.given, self.responds = network, responds
        island = {
            bus: k for k, buses in enumerate(network.islands if switchable else ()) for bus in buses
        }
        spare = {
            branch.key: True
            for branch in network.open_branches
            if branch.key in switchable and island[branch.from_bus] == island[branch.to_bus]
        }
        self.network = network = with_states(network, spare) if spare else network
        state = State.stored_in(network)
        self._base = base = self._shared(state) if responds else self._by_reference(state)
        self._windows = ramp_windows(network, ramp)
        self.at = Layout.of(network, base.regulation)
        self.levers = levers_of(network, base.regulation, ramp, switchable)
        closed = np.arange(len(network.branches)) < len(self.given.branches)
        settings = state.tap, state.shift, closed, state.shunt, base.regulation.target, state.pg
        self._parameters: Floats = np.concatenate([*settings, drawn(network)])
        self.places = np.array([lever.places[0] for lever in self.levers], np.intp)
        self.start: Floats = self._parameters[self.places]
        self._order: Places | None = None

    def _shared(self, state: State) -> Equations:
        limits = EmergencyLimits.of(self.network)
        analysis = Analysis(self.network, state, scheduled=True, limits=limits)
        nothing = analysis.topology.places(Contingency("", ()))
        equations = analysis.topology.without(analysis.intact, nothing).equations
        self.rated = equations.balance.rated
        self.reactive_range = equations.regulation.low, equations.regulation.high
        return equations

    def _by_reference(self, state: State) -> Equations:
        network = self.network
        circuit = Circuit(network, state)
        if len(circuit.ties):
            state = replace(state, tie_flow=flows(network, state).series[circuit.ties])
        balance = Balance(network, state, circuit, shared=False)
        groups = Regulation(network, state, circuit, balance)
        self.reactive_range, self._reactive = (groups.low, groups.high), (groups.qmin, groups.qmax)
        groups.limit(np.isin(groups.bus, balance.slack_buses), -np.inf, np.inf)
        low, high = (
            np.r_[network.column("generators", name), network.column("dc_lines", name)]
            for name in ("pmin", "pmax")
        )
        self.rated = low, high
        return Equations(circuit, balance, groups, state, balance.slack_buses, np.zeros(0, int))

    def moved(self, values: Floats) -> list[int]:
        return np.flatnonzero(values != self.start).tolist()  # type: ignore[no-any-return]

    def parameters(self, values: Floats) -> Floats:
        parameters = self._parameters.copy()
        for k in self.moved(values):
            parameters[list(self.levers[k].places)] = self.levers[k].parameters(values[k])
        return parameters

    def flow(self, values: Floats) -> Flow | None:
        """Always from the stored state, so that the same actions give the same answer."""
        posed = self.unsolved(values)
        circuit = posed.equations.circuit
        if not circuit.closed.all() and (
            circuit.parts(circuit.closed).max() > posed.equations.balance.island.max()
        ):
            return None
        return self._solved(posed)

    def partial_flow(self, values: Floats) -> Flow | None:
        """Continuation, by bisection: the largest share of the outage that has a power flow."""
        posed, found, share = self.unsolved(values), None, 0.0
        for trial in range(1, _TRIALS + 1):
            load = np.zeros_like(posed.equations.circuit.load)
            load[0] = (1 - share - 0.5**trial) * self._missing
            circuit = posed.equations.circuit.without(np.zeros(0, int), load)
            eased = posed._replace(
                equations=replace(posed.equations, circuit=circuit), rest=load[0]
            )
            if solved := self._solved(eased._replace(ending=(found or posed).ending)):
                found, share = solved, share + 0.5**trial
        return found

    def factors(self, flow: Flow) -> Factorisation:
        """RuntimeError where the Jacobian is singular."""
        factors = Factorisation(flow.equations, flow.ending.x, flow.ending.sides, self._order)
        self._order = factors.order
        return factors

    def unsolved(self, values: Floats) -> Flow:
        """The equations at these values, with the stored state as their point."""
        at, base, new = self.at, self._base, self.parameters(values)
        state = replace(base.before, tap=new[at.tap], shift=new[at.shift], shunt=new[at.shunt])
        differs = new != self._parameters
        is_same = not (differs[: at.shift.stop].any() or differs[at.shunt].any())
        circuit = base.circuit if is_same else Circuit(self.network, state)
        shed = 1 - self._served(new)
        lost = [summed(self._load_bus, shed * part, circuit.size) for part in self.loads]
        circuit = circuit.without(np.flatnonzero(new[at.closed] == 0), np.array(lost))

        output, is_sent = new[at.output], differs[at.output]
        balance, groups = copy(base.balance), copy(base.regulation)
        balance.allocation = balance.allocation._replace(base=np.r_[output, state.dc_p])
        low, high = (limit.copy() for limit in self.rated)
        sent = np.flatnonzero(is_sent)
        low[sent] = np.maximum(low[sent], np.minimum(self._windows[0], output)[sent])
        high[sent] = np.minimum(high[sent], np.maximum(self._windows[1], output)[sent])
        if self.responds:
            limited = balance = balance.within(low, high)
        else:
            limited = copy(balance)
            limited.allocation = balance.allocation._replace(low=low, high=high)
        groups.target, groups.q = new[at.target], groups.q.copy()
        groups.q[sent] += (self.q_per_p * (output - state.pg))[sent]
        groups = groups.at(output, groups.vm)
        equations = replace(base, circuit=circuit, balance=balance, regulation=groups, before=state)
        sides = groups.first_sides(state.vm[groups.held])
        return Flow(values, equations, NewtonResult(False, equations.start(), sides, 0), limited)

    def _solved(self, posed: Flow) -> Flow | None:
        def solve(equations: Equations, x: Floats, sides: Places) -> NewtonResult:
            compensation = self._compensation if posed.rest is None else None
            quick = compensation and compensation.solve(equations, x, sides, _TOLERANCE)
            if quick and quick.converged:
                return quick
            return newton_with_droop(equations, x, sides, _TOLERANCE, self._order)

        with np.errstate(all="ignore"):
            first = solve(posed.equations, posed.ending.x, posed.ending.sides)
            equations, ending = with_limits_followed(posed.equations, first, solve, _TOLERANCE)
        return posed._replace(equations=equations, ending=ending) if ending.converged else None

    @cached_property
    def _compensation(self) -> Compensation | None:
        """Actions change the grid less than its outage did, so one factorisation serves them."""
        groups = self._base.regulation
        sides = groups.first_sides(self._base.before.vm[groups.held])
        with suppress(RuntimeError):
            compensation = Compensation(self._base, self._base.start(), sides)
            self._order = compensation.factors.order
            return compensation
        return None

    def _served(self, parameters: Floats) -> Floats:
        """The share of each load that is left."""
        now, before = parameters[self.at.load], self._parameters[self.at.load]
        return np.divide(now, before, out=np.ones(len(now)), where=now != before)

    @cached_property
    def loads(self) -> Complexes:
        """Of each load, with a row for each power of the voltage."""
        column = partial(self.network.column, "loads")
        return np.array([column(p) + 1j * column(q) for p, q in _LOAD_FIELDS])

    @cached_property
    def q_per_p(self) -> Floats:
        return np.nan_to_num(self.network.column("generators", "q_per_p"))

    @cached_property
    def _load_bus(self) -> Places:
        return self.network.places("loads")

    @cached_property
    def _missing(self) -> Complexes:
        """The mismatch of each bus at the stored state."""
        _, equations, ending, *_ = self.unsolved(self.start)
        errors = equations.errors(ending.x, ending.sides)
        return np.asarray(errors[equations.at.va] + 1j * errors[equations.at.vm])

    def values_of(self, actions: Iterable[Action]) -> Floats:
        settings = {(action.kind, action.element): action.setting for action in actions}
        pairs = zip(self.levers, self.start.tolist(), strict=True)
        return np.array([settings.get((each.kind, each.labels[0]), own) for each, own in pairs])

    def actions(self, flow: Flow) -> Iterator[Action]:
        at, settings = self.at, self.parameters(flow.values)
        after = settings.copy()
        after[at.output] = self._state(flow).pg
        for lever in map(self.levers.__getitem__, self.moved(flow.values)):
            unit, scale = unit_of(lever.kind, self.network.base_mva)
            for place, label in zip(lever.places, lever.labels, strict=True):
                way = -1 if lever.kind == "shed" and place < at.load.start else 1
                old, new = (way * scale * float(v[place]) + 0.0 for v in (self._parameters, after))
                if self._parameters[place] != settings[place]:
                    yield Action(lever.kind, label, old, new, unit, float(settings[place]))

    def _state(self, flow: Flow) -> State:
        groups = flow.equations.regulation
        if self.responds:
            return flow.equations.state(flow.ending.x, groups.qmin, groups.qmax)
        is_free = np.isin(groups.bus, flow.equations.slack_buses)
        ranges = np.where(is_free, self._reactive, (groups.qmin, groups.qmax))
        return flow.equations.state(flow.ending.x, *ranges)

    def network_at(self, flow: Flow) -> Network:
        """With the actions taken and the flow stored, so that a plain power flow repeats it.

        There a reference has no reactive limits. One that is at a limit here, with its voltage
        off its set point, is therefore given the voltage that it has.
        """
        groups, state, new = (
            flow.equations.regulation,
            self._state(flow),
            self.parameters(flow.values),
        )
        tables, count = tables_with(self.network, state), len(state.pg)
        is_reference = self.network.column("buses", "reference", bool)
        is_reference[flow.equations.slack_buses] = True
        has_reference = np.bincount(groups.group, is_reference[groups.plant_bus], len(groups.held))
        vm = state.vm[groups.held]
        is_off = (has_reference > 0) & (abs(vm - groups.target) > _TOLERANCE)
        is_new = is_off | (groups.target != self._parameters[self.at.target])
        targets = np.where(is_off, vm, groups.target)[groups.group[groups.plant]]
        units, links = tables["generators"], tables["dc_lines"]
        for k, target, is_set in zip(
            groups.units.tolist(), targets.tolist(), is_new[groups.group[groups.plant]], strict=True
        ):
            if is_set and k < count:
                units[k] = replace(units[k], voltage_set_point=target)
            elif is_set:
                end, link = divmod(k - count, len(links))
                change: dict[str, Any] = {("from_set_point", "to_set_point")[end]: target}
                links[link] = replace(links[link], **change)
        loads, served = list(self.network.loads), self._served(new)
        for k in np.flatnonzero(served != 1).tolist():
            names = [name for pair in _LOAD_FIELDS for name in pair] + ["embedded"]
            left: dict[str, Any] = {n: float(served[k]) * getattr(loads[k], n) for n in names}
            loads[k] = replace(loads[k], **left)
        network = self.network.replace(**tables, loads=loads)
        opened = np.flatnonzero(new[self.at.closed] == 0).tolist()
        states = {network.branches[k].key: False for k in opened}
        return with_states(network, states) if states else network
