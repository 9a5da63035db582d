"""An excess after an outage, as a short linear function of the intact grid's quantities.

These are the AC counterpart of outage distribution factors. With y the adjoint of an excess g, and
F and F0 the equations with the outage and without, let the grid after it move as the intact one:

    dg = g_x dx0 - y . (dF - dF0)

The first term is the change of the limit's own flow or voltage. The second has what the lost
elements carried, the units that end at a limit, and little else. An OPF knows these quantities
exactly, so only the outage's own effect is linearised. The slopes in the dispatch and the settings
would say the same with a term for each of them, and hold for a far shorter step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.outages.analysis import Analysis
from pyomo_imbd.network.outages.outage import SECURE_WITHIN, SIGNS, Limit, Outage
from pyomo_imbd.network.outages.slopes import add_thermal
from pyomo_imbd.network.physics import Complexes, flows
from pyomo_imbd.network.powerflow.circuit import Places, summed
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import Factorisation
from pyomo_imbd.network.settings import Floats

# The quantities, in order, by their names in a model, with the table that each follows. The
# settings of the network's devices come last.
QUANTITIES = {
    "vm": "buses",
    "pg": "generators",
    "dc_p": "dc_lines",
    "qg": "generators",
    "dc_q_from": "dc_lines",
    "dc_q_to": "dc_lines",
    "p_from": "branches",
    "p_to": "branches",
    "q_from": "branches",
    "q_to": "branches",
}
# What a step may change, in per unit: a voltage or tap; a power; a flow, as a share of itself.
_VOLTAGE_STEP, _POWER_STEP, _FLOW_STEP = 0.01, 0.1, 0.1
# A term that changes an excess by less in such a step is left out.
_SLIGHT = 1e-6
# A unit that lacks less power than this is off its limit after any step, so its term fades.
BARELY_LIMITED = 0.02

# The kinds of `Limit`, whose place is an island's, with their signs.
RESERVES = {"upward reserve": 1, "downward reserve": -1}


class Hinge(NamedTuple):
    """max(0, slope * (quantities[place] - knee))"""

    place: int
    slope: float
    knee: float


class Linear(NamedTuple):
    """constant + slopes @ quantities[places] + sum(hinges)"""

    constant: float
    places: Places
    slopes: Floats
    hinges: tuple[Hinge, ...] = ()

    def at(self, quantities: Floats) -> float:
        bent = sum(max(0, slope * (quantities[k] - knee)) for k, slope, knee in self.hinges)
        return self.constant + float(self.slopes @ quantities[self.places] + bent)

    def plus(self, amount: float) -> Linear:
        return self._replace(constant=self.constant + amount)

    def times(self, factor: float) -> Linear:
        """The factor is positive."""
        hinges = tuple(each._replace(slope=factor * each.slope) for each in self.hinges)
        return Linear(factor * self.constant, self.places, factor * self.slopes, hinges)


class _Parts(NamedTuple):
    """Views of a vector over the quantities. `p` and `q` are the sources'. The branches' `real`
    and `reactive` power have a row for each end.
    """

    vm: Floats
    p: Floats
    q: Floats
    real: Floats
    reactive: Floats
    settings: Floats


def quantities_of(network: Network, state: State) -> Floats:
    found = flows(network, state)
    power = np.r_[found.from_end, found.to_end]
    outputs = state.pg, state.dc_p, state.qg, state.dc_q_from, state.dc_q_to
    settings = [state.setting(device) for device in network.devices]
    return np.concatenate([state.vm, *outputs, power.real, power.imag, settings])


class Lineariser:
    """For the outages of one analysis, whose generators hold the state's own voltages."""

    def __init__(self, analysis: Analysis) -> None:
        network, intact = analysis.network, analysis.intact
        self.analysis, self.quantities = analysis, quantities_of(network, intact.before)
        branches = len(network.branches)
        sizes = len(network.buses), len(intact.balance.bus), len(intact.regulation.bus)
        self._firsts = np.cumsum([*sizes, 2 * branches, 2 * branches])
        self.devices = analysis.device_places
        self.g_per_b = network.column("switched_shunts", "g_per_b")
        self.slopes = _Slopes.at(analysis, intact, intact.start())
        self.steps = np.full(len(self.quantities), _POWER_STEP)
        steps, now = self.parts(self.steps), self.parts(self.quantities)
        steps.vm[:] = steps.settings[self.devices < 2 * branches] = _VOLTAGE_STEP
        steps.real[:] = steps.reactive[:] = _FLOW_STEP * (np.hypot(now.real, now.reactive) + 0.5)

    def parts(self, vector: Floats) -> _Parts:
        vm, p, q, real, reactive, settings = np.split(vector, self._firsts)
        return _Parts(vm, p, q, real.reshape(2, -1), reactive.reshape(2, -1), settings)

    def excesses(
        self, outage: Outage, limits: Sequence[Limit], terms: int, rest: Complexes | None = None
    ) -> Iterator[Linear]:
        """A linear function of about `terms` terms for each limit. RuntimeError if singular.

        `rest` is that of a `PartialOutage`, whose excesses are then extrapolated to the whole.
        """
        equations, (_, x, sides, *_) = outage.grid.equations, outage.ending
        factors = Factorisation(equations, x, sides, self.analysis.order(equations))
        sensitivities = _Sensitivities(self, outage)
        for limit in limits:
            direct, own, directions = sensitivities.of_limit(limit)
            if outage.limits.is_relative(limit):
                own = own - self.in_intact_grid(limit)
            adjoint = factors.solve(direct, transposed=True)
            slopes = own + self._shortened(sensitivities.of_outage(adjoint, directions), terms)
            places = np.flatnonzero(abs(slopes) > 1e-9)
            constant = (
                outage.excess[limit.kind][limit.place] - slopes[places] @ self.quantities[places]
            )
            if rest is not None:
                constant -= np.r_[rest.real, rest.imag] @ adjoint[: 2 * len(rest)]
            yield Linear(float(constant), places, slopes[places])

    def in_intact_grid(self, limit: Limit) -> Floats:
        """The slopes of the limit's own voltage or flow before any outage."""
        return self._intact.of_limit(limit)[1]

    @cached_property
    def _intact(self) -> _Sensitivities:
        return _Sensitivities(self, self.analysis.as_it_stands(self.analysis.limits))

    def _shortened(self, slopes: Floats, terms: int) -> Floats:
        worth = abs(slopes) * self.steps
        least = np.partition(worth, -terms)[-terms] if terms < len(worth) else 0.0
        kept = slopes * (worth >= max(least, _SLIGHT))
        # Voltages move together, so the dropped voltage terms are added to the largest one.
        vm, kept_vm = self.parts(slopes).vm, self.parts(kept).vm
        kept_vm[abs(vm).argmax()] += vm.sum() - kept_vm.sum()
        return np.asarray(kept)


