"""Switching a branch out of a built model, through the mutable `Param` `in_service`.

The switches join the equations when the first one opens. Written in from the start, they would
make every model slower to build and to compile, for the sake of the few that use them.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo.core.base.param import IndexedParam
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_imbd.declarations.roles import is_rescaled
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Branch, Network
from pyomo_imbd.opf.limits import middle_angle, while_closed

_MOST_NAMED = 5


class InService(IndexedParam):
    """Given a variable, a plain `Param` would take its present value without a word."""

    def __setitem__(self, index: Any, state: Any) -> Any:
        _refuse_variable(state)
        return super().__setitem__(index, state)


def _refuse_variable(state: Any) -> None:
    if is_potentially_variable(state):
        raise InputError(
            f"in_service takes 0 or 1, and would not follow {state}. To let the solver decide, "
            "use the variable m.closed of build_model(network, switchable=...)"
        )


def parameter_switch(m: Any) -> None:
    m.homotopy.has_switches = False
    m.in_service = InService(m.branches, default=1, mutable=True, validate=_on_switching)


def switched_out(m: Any) -> list[Branch]:
    opened = {key for key, switch in m.in_service.sparse_items() if not switch.value}
    return [branch for branch in m.homotopy.network.value.branches if branch.key in opened]


def switching_notices(m: Any, network: Network) -> list[str]:
    """What is switched out, and what that cuts off. `network` is without those branches."""
    if not (opened := switched_out(m)):
        return []
    notices = [f"Switched out: {_named([branch.label for branch in opened])}."]
    references = set(m.homotopy.network.value.references)
    sources = {unit.bus for unit in network.generators}
    sources |= {bus for link in network.dc_lines for bus in link.key[:2]}
    for island in network.islands:
        if references.isdisjoint(island):
            buses = _named([network.buses[network.bus_index[bus]].label for bus in island])
            fate = "has no generator" if sources.isdisjoint(island) else "must balance on its own"
            notices.append(f"Switching splits the grid. The island of {buses} {fate}.")
    return notices


def _on_switching(m: Any, state: Any, *key: Any) -> bool:
    """Pyomo calls a `Param`'s `validate` with each value that it is given."""
    _refuse_variable(state)
    if state not in (0, 1):
        raise InputError(f"in_service{list(key)} must be 0 or 1, not {state!r}")
    if state == 0 and not m.homotopy.has_switches:
        if is_rescaled(m):
            raise InputError("switch a branch out before core.scale_model, not after it")
        m.homotopy.has_switches = True
        for branch in m.homotopy.network.value.branches:
            _add_switch(m, branch)
    return True


def _add_switch(m: Any, branch: Branch) -> None:
    """With s the switch, in either formulation:

    Ohm's law             s * error + (1 - s) * series flow = 0
    the flow at each end  s * flow
    the limited angle     s * angle + (1 - s) * an angle within the limits
    """
    h, key = m.homotopy, branch.key
    closed = m.in_service[key]
    for rows, flows in ((m.ohm_real, h.flow_real), (m.ohm_imaginary, h.flow_imaginary)):
        if key in rows:
            _, error, zero = rows[key].to_bounded_expression()
            rows[key].set_value(closed * error + (1 - closed) * flows[key] == zero)
    if key in m.angle_limit:
        row = m.angle_limit[key]
        low, angle, high = row.to_bounded_expression()
        ends = -math.inf if row.lb is None else row.lb, math.inf if row.ub is None else row.ub
        angle = while_closed(closed, angle, middle_angle(*ends))
        row.set_value(angle == high if row.equality else (low, angle, high))
    for names in h.flow_names:
        for flow in (m.component(name)[key] for name in names):
            flow.set_value(closed * flow.expr)


def _named(labels: list[str]) -> str:
    more = len(labels) - _MOST_NAMED
    return ", ".join(labels[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
