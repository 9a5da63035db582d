"""The excesses e(x, u) near a power flow F(x, u) = 0, as linear functions of the levers u:

    de = (e_u - e_x J^-1 F_u) du

A few limits take an adjoint solve each, for their slopes in every lever. A step in the levers takes
one forward solve, for its effect on every limit.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.powerflow.circuit import Places, branch_terms
from pyomo_imbd.network.remedies.controls import drawn
from pyomo_imbd.network.remedies.grid import Flow
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.studies.remedy.limits import Limits, power_in

_DIFFERENCE_STEP = 1e-7
Entries = list[tuple[Any, Any, Any]]


class Sensitivities:
    """Raises RuntimeError where the Jacobian is singular.

    The slope of a plant at a reactive limit is in its reactive power, and not in its voltage.
    `pick` has the rows to take of the quantities, by default the limits'.
    """

    def __init__(self, limits: Limits, flow: Flow, pick: Any = None) -> None:
        self._limits, self._flow, grid = limits, flow, limits.grid
        self._factors, self._power = grid.factors(flow), power_in(flow)
        circuit, size = flow.equations.circuit, len(flow.ending.x)
        self._ends = np.array([circuit.start, circuit.end])
        of_errors, of_quantities = self._by_parameters()
        levers, count = _gangs(limits), limits.at.surplus.stop
        pick = limits.of_quantities if pick is None else pick
        self._e_x = (pick @ _matrix(self._by_unknowns(), count, size)).tocsr()
        self._e_p = pick @ _matrix(of_quantities, count, grid.at.load.stop)
        self._f_p = _matrix(of_errors, size, grid.at.load.stop)
        self._e_u, self._f_u = (self._e_p @ levers).tocsr(), (self._f_p @ levers).tocsc()

    def slopes(self, sums: Any) -> Floats:
        """A row for each row of the sparse matrix `sums`, which weighs the limits."""
        adjoints = self._factors.solve((sums @ self._e_x).toarray().T, transposed=True)
        return np.asarray((sums @ self._e_u).toarray() - (self._f_u.T @ adjoints).T)

    def of_sources(self, weights: Floats) -> Floats:
        """The slopes of one weighted sum in the power of each generator, and then each DC line."""
        equations = self._flow.equations
        adjoint = self._factors.solve(weights @ self._e_x, transposed=True)
        units = (weights @ self._e_p - adjoint @ self._f_p)[self._limits.grid.at.output]
        return np.r_[units, (adjoint[equations.at.va] @ equations.balance.feeds)[len(units) :]]

    def effect(self, step: Floats) -> Floats:
        return np.asarray(self._e_u @ step - self._e_x @ self._factors.solve(self._f_u @ step))

    def effect_of_rest(self) -> Floats:
        """Of the share of the outage that a partial flow leaves out."""
        errors, rest = np.zeros(len(self._flow.ending.x)), self._flow.rest
        if rest is not None:
            errors[: 2 * len(rest)] = np.r_[rest.real, rest.imag]
        return np.asarray(-(self._e_x @ self._factors.solve(errors)))

    def of_plants(self, levers: Places, groups: Places) -> tuple[Floats, Floats]:
        """The slopes of these groups' own voltages, and of their reactive outputs."""
        equations, own = self._flow.equations, np.arange(len(groups))
        change = -self._factors.solve(self._f_u[:, levers].toarray())
        held = equations.at.vm.start + equations.regulation.held[groups]
        return change[held, own], change[equations.at.groups.start + groups, own]

    def _of_branches(self, branches: Places, columns: Any, change: Complexes) -> Entries:
        """For this change of the power into their two ends. d|S| = Re(conj(S / |S|) dS)"""
        at = self._limits.at
        along = (np.exp(-1j * np.angle(self._power[:, branches])) * change).real
        parts = at.from_overload, at.to_overload, at.from_real, at.from_reactive
        slopes = *along, change[0].real, change[0].imag
        return [(p.start + branches, columns, s) for p, s in zip(parts, slopes, strict=True)]

    def _by_unknowns(self) -> Entries:
        limits, equations, x = self._limits, self._flow.equations, self._flow.ending.x
        at, own, circuit, (start, end) = limits.at, equations.at, equations.circuit, self._ends
        every: Any = np.arange(len(start))
        slopes = circuit.power_slopes(every, x[own.vm], x[own.va]) * circuit.closed
        entries: Entries = [
            (np.r_[at.vm], np.r_[own.vm], 1.0),
            (np.r_[at.angle], start, 1.0 * circuit.closed),
            (np.r_[at.angle], end, -1.0 * circuit.closed),
            (np.r_[at.reactive], np.r_[own.groups], 1.0),
            (np.r_[at.short], np.r_[own.slacks], 1.0),
            (np.r_[at.surplus], np.r_[own.slacks], -1.0),
        ]
        for k, columns in enumerate((start, own.vm.start + start, end, own.vm.start + end)):
            entries += self._of_branches(every, columns, slopes[:, k])
        for part, direction in ((own.tie_p, 1 + 0j), (own.tie_q, 1j)):
            carried: Any = np.outer([direction, -direction], np.ones(len(circuit.ties)))
            entries += self._of_branches(circuit.ties, np.r_[part], carried)
        for k, part in enumerate((at.from_overload, at.to_overload)):
            by_voltage = -limits.ratings[k] * limits.by_current
            entries.append((np.r_[part], own.vm.start + self._ends[k], by_voltage))
        return entries

    def _by_parameters(self) -> tuple[Entries, Entries]:
        """Of the power flow's errors, and of the quantities."""
        limits, flow = self._limits, self._flow
        grid, equations, x = limits.grid, flow.equations, flow.ending.x
        network, at, own, circuit = grid.network, grid.at, equations.at, equations.circuit
        vm, voltage, ties = x[own.vm], equations.voltage(x), circuit.ties
        errors: Entries = [
            (
                np.r_[own.tie_q],
                at.tap.start + ties,
                -vm[circuit.start[ties]] / circuit.tap[ties] ** 2,
            ),
            (np.r_[own.tie_p], at.shift.start + ties, -1.0),
            (np.r_[own.groups], np.r_[at.target], -1.0),
        ]

        def draws(buses: Any, part: slice, power: Any) -> None:
            errors.append((buses, np.r_[part], power.real))
            errors.append((own.vm.start + buses, np.r_[part], power.imag))

        def by_setting(tap: float, shift: float) -> Complexes:
            terms = branch_terms(network, circuit.tap + tap, circuit.shift + shift) - circuit.terms
            return np.asarray(circuit.power_in(voltage, terms / _DIFFERENCE_STEP) * circuit.closed)

        quantities: Entries = []
        for part, change in (
            (at.tap, by_setting(_DIFFERENCE_STEP, 0)),
            (at.shift, by_setting(0, _DIFFERENCE_STEP)),
            (at.closed, self._power),
        ):
            quantities += self._of_branches(np.arange(len(circuit.start)), np.r_[part], change)
            for buses, power in zip(self._ends, change, strict=True):
                draws(buses, part, power)
        per_b = network.column("switched_shunts", "g_per_b") - 1j
        draws(circuit.shunt_bus, at.shunt, per_b * vm[circuit.shunt_bus] ** 2)
        draws(network.places("generators"), at.output, -1 - 1j * grid.q_per_p)
        buses, before = network.places("loads"), drawn(network)
        now = (grid.loads * vm[buses] ** np.arange(3)[:, None]).sum(axis=0)
        draws(buses, at.load, now / np.where(before > 0, before, 1.0))

        # A unit that responds uses up its own range when it is sent towards a limit.
        allocation, units = flow.limited.allocation, slice(len(network.generators))
        for part, sign in ((limits.at.short, 1), (limits.at.surplus, -1)):
            responds = (allocation.weight > 0) & ~(flow.limited.stays[sign] & grid.responds)
            rows = part.start + allocation.group[units]
            quantities.append((rows, np.r_[at.output], sign * responds[units]))
        return errors, quantities


def _gangs(limits: Limits) -> Any:
    """The slopes of the parameters in the levers."""
    grid = limits.grid
    entries: Entries = [(grid.places, np.arange(len(grid.levers)), 1.0)]
    for k, lever in enumerate(grid.levers):
        if len(lever.places) > 1:
            spans = np.subtract(lever.parameters(lever.high), lever.parameters(lever.low))
            entries.append((np.array(lever.places[1:]), k, spans[1:] / spans[0]))
    return _matrix(entries, grid.at.load.stop, len(grid.levers))


def _matrix(entries: Entries, height: int, width: int) -> Any:
    blocks = [np.broadcast_arrays(*block) for block in entries]
    rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    kept = values != 0
    return coo_array((values[kept], (rows[kept], columns[kept])), shape=(height, width)).tocsr()
