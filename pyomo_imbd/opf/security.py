"""Soft linear limits on an OPF's quantities, which stand for the grid after its outages."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import (
    Block,
    Constraint,
    ConstraintList,
    Expression,
    NonNegativeReals,
    Objective,
    Var,
    VarList,
    maximize,
    quicksum,
    value,
)

from pyomo_imbd.declarations.roles import Penalty, declare
from pyomo_imbd.network import Network
from pyomo_imbd.network.outages.factors import QUANTITIES, Hinge, Linear
from pyomo_imbd.opf.devices import variable_of


@contextmanager
def security_block(m: Any) -> Iterator[Any]:
    """A temporary block. It is removed on exit, with whatever was added to the objective."""
    block = Block(concrete=True)
    objective = next(m.component_data_objects(Objective, active=True), None)
    m.add_component(unique_component_name(m, "security"), block)
    if objective is None:
        objective = block.objective = Objective(expr=0.0)
    own = objective.expr
    try:
        yield block
    finally:
        objective.expr = own
        m.del_component(block)


#     minimise    objective + scale * sum(slack)
#     subject to  excess[k] <= slack[limit of k] / price
def add_cuts(
    block: Any,
    network: Network,
    cuts: Sequence[tuple[int, Linear]],
    prices: Sequence[float],
    scale: float,
) -> None:
    """Add each cut, which comes with the index of its limit in `prices`, as a soft constraint.

    The prices are multiples of `scale`, the objective's typical gradient.
    """
    m = block.parent_block()
    quantities = _quantities(m, network)
    block.slack = Var(range(len(prices)), within=NonNegativeReals, initialize=0.0)
    block.past_knee, block.hinge = VarList(within=NonNegativeReals), ConstraintList()
    rows = []
    for k, excess in cuts:
        terms = zip(excess.slopes.tolist(), excess.places.tolist(), strict=True)
        body = quicksum(factor * quantities[place] for factor, place in terms)
        for hinge in excess.hinges:
            body += abs(hinge.slope) * _past_knee(block, quantities[hinge.place], hinge)
        slack = block.slack[k]
        slack.value = max(slack.value, prices[k] * (value(body) + excess.constant))
        rows.append(body - slack / prices[k] <= -excess.constant)
    block.cut = Constraint(range(len(rows)), rule=dict(enumerate(rows)))
    objective = next(m.component_data_objects(Objective, active=True))
    sign = -1 if objective.sense == maximize else 1
    objective.expr = objective.expr + quicksum(sign * scale * b for b in block.slack.values())


#     past_knee >= 0,  past_knee >= +-(quantity - knee)
def _past_knee(block: Any, quantity: Any, hinge: Hinge) -> Any:
    beyond = (1 if hinge.slope > 0 else -1) * (quantity - float(hinge.knee))
    variable = block.past_knee.add()
    variable.value = max(0.0, value(beyond))
    block.hinge.add(beyond <= variable)
    return variable


#     penalty = sum(weight * (x - its present value)**2)
def add_proximal_term(block: Any, weights: Sequence[tuple[Any, float]]) -> None:
    squares = (weight * (x - x.value) ** 2 for x, weight in weights if not x.fixed)
    block.proximal = Expression(expr=quicksum(squares))
    declare(block.proximal, Penalty())


def _quantities(m: Any, network: Network) -> list[Any]:
    """The model's variable or expression for each quantity that a cut can involve."""
    named = [
        component[element.key]
        for component, table in ((m.component(name), table) for name, table in QUANTITIES.items())
        for element in getattr(network, table)
    ]
    return [*named, *(variable_of(m, device) for device in network.devices)]
