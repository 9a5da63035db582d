"""The AC power flow of a whole network. `equations.py` states it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags
from scipy.sparse.linalg import splu

from pyomo_imbd.network.devices import Device
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.phases import wrapped
from pyomo_imbd.network.powerflow.balance import Balance
from pyomo_imbd.network.powerflow.circuit import Circuit, Places
from pyomo_imbd.network.powerflow.discrete_controls import DiscreteControls
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import (
    DIVERGES,
    LOWEST_VOLTAGE,
    PAST_THE_NOSE,
    NewtonResult,
)
from pyomo_imbd.network.powerflow.outer_loops import newton_with_droop, with_limits_followed
from pyomo_imbd.network.powerflow.regulation import Regulation
from pyomo_imbd.network.settings import Floats

__all__ = ["PowerFlowSolution", "solve_power_flow"]

# Rounding alone leaves 1e-10 p.u. across the smallest impedances in real files.
_TOLERANCE = 1e-8
# Well within what counts as outside a band.
_DEADBAND = 1e-6

# In an estimate, a tie is a line of this admittance.
_STIFF = 1e6
# Stored angles this far apart across a branch are of no solution, and may lead to a false one.
_WIDEST_ANGLE = np.radians(60)


class PowerFlowSolution(NamedTuple):
    """`state` is None where no solution was found, and `message` then says why.

    `shared` says that the reference alone could not make up the balance, so all units did.
    `hunting` are the devices that were stopped while they regulated.
    """

    state: State | None
    iterations: int
    message: str = ""
    shared: bool = False
    hunting: tuple[Device, ...] = ()


def solve_power_flow(
    network: Network,
    start: State | None = None,
    *,
    reactive_limits: bool = True,
    regulate: bool = False,
) -> PowerFlowSolution:
    """Solve at the dispatch and settings of `start`, by default those that the network stores.

    The units at each reference bus make up the balance, real and reactive, whatever their limits.
    With `regulate`, the devices then step toward their bands.
    """
    state = start or State.stored_in(network)
    state = replace(state, vm=np.where(state.vm > LOWEST_VOLTAGE, state.vm, 1.0))
    if not (network.generators or network.dc_lines):
        return PowerFlowSolution(None, 0, "the network has no generator")
    circuit = Circuit(network, state)
    balance = Balance(network, state, circuit, shared=False)
    if balance.unfed.any():
        label = network.buses[int(balance.unfed.argmax())].label
        return PowerFlowSolution(None, 0, f"no generator feeds the island of {label}")
    controls = DiscreteControls(network, _DEADBAND) if regulate else None
    alone = _solve(network, state, circuit, balance, reactive_limits, controls)
    if alone.state is not None or not _is_undispatched(circuit, balance, network):
        return alone
    balance = Balance(network, state, circuit, shared=True)
    together = _solve(network, state, circuit, balance, reactive_limits, controls)
    outcome = alone if together.state is None else together._replace(shared=True)
    return outcome._replace(iterations=alone.iterations + together.iterations)


def _is_undispatched(circuit: Circuit, balance: Balance, network: Network) -> bool:
    """Whether the load less the other units' output is outside the reference's own range."""
    is_slack = balance.allocation.weight[: len(network.generators)] > 0
    left = circuit.load.real.sum() - balance.allocation.base[: len(is_slack)][~is_slack].sum()
    least, most = (network.column("generators", name)[is_slack].sum() for name in ("pmin", "pmax"))
    return not least <= left <= most


def _solve(
    network: Network,
    state: State,
    circuit: Circuit,
    balance: Balance,
    reactive_limits: bool,
    controls: DiscreteControls | None,
) -> PowerFlowSolution:
    regulation = Regulation(network, state, circuit, balance)
    qmin, qmax = regulation.qmin, regulation.qmax
    free = np.isin(regulation.bus, balance.slack_buses) | (not reactive_limits)
    regulation.limit(free, -np.inf, np.inf)
    equations = Equations(
        circuit, balance, regulation, state, balance.slack_buses, np.zeros(0, int)
    )
    iterations, cause = 0, DIVERGES
    with np.errstate(all="ignore"):
        for x, sides in _starts(equations):
            (final, ending), hunting = _solved(equations, x, sides), tuple[Device, ...]()
            if ending.converged and controls is not None:
                final, ending, hunting = controls.regulate(final, ending, _solved)
            iterations += ending.iterations
            if ending.converged:
                groups = final.regulation
                ranges = np.where(free, qmin, groups.qmin), np.where(free, qmax, groups.qmax)
                return PowerFlowSolution(
                    final.state(ending.x, *ranges), iterations, hunting=hunting
                )
            if (ending.sides != sides).any():  # Only a point near a solution switches any.
                cause = f"{DIVERGES} once units reach their reactive limits"
            elif ending.cause == PAST_THE_NOSE and cause == DIVERGES:
                cause = PAST_THE_NOSE
    weakest = network.buses[int(np.nan_to_num(ending.x[equations.at.vm], nan=1).argmin())]
    return PowerFlowSolution(
        None, iterations, f"{cause}; the voltage was lowest at {weakest.label}"
    )


def _solved(equations: Equations, x: Floats, sides: Places) -> tuple[Equations, NewtonResult]:
    solve = partial(newton_with_droop, tolerance=_TOLERANCE)
    return with_limits_followed(equations, solve(equations, x, sides), solve, _TOLERANCE)


def _starts(equations: Equations) -> Iterator[tuple[Floats, Places]]:
    """The stored voltages and an estimate, each with its sides; the likelier comes first."""
    at, groups, stored = equations.at, equations.regulation, equations.start()
    sides = groups.first_sides(stored[at.vm][groups.held])
    va, circuit = stored[at.va], equations.circuit
    across = abs(wrapped(va[circuit.start] - circuit.shift - va[circuit.end]))
    is_likely = np.ptp(va) > 0 and across.max(initial=0) < _WIDEST_ANGLE
    if is_likely:
        yield stored, sides
    yield _estimate(equations), 1 * (groups.low >= groups.high)
    if not is_likely:
        yield stored, sides


def _estimate(equations: Equations) -> Floats:
    """The angles of a DC power flow, and the voltages of set points and ratios at no load."""
    circuit, at, groups = equations.circuit, equations.at, equations.regulation
    x, island, slack_buses = equations.start(), equations.balance.island, equations.slack_buses
    load = circuit.load.real.sum(axis=0)
    surplus = np.bincount(island, equations.balance.injected(x[at.slacks]) - load)
    x[at.slacks] -= (
        surplus.clip(max=0)[island[slack_buses]]
        / np.bincount(island[slack_buses])[island[slack_buses]]
    )
    # What is generated beyond the load is lost on the way, and does not reach the reference.
    lost = abs(load) * (surplus.clip(0) / np.bincount(island, abs(load)).clip(1e-9))[island]
    power = equations.balance.injected(x[at.slacks]) - load - lost
    x[at.va] = _potentials(circuit, power, wrapped(circuit.shift), slack_buses, x[slack_buses])
    ratios, targets = np.log(circuit.tap), np.log(groups.target)
    x[at.vm] = np.exp(_potentials(circuit, 0 * power, ratios, groups.held, targets))
    return x


# Each branch carries |y| (u_from - step - u_to), so a negative or a resistive one does no harm.
def _potentials(
    circuit: Circuit, injected: Floats, steps: Floats, held: Places, values: Floats
) -> Floats:
    n, branches = circuit.size, np.arange(len(circuit.start))
    stiffness = abs(circuit.terms[1])
    stiffness[circuit.ties] = _STIFF
    places = np.r_[circuit.start, circuit.end], np.r_[branches, branches]
    incidence = coo_array((np.repeat([1.0, -1.0], len(branches)), places), (n, len(branches)))
    ground = _STIFF * np.bincount(held, minlength=n) + 1 / _STIFF
    matrix = (incidence @ diags(stiffness) @ incidence.T + diags(ground)).tocsc()
    right = injected + incidence @ (stiffness * steps) + _STIFF * np.bincount(held, values, n)
    options = {"SymmetricMode": True}
    return np.asarray(splu(matrix, "MMD_AT_PLUS_A", 0.0, 1, 1, options).solve(right))