class _Slopes(NamedTuple):
    """The derivatives of the power that branches and buses draw, at one state.

    `branches` is by the angle across, the two voltages, the tap and the shift, and then by end.
    `buses` is of loads and shunts, by the voltage.
    """

    branches: Complexes
    buses: Complexes

    @staticmethod
    def at(analysis: Analysis, equations: Equations, x: Floats) -> _Slopes:
        circuit, vm, voltage = equations.circuit, x[equations.at.vm], equations.voltage(x)
        ends = np.array([circuit.start, circuit.end])
        near, far = vm[ends]
        across = circuit.power_in(voltage, circuit.terms * [[0], [1], [1], [0]])
        own = circuit.terms[[0, 3]]
        by_near, by_far = across / near, across / far
        by_near[0] += 2 * own[0].conj() * near
        by_far[1] += 2 * own[1].conj() * far
        by_setting = (circuit.power_in(voltage, terms) for terms in analysis.term_slopes)
        grounded = circuit.admittance.data[circuit.diagonal]
        grounded = grounded - summed(ends.ravel(), (own * circuit.closed).ravel(), len(vm))
        return _Slopes(
            np.array([across * [[1j], [-1j]], by_near, by_far, *by_setting]),
            circuit.load[1] + 2 * vm * (circuit.load[2] + grounded.conj()),
        )


