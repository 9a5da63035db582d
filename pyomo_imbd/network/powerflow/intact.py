"""The power flow of a whole network."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags
from scipy.sparse.linalg import splu

from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.phases import wrapped
from pyomo_imbd.network.powerflow.balance import Balance
from pyomo_imbd.network.powerflow.circuit import Circuit, Places
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import LOWEST_VOLTAGE, newton
from pyomo_imbd.network.powerflow.regulation import Regulation
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.state import State

# Rounding alone leaves 1e-10 p.u. across the smallest impedances in real files.
_TOLERANCE = 1e-8
# In the estimate of the angles, a tie is a line of this admittance.
_STIFF = 1e6


class PowerFlow(NamedTuple):
    """`state` is None where no solution was found, and `message` then says why."""

    state: State | None
    iterations: int
    message: str = ""


def solve_power_flow(
    network: Network, start: State | None = None, *, reactive_limits: bool = True
) -> PowerFlow:
    """Solve at the dispatch and settings of `start`, by default those that the network stores.

    The units at each reference bus make up the balance, real and reactive, whatever their limits.
    """
    state = start or State.stored_in(network)
    state = replace(state, vm=np.where(state.vm > LOWEST_VOLTAGE, state.vm, 1.0))
    if not (network.generators or network.dc_lines):
        return PowerFlow(None, 0, "the network has no generator")
    circuit = Circuit(network, state)
    balance = Balance(network, state, circuit, shared=False)
    if balance.unfed.any():
        label = network.buses[balance.unfed.argmax()].label
        return PowerFlow(None, 0, f"no generator feeds the island of {label}")
    regulation = Regulation(network, state, circuit, balance)
    qmin, qmax = regulation.qmin, regulation.qmax
    free = np.isin(regulation.bus, balance.anchors) | (not reactive_limits)
    regulation.limit(np.where(free, -np.inf, qmin), np.where(free, np.inf, qmax))
    equations = Equations(circuit, balance, regulation, state, balance.anchors, np.zeros(0, int))

    iterations = 0
    with np.errstate(all="ignore"):
        for x, sides in _starts(equations):
            ending = newton(equations, x, sides, _TOLERANCE, settle=True)
            iterations += ending.iterations
            if ending.converged:
                return PowerFlow(equations.state(ending.x, qmin, qmax), iterations)
    weakest = network.buses[np.nan_to_num(ending.x[equations.at.vm], nan=1).argmin()]
    message = f"the power flow does not converge; the voltage was lowest at {weakest.label}"
    return PowerFlow(None, iterations, message)


def _starts(equations: Equations) -> Iterator[tuple[Floats, Places]]:
    """The stored voltages, and flat ones with the angles of a DC power flow."""
    at, groups, stored = equations.at, equations.regulation, equations.start()
    sides = groups.first_sides(stored[at.vm][groups.held])
    is_flat = np.ptp(stored[at.va]) == 0
    if not is_flat:
        yield stored, sides
    flat, holding = stored.copy(), 1 * (groups.low >= groups.high)
    flat[at.vm] = 1.0
    flat[at.vm][groups.held] = np.where(holding == 0, groups.target, 1.0)
    flat[at.va] = _dc_angles(equations, flat)
    yield flat, holding
    if is_flat:
        yield stored, sides


# P = B va - b shift, with b = |y| so that a negative or a purely resistive branch does no harm.
def _dc_angles(equations: Equations, x: Floats) -> Floats:
    circuit, anchors, island = equations.circuit, equations.anchors, equations.balance.island
    n, branches = circuit.size, np.arange(len(circuit.start))
    stiffness = abs(circuit.terms[1])
    stiffness[circuit.ties] = _STIFF
    signs = np.repeat([1.0, -1.0], len(branches))
    places = np.r_[circuit.start, circuit.end], np.r_[branches, branches]
    incidence = coo_array((signs, places), shape=(n, len(branches))).tocsr()
    load = circuit.load.real.sum(axis=0)
    power = equations.balance.injected(x[equations.at.pools]) - load
    # What is generated beyond the load is lost on the way, and does not reach the reference.
    surplus, size = np.bincount(island, power).clip(0), np.bincount(island, abs(load))
    power -= abs(load) * (surplus / size.clip(1e-9))[island]
    power += incidence @ (stiffness * wrapped(circuit.shift))
    ground = _STIFF * np.bincount(anchors, minlength=n)
    matrix = incidence @ diags(stiffness) @ incidence.T + diags(ground)
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return np.asarray(factors.solve(power + ground * equations.before.va))
