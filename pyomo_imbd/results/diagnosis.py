"""Where power is missing at the least violating point, and which limits bind there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from pyomo_imbd.homotopy.outcome import Outcome
from pyomo_imbd.network import Network, State
from pyomo_imbd.network.physics import flows
from pyomo_imbd.network.verification import TOLERANCE, excesses
from pyomo_imbd.results.solution import Finding

_MOST_FINDINGS = 12
# A limit is named if easing it by one unit would remove this much of a unit of violation.
_WORTH_NAMING = 0.05
# The change of voltage that counts as much as a per-unit change of power.
_VOLTAGE_UNIT = 0.05

Ranked = tuple[float, Finding]


def diagnose(m: Any, network: Network, outcome: Outcome, state: State) -> list[Finding]:
    """The worst violations, each followed by one of the limits that are most to blame."""
    broken = _ranked(violations(network, state))
    binding = (
        _ranked(_binding(m, network, outcome, state)) if outcome.status == "infeasible" else []
    )
    named = {finding.element for finding in broken if finding.kind == "overload"}
    binding = [finding for finding in binding if finding.element not in named]
    mixed = chain.from_iterable(zip_longest(broken, binding))
    return [finding for finding in mixed if finding is not None][:_MOST_FINDINGS]


def violations(network: Network, state: State) -> Iterator[Ranked]:
    base, found = network.base_mva, excesses(network, state)
    mismatch = flows(network, state).mismatch
    for what, missing, unit in (("real", mismatch.real, "MW"), ("reactive", mismatch.imag, "Mvar")):
        for k in np.flatnonzero(abs(missing) > TOLERANCE):
            kind = f"{what} power {'missing' if missing[k] > 0 else 'in surplus'}"
            size = float(abs(missing[k]))
            yield size, Finding(kind, network.buses[k].label, base * size, unit)
    for name, kind, scale, unit in (
        ("thermal", "overload", base, "MVA"),
        ("voltage", "voltage out of limits", 1.0, "p.u."),
        ("angle", "angle out of limits", math.degrees(1), "degrees"),
        ("tie", "voltage across a tie", 1.0, "p.u."),
        ("real output", "real output out of limits", base, "MW"),
        ("reactive output", "reactive output out of limits", base, "Mvar"),
        ("capability", "output outside the capability curve", base, "MVA"),
        ("dc line", "flow out of limits", base, "MVA"),
    ):
        elements, amounts = found[name]
        for k in np.flatnonzero(amounts > TOLERANCE):
            yield amounts[k], Finding(kind, elements[k].label, float(scale * amounts[k]), unit)


def _binding(m: Any, network: Network, outcome: Outcome, state: State) -> Iterator[Ranked]:
    base = network.base_mva
    for name, elements, what, weight, scale, unit in (
        ("vm", network.buses, "voltage", _VOLTAGE_UNIT, 1.0, "p.u."),
        ("pg", network.generators, "real output", 0.5, base, "MW"),
        ("qg", network.generators, "reactive output", 0.5, base, "Mvar"),
    ):
        duals = outcome.bound_duals(m.component(name).values())
        values, relief = getattr(state, name), weight * np.add(*duals)
        for k in np.flatnonzero(abs(relief) > _WORTH_NAMING):
            kind = f"{what} at its {'lower' if relief[k] > 0 else 'upper'} limit"
            yield abs(relief[k]), Finding(kind, elements[k].label, float(scale * values[k]), unit)

    branches = {branch.key: branch for branch in network.branches}
    duals = sum(abs(outcome.duals(rows.values())) for rows in (m.thermal_from, m.thermal_to))
    for key, dual in zip(m.rated, np.atleast_1d(duals), strict=False):
        branch = branches[key]
        if (relief := 2 * dual / branch.rating) > _WORTH_NAMING:
            yield relief, Finding("flow at its rating", branch.label, base * branch.rating, "MVA")
    for key, dual in zip(m.angle_limit, outcome.duals(m.angle_limit.values()), strict=True):
        if (relief := abs(dual) * _VOLTAGE_UNIT) > _WORTH_NAMING:
            limit = math.degrees(branches[key].angle_min if dual > 0 else branches[key].angle_max)
            yield relief, Finding("angle at its limit", branches[key].label, limit, "degrees")


def _ranked(findings: Iterator[Ranked]) -> list[Finding]:
    return [finding for _, finding in sorted(findings, key=lambda pair: -pair[0])]
