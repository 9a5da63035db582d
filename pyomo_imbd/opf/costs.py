"""The objective: cost per hour."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from pyomo.core import ConstraintList, Objective, Param, VarList, quicksum

from pyomo_imbd.network import Cost, Network, Polynomial
from pyomo_imbd.network.costs import first_price
from pyomo_imbd.subproblems.roles import NeverElastic, declare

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
    terms = [_curve(m, u.cost, m.pg[u.key], base * m.price[u.key]) for u in units]
    others = [(unit.reactive_cost, m.qg[unit.key]) for unit in units]
    others += [(link.cost, m.dc_p[link.key]) for link in network.dc_lines]
    terms += [_curve(m, cost, p, first_price(cost)) for cost, p in others if cost != Polynomial()]
    m.cost = Objective(expr=quicksum(terms))


def _curve(m: Any, cost: Cost, power: Any, price: Any) -> Any:
    if isinstance(cost, Polynomial):
        higher = (c * power**k for k, c in enumerate(cost.coefficients) if k > 1 and c)
        return cost(0.0) + price * power + sum(higher)
    # Output past the first block must be taken from dearer ones, which charge the difference.
    (start, start_cost), (first, *slopes) = cost.points[0], cost.slopes
    total = start_cost - first * start + price * power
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
    if blocks:
        m.cost_blocks.add(power - sum(blocks) <= knots[-1 - len(blocks)])
    return total
