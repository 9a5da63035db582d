"""The other objective: generation less the load that is served."""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint, Objective, Var, quicksum

from pyomo_imbd.network import Network
from pyomo_imbd.opf.deformation import Deformation
from pyomo_imbd.opf.formulation import times
from pyomo_imbd.subproblems.roles import NeverElastic, declare


def objective_losses(m: Any, network: Network, nu: Deformation) -> None:
    """In MW. `m.cost` is still there, but not active.

        losses = sum(pg) + sum(p_injection) - sum(pd + p_current vm + p_admittance vm**2)

    They are a variable of their own, since the search's gaps are shares of what varies in the
    objective, which would otherwise be all generation.
    """
    h = m.homotopy
    made = quicksum(m.pg.values()) + quicksum(m.p_injection.values())
    served = quicksum(nu.loading * pd for pd in m.pd.values()) + _varying_load(m, network, nu)
    h.lost = Var(initialize=0.0)
    h.loss_balance = Constraint(expr=h.lost == made - served)
    declare(h.loss_balance, NeverElastic())
    m.cost.deactivate()
    m.losses = Objective(expr=network.base_mva * h.lost + h.slack_cost)


def credit_served_load(m: Any, network: Network, nu: Deformation) -> None:
    """Where all power costs 1 per MWh, the cheapest way to make less is to starve the load.

    cost = sum(pg) - (the load served - the load at the case's own voltages)
    """
    own = sum(
        load.p_current * vm + load.p_admittance * vm**2
        for load in network.loads
        for vm in [network.buses[network.bus_index[load.bus]].vm]
    )
    m.cost.expr = m.cost.expr + network.base_mva * (own - _varying_load(m, network, nu))


def _varying_load(m: Any, network: Network, nu: Deformation) -> Any:
    parts = (
        times(load.p_current, m.vm[load.bus]) + times(load.p_admittance, m.vm[load.bus] ** 2)
        for load in network.loads
        if load.p_current or load.p_admittance
    )
    return quicksum(nu.loading * part for part in parts)
