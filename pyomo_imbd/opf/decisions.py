"""The binary variables: `closed` for a branch, and `committed` for a unit.

The on/off form of Ohm's law is in `formulations`, and that of the costs in `objectives`.
"""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

from pyomo.core import Binary, Constraint, Set, Var, quicksum

from pyomo_imbd.declarations.roles import Connectivity, NeverElastic, Setting, declare
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network
from pyomo_imbd.opf.candidates import Candidates, bridges
from pyomo_imbd.opf.deformation import Deformation


def closures(m: Any) -> dict[Any, Any]:
    """The `closed` of each branch that has a switch."""
    return {key: m.closed[key] for key in m.homotopy.candidates.value.closed}


def commitment(m: Any, key: Any) -> Any:
    """A unit's `committed`, or 1 where it always runs."""
    return m.committed[key] if key in m.homotopy.candidates.value.committed else 1


def variable_closed(m: Any, candidates: Candidates, max_switches: int | None) -> None:
    """A branch whose opening would split the grid is fixed closed."""
    if max_switches is not None and not (isinstance(max_switches, Integral) and max_switches >= 0):
        raise InputError(f"max_switches must be a whole number, 0 or more, not {max_switches!r}")
    m.closed = Var(Set(initialize=list(candidates.closed), dimen=3), within=Binary)
    _start_at(m.closed, candidates.closed)
    ends = candidates.contracted()
    declare(m.closed, Connectivity(ends))
    for key in bridges(ends):
        m.closed[key].fix(1)
    if max_switches is not None and ends:
        changes = (1 - z if candidates.closed[key] else z for key, z in m.closed.items())
        m.switch_limit = Constraint(expr=quicksum(changes) <= max_switches)
        declare(m.switch_limit, NeverElastic())


def variable_committed(m: Any, candidates: Candidates) -> None:
    """A unit without limits on its real power stands for the grid beyond, and is fixed on."""
    m.committed = Var(Set(initialize=list(candidates.committed), dimen=2), within=Binary)
    _start_at(m.committed, candidates.committed)
    for unit in candidates.network.generators:
        if unit.key in candidates.committed and not math.isfinite(unit.pmax - unit.pmin):
            m.committed[unit.key].fix(1)


def _start_at(variable: Any, states: dict[Any, int]) -> None:
    for key, state in states.items():
        variable[key].value = state
        declare(variable[key], Setting((0.0, 1.0), float(state), bounded=True))


def constraint_commitment(m: Any, network: Network, nu: Deformation) -> None:
    """pmin * committed <= pg <= pmax * committed, and qg likewise, in place of their bounds."""
    least, most, reach = {}, {}, _beyond_any_output(network)
    for key, on in m.committed.items():
        for name, low, high in (("pg", m.pmin, m.pmax), ("qg", m.qmin, m.qmax)):
            output = m.component(name)[key]
            if low[key].value == high[key].value == 0:
                continue
            lower, upper = (
                limit[key] if math.isfinite(limit[key].value) else sign * reach
                for sign, limit in ((-1, low), (1, high))
            )
            lower, upper = nu.limits(lower * on, upper * on)
            output.bounds = None, None
            index = name, *key
            least[index], most[index] = lower - output <= 0, output - upper <= 0
    m.committed_outputs = Set(initialize=list(least), dimen=3)
    m.output_min = Constraint(m.committed_outputs, rule=least)
    m.output_max = Constraint(m.committed_outputs, rule=most)


def _beyond_any_output(network: Network) -> float:
    """The big M that stands in for a missing limit: twice all that the grid can make or draw."""
    sizes = [
        *(abs(limit) for u in network.generators for limit in (u.pmin, u.pmax, u.qmin, u.qmax)),
        *(abs(load.p + load.p_current + load.p_admittance) for load in network.loads),
        *(abs(load.q + load.q_current + load.q_admittance) for load in network.loads),
        *(abs(branch.charging) for branch in network.branches),
        *(abs(shunt.b) for shunt in network.fixed_shunts),
    ]
    return 2 * max(sum(filter(math.isfinite, sizes)), 1.0)
