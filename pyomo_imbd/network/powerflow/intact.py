"""The power flow of a whole network."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.powerflow.balance import Balance
from pyomo_imbd.network.powerflow.circuit import Circuit
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import LOWEST_VOLTAGE, newton
from pyomo_imbd.network.powerflow.regulation import Regulation
from pyomo_imbd.network.powerflow.starts import starts
from pyomo_imbd.network.state import State

# Rounding alone leaves 1e-10 p.u. across the smallest impedances in real files.
_TOLERANCE = 1e-8


class PowerFlow(NamedTuple):
    """`state` is None where no solution was found, and `message` then says why.

    `shared` says that the reference alone could not make up the balance, so all units did.
    """

    state: State | None
    iterations: int
    message: str = ""
    shared: bool = False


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
        label = network.buses[int(balance.unfed.argmax())].label
        return PowerFlow(None, 0, f"no generator feeds the island of {label}")
    alone = _solve(network, state, circuit, balance, reactive_limits)
    if alone.state is not None or not _is_undispatched(circuit, balance, network):
        return alone
    balance = Balance(network, state, circuit, shared=True)
    together = _solve(network, state, circuit, balance, reactive_limits)
    outcome = alone if together.state is None else together._replace(shared=True)
    return outcome._replace(iterations=alone.iterations + together.iterations)


def _is_undispatched(circuit: Circuit, balance: Balance, network: Network) -> bool:
    """Whether the load less the other units' output is outside the reference's own range."""
    is_slack = balance.pools.weight[: len(network.generators)] > 0
    left = circuit.load.real.sum() - balance.pools.base[: len(is_slack)][~is_slack].sum()
    least, most = (network.column("generators", name)[is_slack].sum() for name in ("pmin", "pmax"))
    return not least <= left <= most


def _solve(
    network: Network, state: State, circuit: Circuit, balance: Balance, reactive_limits: bool
) -> PowerFlow:
    regulation = Regulation(network, state, circuit, balance)
    qmin, qmax = regulation.qmin, regulation.qmax
    free = np.isin(regulation.bus, balance.anchors) | (not reactive_limits)
    regulation.limit(np.where(free, -np.inf, qmin), np.where(free, np.inf, qmax))
    equations = Equations(circuit, balance, regulation, state, balance.anchors, np.zeros(0, int))
    iterations, cause = 0, "the power flow does not converge"
    with np.errstate(all="ignore"):
        for x, sides in starts(equations):
            ending = newton(equations, x, sides, _TOLERANCE, settle=True)
            iterations += ending.iterations
            if ending.converged:
                return PowerFlow(equations.state(ending.x, qmin, qmax), iterations)
            if (ending.sides != sides).any():  # Only a point near a solution switches any.
                cause = "the power flow does not converge once units reach their reactive limits"
    weakest = network.buses[int(np.nan_to_num(ending.x[equations.at.vm], nan=1).argmin())]
    return PowerFlow(None, iterations, f"{cause}; the voltage was lowest at {weakest.label}")
