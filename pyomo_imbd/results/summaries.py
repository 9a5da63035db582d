"""A short account of a result, for a terminal or a notebook."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_imbd.common.text import NOT_THE_NETWORK, Row, Summary, counted, money
from pyomo_imbd.network import physics
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.objectives import extra_load
from pyomo_imbd.network.summary import NOUNS
from pyomo_imbd.results import before_after, outages, security, tables
from pyomo_imbd.results.figures import Figures
from pyomo_imbd.results.table import Table

_MOST_NAMED = 3
_MOST_FINDINGS = 10
_LEAST_LOAD = 0.001  # MW: the last digit that is shown


def verdict(result: Figures) -> str:
    """The status, with what must be said wherever it is shown."""
    return result.status + (f" ({NOT_THE_NETWORK})" if result.matches_network is False else "")


def minimises_losses(result: Any) -> bool:
    """Of a result, or of the results of blocks, whose objective is the model's own."""
    return isinstance(result, Figures) and result._solution.minimised == "losses"


def priced(result: Figures, objective: float) -> str:
    """With its unit."""
    unit = "MW of losses" if minimises_losses(result) else "per hour"
    return f"{money(objective)} {unit}"


def of_result(result: Figures) -> Summary:
    rows = [("Outcome", result.message)] if result.message else []
    if result.objective is None:
        title = f"{result.network.name}: no solution found ({result.status})"
        rows += findings("Diagnosis", result.diagnosis)
    else:
        relaxed = ", settings are not discrete" if result.status == "relaxed" else ""
        title = f"{result.network.name}: {verdict(result)}{relaxed}"
        solution = result._solution
        if solution.before is None or solution.state is None:
            rows += [*_costs(result, result.objective), *_operating_point(result)]
            rows += _violations(result, "Violations")
        else:
            rows += before_after.side_by_side(solution, solution.before, solution.state)
            rows += before_after.move_rows(tables.moves_of(solution))
            rows += _violations(result, "Violations left")
        rows += _checks(result)
    rows.append(("Effort", f"{counted(result.iterations, 'iteration')}, {result.seconds:.1f} s"))
    return Summary(title, rows, result.notices)


def _checks(result: Figures) -> Iterator[Row]:
    error = result.optimality_error
    optimality = "" if error is None else f", optimality error {error:.1e}"
    if result.state and (result._solution.power_flow or tables.broken_limits(result._solution)):
        mismatch = abs(physics.flows(result.network, result.state).mismatch).max()
        yield "Checked", f"worst mismatch {mismatch:.1e} p.u.{optimality}"
    elif result.matches_network:
        yield "Checked", f"worst violation {result.max_violation:.1e} p.u.{optimality}"
    else:
        yield "Model", f"its own constraints hold{optimality}"
        yield "Network", result._solution.difference


def _violations(result: Figures, label: str) -> Iterator[Row]:
    solution = result._solution
    if broken := tables.broken_limits(solution):
        yield label, f"{len(broken):,}"
        yield from findings("", broken)
    elif solution.power_flow:
        yield label, "none"
    if solution.outages is not None:
        yield from outages.summary_rows(solution.outages)
    yield from security.summary_rows(solution.securing, lambda amount: priced(result, amount))


def findings(label: str, found: Sequence[Finding]) -> Iterator[Row]:
    """The first few, a row each."""
    for k, (kind, element, amount, unit) in enumerate(found[:_MOST_FINDINGS]):
        size = f"{amount:,.1f}" if abs(amount) >= 100 else f"{amount:.3g}"
        yield "" if k else label, f"{element}: {kind}, {size} {unit}".rstrip()
    if len(found) > _MOST_FINDINGS:
        yield "", f"and {len(found) - _MOST_FINDINGS:,} more"