class _Sensitivities:
    """The adjoint of a bus's balance is the excess's slope in the power that the bus is given."""

    def __init__(self, lineariser: Lineariser, outage: Outage) -> None:
        self.lineariser, self.outage = lineariser, outage
        self.equations = equations = outage.grid.equations
        self.ends = np.array([equations.circuit.start, equations.circuit.end])
        self.power, self.worse_end = outage.power_in(), outage.overloads().argmax(axis=0)
        before, after = (
            lineariser.slopes,
            _Slopes.at(lineariser.analysis, equations, outage.ending.x),
        )
        branches = (after.branches - before.branches) * equations.circuit.closed
        self.change = _Slopes(branches, after.buses - before.buses)
        running, units = outage.grid.running, len(equations.before.pg)
        # How far each source's output has ceased to follow the intact one, from 0 to 1.
        self.stopped_p = np.where(running, self._unmet_real() / BARELY_LIMITED, 1).clip(max=1)
        running = np.r_[running, running[units:]]
        self.stopped_q = np.where(running, self._unmet_reactive() / BARELY_LIMITED, 1).clip(max=1)
        self.q_by_p, self.q_by_vm = (self.stopped_q * each for each in self._limit_slopes())

    def of_limit(self, limit: Limit) -> tuple[Floats, Floats, Complexes]:
        """The excess's slopes in the unknowns after the outage, in the intact quantities, and in
        the power into each branch's ends.
        """
        (kind, place), equations = limit, self.equations
        direct, own = np.zeros(len(self.outage.ending.x)), np.zeros(len(self.lineariser.steps))
        parts, directions = self.lineariser.parts(own), np.zeros(self.ends.shape, complex)
        if kind == "thermal":
            end, limits = self.worse_end[place], self.outage.limits
            directions[end, place] = np.exp(1j * np.angle(self.power[end, place]))
            add_thermal(direct, self.outage, place, end, directions[end, place])
            parts.real[:], parts.reactive[:] = directions.real, directions.imag
            rating = limits.rating[place] * limits.factors[end, place]
            parts.vm[self.ends[end, place]] = -rating * limits.by_current[place]
        else:
            parts.vm[place] = direct[equations.at.vm.start + place] = SIGNS[kind]
        direct[equations.idle] = 0
        return direct, own, directions

    def of_outage(self, adjoint: Floats, directions: Complexes) -> Floats:
        equations, vm = self.equations, self.outage.ending.x[self.equations.at.vm]
        y = adjoint[equations.at.va] + 1j * adjoint[equations.at.vm]
        slopes = np.zeros(len(self.lineariser.steps))
        parts, opened = self.lineariser.parts(slopes), ~equations.circuit.closed
        parts.p[:] = -(equations.balance.feeds.T @ y.real) * self.stopped_p
        parts.q[:] = -y.imag[equations.regulation.bus] * self.stopped_q
        by_power, by_voltage, *by_setting = self._of_branches(directions - y[self.ends])
        by_power = np.where(opened, y[self.ends], [by_power, 0 * by_power])
        parts.real[:], parts.reactive[:] = by_power.real, by_power.imag
        parts.vm[:] = np.bincount(self.ends[0], by_voltage, len(vm))
        parts.vm[:] -= (y.conj() * self.change.buses).real
        groups, units = equations.regulation, len(equations.before.pg)
        parts.p[:units] += (y.imag[groups.bus] * self.q_by_p)[:units] * (1 - self.stopped_p[:units])
        parts.vm[:] += np.bincount(groups.bus, y.imag[groups.bus] * self.q_by_vm, len(vm))
        at, g_per_b = equations.circuit.shunt_bus, self.lineariser.g_per_b
        squares = self.outage.grid.shunts * vm[at] ** 2 - equations.before.vm[at] ** 2
        parts.settings[:] = np.concatenate(
            [*by_setting, (y.imag[at] - g_per_b * y.real[at]) * squares]
        )[self.lineariser.devices]
        return slopes

    def _of_branches(self, weights: Complexes) -> tuple[Complexes, Floats, Floats, Floats]:
        """Slopes in each branch's power and voltage at its from end, and in its tap and shift.

        Its power stands in for the angle and the far voltage, in which the slopes are huge, and
        cancel from one branch to the next.
        """
        angle, near, far, tap, shift = (weights.conj() * self.change.branches).real.sum(axis=1)
        by_angle, *others = self.lineariser.slopes.branches[[0, 1, 3, 4], 0]
        turned = angle + 1j * far * self.equations.before.vm[self.ends[1]]
        by_power = np.divide(turned, by_angle, out=0 * turned, where=by_angle != 0)
        near, tap, shift = [near, tap, shift] - (by_power * others).real
        return by_power.conj(), near, tap, shift

    def _limit_slopes(self) -> tuple[Floats, Floats]:
        """Of the reactive limit that each unit is nearer to, by its real power and its voltage."""
        groups, x = self.equations.regulation, self.outage.ending.x
        if groups.capability.is_constant:
            return np.zeros(len(groups.bus)), np.zeros(len(groups.bus))
        q = groups.by_unit(x[self.equations.at.groups], groups.qmin, groups.qmax)
        is_high = groups.qmax - q < q - groups.qmin
        here, by_p, by_vm = (
            np.nan_to_num(np.where(is_high, each.qmax, each.qmin), posinf=0, neginf=0)
            for each in (
                groups,
                groups.at(groups.p + _SLIGHT, groups.vm),
                groups.at(groups.p, groups.vm + _SLIGHT),
            )
        )
        return (by_p - here) / _SLIGHT, (by_vm - here) / _SLIGHT

    def _unmet_real(self) -> Floats:
        """How much of its share each source could not take."""
        allocation, totals = (
            self.equations.balance.allocation,
            self.outage.ending.x[self.equations.at.slacks],
        )
        output, part = allocation.share(totals)
        moved, follows = output - allocation.base, part > 0
        rate = allocation.total(moved * follows) / allocation.total(
            allocation.weight * follows
        ).clip(1e-300)
        follows |= self.equations.balance.is_at_base(totals)
        return np.asarray(abs(rate[allocation.group] * allocation.weight - moved) * ~follows)

    def _unmet_reactive(self) -> Floats:
        """About how much more each unit would have to give to keep its voltage."""
        equations, (_, x, sides, *_) = self.equations, self.outage.ending
        groups, circuit = equations.regulation, equations.circuit
        stiffness = abs(circuit.admittance.data[circuit.diagonal[groups.held]])
        wanted = abs(x[equations.at.vm][groups.held] - groups.target) * stiffness * (sides != 0)
        # A plant may also be at its limit while the rest of its group holds the voltage.
        is_pegged = groups.by_plant(x[equations.at.groups])[1] == 0
        unmet = np.zeros(len(groups.bus))
        by_plant = np.where(is_pegged & (sides == 0)[groups.group], np.inf, wanted[groups.group])
        unmet[groups.units] = by_plant[groups.plant]
        return unmet


