"""Where power is missing at the least violating point, and which limits bind there."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from pyomo_imbd.engine import Outcome
from pyomo_imbd.network import Network, State
from pyomo_imbd.network.faults import MOST_FINDINGS, Finding
from pyomo_imbd.network.physics import Complexes, demand, flows
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.network.violations import VOLTAGE_UNIT, broken_limits
from pyomo_imbd.opf.formulations import FORMULATIONS
from pyomo_imbd.opf.transfer import prices

# A limit is named if easing it by one unit would remove this much of a unit of violation.
_WORTH_NAMING = 0.05
# The model's constraints that stand for each of the network's limits.
_LIMIT_ROWS = {"thermal": ("thermal_from", "thermal_to"), "angle": ("angle_limit",)}

Ranked = tuple[float, Finding]


def diagnose(m: Any, network: Network, outcome: Outcome, state: State) -> list[Finding]:
    """The worst violations, each followed by one of the causes that are most to blame."""
    if outcome.status != "infeasible":
        missing = flows(network, state).mismatch
        found = chain(_imbalances(network, missing), _broken_limits(network, state))
        return _ranked(found)[:MOST_FINDINGS]

    # The model has the last word, since a user may have added to it or deactivated parts.
    rows = _Rows(m, outcome)
    violations = [
        *_imbalances(network, rows.missing_power(state)),
        *_broken_limits(network, state, rows),
        *rows.others(),
    ]
    binding = [
        *_binding_bounds(m, network, outcome, state),
        *_binding_branches(m, network, outcome),
    ]
    broken = _ranked(violations)
    overloaded = {finding.element for finding in broken if finding.kind == "overload"}
    causes = [finding for finding in _ranked(binding) if finding.element not in overloaded]
    mixed = [f for f in chain.from_iterable(zip_longest(broken, causes)) if f is not None]
    # Behind a bottleneck, the shortage need not show at the load that makes it.
    total = sum(size for size, _ in violations)
    for load in _ranked(_burdens(m, network, outcome, state, total / 2))[:1]:
        if load.element not in {finding.element for finding in mixed[:3]}:
            mixed.insert(2, load)
    return mixed[:MOST_FINDINGS]


class _Rows:
    """The model's constraints at the least violating point."""

    def __init__(self, m: Any, outcome: Outcome) -> None:
        assert outcome.point is not None
        self._m, self._model = m, outcome.program.model
        self._values = outcome.program.rows(outcome.point.x)
        self._excess = outcome.program.relaxed.excess(self._values)

    def missing_power(self, state: State) -> Complexes:
        real, imaginary = (
            np.where(rows >= 0, self._values[rows], 0.0)
            for rows in map(self._numbers, ("p_balance", "q_balance"))
        )
        form, voltage = FORMULATIONS[self._m.homotopy.formulation], np.exp(1j * state.va)
        return -form.power_per_flow(state.vm * voltage, real + 1j * imaginary)

    def confirm(self, limit: str, element: Any) -> bool:
        """Whether the model, too, has this limit broken."""
        if limit not in _LIMIT_ROWS:
            return True
        components = map(self._m.component, _LIMIT_ROWS[limit])
        rows = self._model.rows_of(c[element.key] for c in components if element.key in c)
        return bool((self._excess[rows[rows >= 0]] > 0).any())

    def others(self) -> Iterator[Ranked]:
        """Broken constraints that have no words of their own: as a rule, the user's."""
        excess = self._excess.copy()
        for name in ("p_balance", "q_balance", "capability", *chain(*_LIMIT_ROWS.values())):
            rows = self._numbers(name)
            excess[rows[rows >= 0]] = 0.0
        for row in np.flatnonzero(excess > TOLERANCE).tolist():
            size = float(excess[row])
            yield size, Finding("constraint broken", self._model.row_name(row), size, "p.u.")

    def _numbers(self, name: str) -> Any:
        return self._model.rows_of(self._m.component(name).values())


def _imbalances(network: Network, mismatch: Complexes) -> Iterator[Ranked]:
    for what, missing, unit in (("real", mismatch.real, "MW"), ("reactive", mismatch.imag, "Mvar")):
        for k in np.flatnonzero(abs(missing) > TOLERANCE).tolist():
            kind = f"{what} power {'missing' if missing[k] > 0 else 'in surplus'}"
            size = float(abs(missing[k]))
            yield size, Finding(kind, network.buses[k].label, network.base_mva * size, unit)


def _broken_limits(network: Network, state: State, rows: _Rows | None = None) -> Iterator[Ranked]:
    for broken in broken_limits(network, state):
        if rows is None or rows.confirm(broken.limit, broken.element):
            yield broken.excess, broken.finding(network.base_mva)


def _burdens(
    m: Any, network: Network, outcome: Outcome, state: State, least: float
) -> Iterator[Ranked]:
    """The loads without which, to first order, the violation would fall by `least` or more."""
    slopes, loads = prices(m, outcome, state), demand(network, state.vm)
    for slope, load, what, unit in (
        (slopes.real, loads.real, "load", "MW"),
        (slopes.imag, loads.imag, "reactive load", "Mvar"),
    ):
        for k in np.flatnonzero(slope * load > least).tolist():
            kind, amount = f"{what} that is most to blame", float(network.base_mva * load[k])
            yield slope[k] * load[k], Finding(kind, network.buses[k].label, amount, unit)


def _binding_bounds(m: Any, network: Network, outcome: Outcome, state: State) -> Iterator[Ranked]:
    base = network.base_mva
    for name, elements, what, weight, scale, unit in (
        ("vm", network.buses, "voltage", VOLTAGE_UNIT, 1.0, "p.u."),
        ("pg", network.generators, "real output", 0.5, base, "MW"),
        ("qg", network.generators, "reactive output", 0.5, base, "Mvar"),
    ):
        duals = outcome.bound_duals(m.component(name)[element.key] for element in elements)
        values, relief = getattr(state, name), weight * np.add(*duals)
        if name == "pg":  # a condenser's or a scheduled output is no limit that one would ease
            relief *= [g.pmin < g.pmax for g in network.generators]
        for k in np.flatnonzero(abs(relief) > _WORTH_NAMING).tolist():
            kind = f"{what} at its {'lower' if relief[k] > 0 else 'upper'} limit"
            yield abs(relief[k]), Finding(kind, elements[k].label, float(scale * values[k]), unit)


def _binding_branches(m: Any, network: Network, outcome: Outcome) -> Iterator[Ranked]:
    base, branches = network.base_mva, {branch.key: branch for branch in network.branches}
    duals = sum(abs(outcome.duals(rows.values())) for rows in (m.thermal_from, m.thermal_to))
    for key, dual in zip(m.rated, np.atleast_1d(duals), strict=False):
        if (branch := branches.get(key)) is None:  # It is switched out.
            continue
        if (relief := 2 * dual / branch.rating) > _WORTH_NAMING:
            yield relief, Finding("flow at its rating", branch.label, base * branch.rating, "MVA")
    for key, dual in zip(m.angle_limit, outcome.duals(m.angle_limit.values()), strict=True):
        if (relief := abs(dual) * VOLTAGE_UNIT) > _WORTH_NAMING and key in branches:
            limit = math.degrees(branches[key].angle_min if dual > 0 else branches[key].angle_max)
            yield relief, Finding("angle at its limit", branches[key].label, limit, "degrees")


def _ranked(findings: Iterable[Ranked]) -> list[Finding]:
    return [finding for _, finding in sorted(findings, key=lambda pair: -pair[0])]