def _costs(result: Figures, objective: float) -> Iterator[Row]:
    solution, network = result._solution, result.network
    if solution.minimised == "losses":
        yield "Objective", priced(result, objective)
        if solution.state is not None and not network.has_stand_in_costs:
            yield "Cost", _cost(physics.cost(network, solution.state), result.interval_hours)
    elif not (solution.power_flow and network.has_stand_in_costs):
        yield "Cost", _cost(objective, result.interval_hours)
    # Stage I is no bound where it knew no outages, or traded the objective against violations.
    is_bound = solution.securing is None and result.status != "violating"
    relaxed = result.relaxed_objective if is_bound else None
    if result.model_objective is not None:
        yield "Objective", f"{money(result.model_objective)}, the model's own"
    elif relaxed and relaxed != objective:
        gap = round(100 * (objective - relaxed) / abs(relaxed), 3) + 0.0
        yield "Relaxed", f"{priced(result, relaxed)}, a gap of {gap:.3f} %"


def _cost(cost: float, hours: float) -> str:
    interval = f", {money(cost * hours)} per interval of {60 * hours:.4g} minutes"
    return f"{money(cost)} per hour{'' if hours == 1 else interval}"


def _served_load(result: Figures) -> Iterator[Row]:
    """Where the load depends on voltage."""
    network, state = result.network, result.state
    extra = 0.0 if state is None else network.base_mva * extra_load(network, state)
    if abs(extra) >= _LEAST_LOAD:
        own = network.base_mva * physics.demand(network, network.column("buses", "vm")).real.sum()
        change = (
            f"{abs(extra):,.{1 if abs(extra) >= 1 else 3}f} MW {'more' if extra > 0 else 'less'}"
        )
        yield "Load", f"{change} is served than the {own:,.1f} MW at the file's voltages"


def _operating_point(result: Figures) -> Iterator[Row]:
    solution = result._solution
    buses = tables.buses(solution)
    made, drawn = buses["generation_mw"].sum(), buses["load_mw"].sum()
    losses = round(made - drawn, 1) + 0.0  # In shunts and DC lines too.
    yield "Power", f"{made:,.1f} MW generated, {drawn:,.1f} MW of load, {losses:,.1f} MW of losses"
    yield from _served_load(result)
    if not solution.power_flow:
        yield "Moved", _moves(result)
    yield "Voltage", _span(buses, "vm", ".4f", "p.u.")
    if np.isfinite(buses["price"]).all():
        yield "Price", _span(buses, "price", ",.2f", "per MWh")
    elif solution.marginals is not None:
        yield "Marginal", _span(buses, "marginal_objective", ".4g", "of the objective per MW")
    if not solution.power_flow:
        yield from _binding(result, buses, tables.branches(solution))


def _binding(result: Figures, buses: Table, branches: Table) -> Iterator[Row]:
    network, broken = result.network, {f.element for f in tables.broken_limits(result._solution)}
    full = [network.branches[k].label for k in np.flatnonzero(branches["at_limit"]).tolist()]
    high = buses["vmax"] - buses["vm"] < buses["vm"] - buses["vmin"]
    binding = [
        _named(met, what)
        for what, labels in {
            "rating": full,
            "upper voltage limit": [f"bus {n}" for n in buses["bus"][buses["at_limit"] & high]],
            "lower voltage limit": [f"bus {n}" for n in buses["bus"][buses["at_limit"] & ~high]],
        }.items()
        if (met := [label for label in labels if label not in broken])
    ]
    for k, text in enumerate(binding or ["no rating or voltage limit"]):
        yield "" if k else "Binding", text


def _moves(result: Figures) -> str:
    devices, state = result.network.devices, result.state
    if not devices or state is None:
        return "no device is free to move"
    moved = Counter(device.kind for device in devices if tables.has_moved(device, state))
    kinds = ", ".join(counted(moved[kind], noun) for kind, noun in NOUNS.items() if moved[kind])
    total = f"{result.adjusted:,} of {counted(len(devices), 'device')}"
    return f"{total}: {kinds}" if kinds else total


def _span(buses: Table, column: str, style: str, unit: str) -> str:
    low, high = (
        f"{buses[column][k]:{style}} (bus {buses['bus'][k]})"
        for k in (buses[column].argmin(), buses[column].argmax())
    )
    return f"{low} to {high} {unit}"


def _named(labels: Sequence[str], noun: str) -> str:
    more = ", ..." if len(labels) > _MOST_NAMED else ""
    return f"{counted(len(labels), noun)}: {', '.join(labels[:_MOST_NAMED])}{more}"
