"""The objectives: cost per hour, losses or redispatch, each with the slack sources' penalty."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from pyomo.core import (
    Constraint,
    ConstraintList,
    Expression,
    Objective,
    Param,
    Var,
    VarList,
    quicksum,
)

from pyomo_imbd.declarations.roles import ForOtherSolvers, NeverElastic, declare
from pyomo_imbd.network import Cost, Network, Polynomial
from pyomo_imbd.network.costs import first_price
from pyomo_imbd.opf.decisions import commitment
from pyomo_imbd.opf.deformation import Deformation
from pyomo_imbd.opf.formulations import times

# Any finite width for the last block keeps it bounded under another objective.
_LAST_BLOCK_WIDTH = 1e3


def objective_cost(m: Any, network: Network) -> None:
    """`m.price` is each generator's linear coefficient, or first block's price, per MWh."""
    base, units = network.base_mva, network.generators
    prices = {unit.key: first_price(unit.cost) / base for unit in units}
    m.price = Param(m.generators, initialize=prices, mutable=True)
    m.homotopy.dearer, m.homotopy.block_starts = VarList(), []
    m.cost_blocks = ConstraintList()
    declare(m.cost_blocks, NeverElastic())
    on = {unit.key: commitment(m, unit.key) for unit in units}
    terms = [_curve(m, u.cost, m.pg[u.key], base * m.price[u.key], on[u.key]) for u in units]
    others = [(unit.reactive_cost, m.qg[unit.key], on[unit.key]) for unit in units]
    others += [(link.cost, m.dc_p[link.key], 1) for link in network.dc_lines]
    terms += [
        _curve(m, cost, power, first_price(cost), running)
        for cost, power, running in others
        if cost != Polynomial()
    ]
    m.cost = Objective(expr=quicksum(terms))


def _curve(m: Any, cost: Cost, power: Any, price: Any, on: Any) -> Any:
    """The cost of running is times `on`, and so is each block's width."""
    if isinstance(cost, Polynomial):
        higher = (c * power**k for k, c in enumerate(cost.coefficients) if k > 1 and c)
        return times(cost(0.0), on) + price * power + sum(higher)
    # Output past the first block must be taken from dearer ones, which charge the difference.
    (start, start_cost), (first, *slopes) = cost.points[0], cost.slopes
    total = times(start_cost - first * start, on) + price * power
    knots = [p for p, _ in cost.points[1:]]
    knots[-1] += _LAST_BLOCK_WIDTH
    blocks: list[Any] = []
    for slope, (low, high) in zip(slopes, pairwise(knots), strict=True):
        if blocks or slope > first:
            block = m.homotopy.dearer.add()
            block.value, block.bounds = 0.0, (0.0, high - low)
            blocks.append(block)
            m.homotopy.block_starts.append((block, power, low))
            total += max(slope - first, 0.0) * block
            if not isinstance(on, int) and high < knots[-1]:
                m.cost_blocks.add(block <= (high - low) * on)
    if blocks:
        m.cost_blocks.add(power - sum(blocks) <= times(knots[-1 - len(blocks)], on))
    return total


def relaxed_cost(cost: Cost, power: float, on: float) -> float:
    """The value of `_curve` for a unit that is partly on."""
    if isinstance(cost, Polynomial):
        return cost(power) - (1 - on) * cost(0.0)
    return on * cost(power / on) if on > 0 else 0.0


def objective_slack(m: Any, network: Network, nu: Deformation) -> None:
    """Charge for the slack sources in `m.cost`, so that any solver can take a sub-problem."""
    h = m.homotopy
    # 0 in the real problem and otherwise 1, in operations that every solver knows.
    is_deformed = nu.nu1 / (nu.nu1 + 1e-12)
    h.slack_cost = Expression(expr=is_deformed * mean_price(m, network) * h.penalty)
    declare(h.slack_cost, ForOtherSolvers())
    m.cost.expr = m.cost.expr + h.slack_cost


def mean_price(m: Any, network: Network) -> float:
    """The mean marginal cost per unit of power at the start, which is the objective's scale."""
    outputs = ((unit.cost, m.pg[unit.key].value) for unit in network.generators)
    prices = [abs(cost(p + 5e-4) - cost(p - 5e-4)) / 1e-3 for cost, p in outputs]
    return max(sum(prices) / max(sum(price > 0 for price in prices), 1), 1.0)


def objective_losses(m: Any, network: Network, nu: Deformation) -> None:
    """Minimise the losses, in MW. `m.cost` remains in the model, deactivated.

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


def objective_redispatch(m: Any, network: Network) -> None:
    """Minimise the changes from the network's own outputs p, in MW. `m.cost` is deactivated.

    redispatch = sum(raised + lowered),  where  pg - p = raised - lowered
    """
    h = m.homotopy
    h.raised = Var(m.generators, bounds=(0.0, _LAST_BLOCK_WIDTH))
    h.lowered = Var(m.generators, bounds=(0.0, _LAST_BLOCK_WIDTH))
    h.output_change = Constraint(m.generators)
    for unit in network.generators:
        pg, raised, lowered = m.pg[unit.key], h.raised[unit.key], h.lowered[unit.key]
        h.output_change[unit.key] = pg - raised + lowered == unit.p
        raised.value, lowered.value = (
            min(max(way * (pg.value - unit.p), 0.0), _LAST_BLOCK_WIDTH) for way in (1, -1)
        )
        h.block_starts += [(raised, pg, unit.p), (lowered, -pg, -unit.p)]
    declare(h.output_change, NeverElastic())
    m.cost.deactivate()
    changes = quicksum(h.raised.values()) + quicksum(h.lowered.values())
    m.redispatch = Objective(expr=network.base_mva * changes + h.slack_cost)


def credit_served_load(m: Any, network: Network, nu: Deformation) -> None:
    """Where generation is minimised, give no reward for lowering a voltage-dependent load.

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
