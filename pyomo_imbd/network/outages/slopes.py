"""How an excess after an outage changes with what is chosen before it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_imbd.network.grid import State
from pyomo_imbd.network.outages.analysis import Analysis
from pyomo_imbd.network.outages.outage import SIGNS, Limit, Outage
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.powerflow.newton import Factorisation
from pyomo_imbd.network.settings import Floats


# For an excess g(x, u) where F(x, u) = 0:  dg/du = g_u - y . F_u,  with  J' y = g_x
def slopes(analysis: Analysis, outage: Outage, limits: Sequence[Limit]) -> list[State]:
    """For each limit, a `State` of its excess's slopes in the intact state's values.

    They hold while every generator stays on its side of its limits. `vm` has slopes only at the
    buses that are still held, and `qg` only for units that hold none or share one. All the limits
    of an outage take one factorisation. A limit relative to the intact grid counts as fixed.
    """
    if outage.message or analysis.scheduled:
        raise ValueError("slopes need a solved outage, at the state's own voltages")
    equations, (_, x, sides, *_) = outage.grid.equations, outage.ending
    factors = Factorisation(equations, x, sides, analysis.order(equations))
    power, worse_end = outage.power_in(), outage.overloads().argmax(axis=0)
    voltage = equations.voltage(x)
    by_setting = [
        equations.circuit.power_in(voltage, terms) * equations.circuit.closed
        for terms in analysis.term_slopes
    ]
    found, g_per_b = [], analysis.network.column("switched_shunts", "g_per_b")
    for kind, place in limits:
        direct, weights = np.zeros(len(x)), np.zeros(power.shape, complex)
        if kind == "thermal":
            end = worse_end[place]
            weights[end, place] = np.exp(1j * np.angle(power[end, place]))
            add_thermal(direct, outage, place, end, weights[end, place])
        else:
            direct[equations.at.vm.start + place] = SIGNS[kind]
        direct[equations.idle] = 0
        adjoint = factors.solve(direct, transposed=True)
        found.append(_in_controls(outage, adjoint, weights, by_setting, g_per_b))
    return found


# d|S| = Re(conj(S / |S|) dS)
def add_thermal(direct: Floats, outage: Outage, branch: int, end: int, direction: complex) -> None:
    equations, x = outage.grid.equations, outage.ending.x
    circuit, at = equations.circuit, equations.at
    buses = circuit.start[branch], circuit.end[branch]
    places = [part.start + bus for bus in buses for part in (at.va, at.vm)]
    change = circuit.power_slopes(branch, x[at.vm], x[at.va])[end]
    np.add.at(direct, places, (direction.conjugate() * change).real)
    if outage.limits.by_current[branch]:
        rating = outage.limits.rating[branch] * outage.limits.factors[end, branch]
        direct[at.vm.start + buses[end]] -= rating
    carried = direction * (circuit.ties == branch) * (-1 if end else 1)
    direct[at.tie_p], direct[at.tie_q] = carried.real, carried.imag


def _in_controls(
    outage: Outage,
    adjoint: Floats,
    weights: Complexes,
    by_setting: list[Complexes],
    g_per_b: Floats,
) -> State:
    """`weights` are those of the power into each branch's ends in the excess itself."""
    grid, (_, x, sides, *_) = outage.grid, outage.ending
    equations, running = grid.equations, grid.running
    circuit, groups, at = equations.circuit, equations.regulation, equations.at
    vm, real, reactive = x[at.vm], adjoint[at.va], adjoint[at.vm]
    units, ties = len(equations.before.pg), circuit.ties

    weights = (weights - (real + 1j * reactive)[[circuit.start, circuit.end]]).conj()
    tap, shift = ((weights * change).real.sum(axis=0) for change in by_setting)
    tap[ties] += adjoint[at.tie_q] * vm[circuit.start[ties]] / circuit.tap[ties] ** 2
    shift[ties] += adjoint[at.tie_p]

    allocation = equations.balance.allocation
    follows = running & ((allocation.share(x[at.slacks])[1] > 0) | (allocation.weight == 0))
    follows |= running & equations.balance.is_at_base(x[at.slacks])
    given = equations.balance.feeds.T @ real
    tied = groups.capability.tied
    given[tied] += groups.capability.q_per_p * reactive[groups.bus[tied]]
    p = follows * given
    follows = np.r_[running, running[units:]]
    is_free = (groups.by_plant(x[at.groups])[1] > 0) & (sides == 0)[groups.group]
    follows[groups.units] &= is_free[groups.plant]
    follows[tied] = False
    q = follows * reactive[groups.bus]
    banks = circuit.shunt_bus
    return State(
        vm=np.bincount(groups.held, adjoint[at.groups] * (sides == 0), len(vm)).astype(float),
        va=np.zeros(len(vm)),
        pg=p[:units],
        qg=q[:units],
        tap=tap,
        shift=shift,
        shunt=grid.shunts * (reactive[banks] - g_per_b * real[banks]) * vm[banks] ** 2,
        dc_p=p[units:],
        dc_q_from=q[units : len(p)],
        dc_q_to=q[len(p) :],
    )
