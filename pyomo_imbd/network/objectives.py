"""What a study can minimise, and its value at a state."""

from __future__ import annotations

from typing import Literal

from pyomo_imbd.network import physics
from pyomo_imbd.network.grid import Network, State

# `generation` is the stand-in cost of 1 per MWh, with no reward for serving less load.
Minimised = Literal["cost", "losses", "generation", "redispatch"]
# The objectives that are in MW, and not in money.
IN_MEGAWATTS = "losses", "redispatch"


def minimised_in(network: Network, objective: str) -> Minimised:
    """The quantity that the option `objective` minimises in this network."""
    if objective == "losses":
        return "losses"
    if objective == "redispatch":
        return "redispatch"
    varies = any(load.p_current or load.p_admittance for load in network.loads)
    return "generation" if varies and network.has_stand_in_costs else "cost"


def objective_at(network: Network, state: State, minimised: Minimised) -> float:
    """In MW for losses and redispatch, and otherwise per hour."""
    if minimised == "redispatch":
        return network.base_mva * float(abs(state.pg - network.column("generators", "p")).sum())
    if minimised == "losses":
        return network.base_mva * physics.losses(network, state)
    credit = extra_load(network, state) if minimised == "generation" else 0.0
    return physics.cost(network, state) - network.base_mva * credit


def extra_load(network: Network, state: State) -> float:
    """The real load that is served, less that at the network's own voltages."""
    served, own = (physics.demand(network, vm) for vm in (state.vm, network.column("buses", "vm")))
    return float((served - own).real.sum())