def mendable_reserves(outage: Outage) -> Iterator[Limit]:
    """The reserves that fall short after an outage, where a new dispatch could make up for it.

    Only units with no participation, such as loads that may be shed, can: what they give before
    the outage frees range in the units that respond.
    """
    balance = outage.grid.equations.balance
    allocation, (low, high) = balance.allocation, balance.rated
    for kind, sign in RESERVES.items():
        is_apart = _is_apart(outage, sign)
        room = high - allocation.base if sign > 0 else allocation.base - low
        lacking = _lacking(outage, sign)
        is_mendable = (lacking > 0) & (lacking <= allocation.total(np.where(is_apart, room, 0)))
        yield from (Limit(kind, island) for island in np.flatnonzero(is_mendable).tolist())


def reserve_excess(lineariser: Lineariser, outage: Outage, limit: Limit) -> Linear:
    """With a margin, since an outage that lacks any power at all has no power flow."""
    allocation, sign = outage.grid.equations.balance.allocation, RESERVES[limit.kind]
    is_apart = _is_apart(outage, sign)
    slopes = np.zeros(len(lineariser.quantities))
    lineariser.parts(slopes).p[(allocation.group == limit.place) & ~is_apart] = sign
    excess, places = _lacking(outage, sign)[limit.place] + SECURE_WITHIN, np.flatnonzero(slopes)
    return Linear(float(excess - slopes @ lineariser.quantities), places, slopes[places])


def _is_apart(outage: Outage, sign: int) -> np.ndarray:
    balance = outage.grid.equations.balance
    return outage.grid.running & ((balance.allocation.weight == 0) | balance.stays[sign])


def _lacking(outage: Outage, sign: int) -> np.ndarray:
    equations = outage.grid.equations
    needed, (least, most) = (
        outage.ending.x[equations.at.slacks],
        equations.balance.allocation.reach(),
    )
    return np.asarray(needed - most if sign > 0 else least - needed)
