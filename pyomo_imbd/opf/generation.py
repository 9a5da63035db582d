"""Generators and DC lines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.core import ConstraintList, Param, Set, Var

from pyomo_imbd.network import Network
from pyomo_imbd.opf.deformation import Deformation


def variable_output(m: Any, network: Network, nu: Deformation) -> None:
    units = network.generators
    m.generators = Set(initialize=[unit.key for unit in units], dimen=2)
    for limit in ("pmin", "pmax", "qmin", "qmax"):
        values = {unit.key: getattr(unit, limit) for unit in units}
        m.add_component(limit, Param(m.generators, initialize=values, mutable=True))
    m.pg = _limited(m.generators, [(m.pmin[key], m.pmax[key]) for key in m.generators], nu)
    m.qg = _limited(m.generators, [(m.qmin[key], m.qmax[key]) for key in m.generators], nu)
    for unit in units:
        m.pg[unit.key].set_value(_middle(unit.pmin, unit.pmax), skip_validation=True)
        m.qg[unit.key].set_value(_middle(unit.qmin, unit.qmax), skip_validation=True)


def variable_dc_flow(m: Any, network: Network, nu: Deformation) -> None:
    links = network.dc_lines
    m.dc_lines = Set(initialize=[link.key for link in links], dimen=3)
    m.dc_p = _limited(m.dc_lines, [(k.pmin, k.pmax) for k in links], nu)
    m.dc_q_from = _limited(m.dc_lines, [(k.q_from_min, k.q_from_max) for k in links], nu)
    m.dc_q_to = _limited(m.dc_lines, [(k.q_to_min, k.q_to_max) for k in links], nu)


def constraint_capability(m: Any, network: Network, nu: Deformation) -> None:
    m.capability = ConstraintList()
    for unit in network.generators:
        p, q = m.pg[unit.key], m.qg[unit.key]
        for a, b, c in unit.capability:
            m.capability.add(a * p + b * q <= c * nu.loading)
        if unit.q_per_p is not None:
            m.capability.add(q == unit.q_per_p * p)


def _limited(index: Any, limits: Sequence[tuple[Any, Any]], nu: Deformation) -> Any:
    bounds = {key: nu.limits(*pair) for key, pair in zip(index, limits, strict=True)}
    return Var(index, bounds=bounds or None)


def _middle(low: float, high: float) -> float:
    return (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)
