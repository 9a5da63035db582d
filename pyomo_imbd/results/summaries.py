"""A short account of a result, for a terminal or a notebook."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_imbd.common.text import Summary, SummaryRow, counted, money
from pyomo_imbd.network import physics
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.objectives import IN_MEGAWATTS, extra_load
from pyomo_imbd.network.summary import NOUNS
from pyomo_imbd.results import tables, violations
from pyomo_imbd.results.bound import Bound
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.results.table import Table

_CUT_SHORT = {"time limit": "the time limit was reached", "interrupt": "interrupted"}
_MOST_NAMED = 3
_MOST_FINDINGS = 10
_LEAST_LOAD = 0.001  # MW: the last digit that is shown


def of_solution(solution: Solution, notices: Sequence[str]) -> Summary:
    rows = outcome_rows(solution.message, solution.stopped)
    if solution.objective is None:
        title = f"{solution.network.name}: no solution found ({solution.status})"
        rows += findings("Diagnosis", solution.diagnosis)
        rows += bound.rows(solution) if (bound := solution.part(Bound)) else []
    else:
        relaxed = ", settings are not discrete" if solution.status == "relaxed" else ""
        title = f"{solution.network.name}: {solution.verdict}{relaxed}"
        overview = [row for part in solution.parts for row in part.overview(solution)]
        rows += overview or [*_costs(solution, solution.objective), *_operating_point(solution)]
        rows += _violations(solution, "Violations left" if overview else "Violations")
        rows += [row for part in solution.parts for row in part.rows(solution)]
        rows += _checks(solution)
    effort = f"{counted(solution.iterations, 'iteration')}, {solution.seconds:.1f} s"
    return Summary(title, [*rows, ("Effort", effort)], notices)


def outcome(message: str, stopped: str | None) -> str:
    """The message, which is made to say so where the run was cut short."""
    cause = _CUT_SHORT.get(stopped or "")
    if cause is None or str(stopped) in message.lower():
        return message
    return f"{cause}; {message}" if message else cause


def outcome_rows(message: str, stopped: str | None) -> list[SummaryRow]:
    return [("Outcome", text)] if (text := outcome(message, stopped)) else []


def _checks(solution: Solution) -> Iterator[SummaryRow]:
    error = solution.optimality_error
    optimality = "" if error is None else f", optimality error {error:.1e}"
    if solution.state and (solution.is_power_flow or violations.broken(solution)):
        mismatch = abs(physics.flows(solution.network, solution.state).mismatch).max()
        yield "Checked", f"worst mismatch {mismatch:.1e} p.u.{optimality}"
    elif solution.matches_network:
        yield "Checked", f"worst violation {solution.max_violation:.1e} p.u.{optimality}"
    else:
        yield "Model", f"its own constraints hold{optimality}"
        yield "Network", solution.difference


def _violations(solution: Solution, label: str) -> Iterator[SummaryRow]:
    if count := len(table := violations.table(solution)):
        criteria = violations.criteria_of(solution)
        rows = [{name: cells[k] for name, cells in table.columns.items()} for k in range(count)]
        marks = [
            "new" if row["new"] else "worse" * violations.is_worse(row, criteria) for row in rows
        ]
        counts = [f"{marks.count(mark):,} {mark}" for mark in ("new", "worse") if mark in marks]
        yield label, ", ".join([f"{count:,}", *counts])
        for row, mark in zip(rows[:_MOST_FINDINGS], marks, strict=False):
            yield "", _violation_in_words(row) + f", {mark}" * bool(mark)
        if count > _MOST_FINDINGS:
            yield "", f"and {count - _MOST_FINDINGS:,} more"
    elif solution.is_power_flow:
        yield label, "none"


def _violation_in_words(row: dict[str, Any]) -> str:
    value = {"overload": f"at {row['percent']:,.0f} %"}.get(row["kind"], "")
    value = f"at {row['after']:.3f}" if row["unit"] == "p.u." and row["after"] > 0 else value
    details = "; ".join(filter(None, [row["name"], value]))
    text = f"{row['element']}: {row['kind']}, {_size(row['amount'])} {row['unit']}"
    return text + f" ({details})" * bool(details)


def _size(amount: float) -> str:
    return f"{amount:,.1f}" if abs(amount) >= 100 else f"{amount:.3g}"


def findings(label: str, found: Sequence[Finding]) -> Iterator[SummaryRow]:
    """The first few, a row each."""
    for k, (kind, element, amount, unit) in enumerate(found[:_MOST_FINDINGS]):
        yield "" if k else label, f"{element}: {kind}, {_size(amount)} {unit}".rstrip()
    if len(found) > _MOST_FINDINGS:
        yield "", f"and {len(found) - _MOST_FINDINGS:,} more"


def _costs(solution: Solution, objective: float) -> Iterator[SummaryRow]:
    network = solution.network
    if solution.minimised in IN_MEGAWATTS:
        yield "Objective", solution.with_unit(objective)
        if solution.state is not None and not network.has_stand_in_costs:
            yield "Cost", _cost(physics.cost(network, solution.state), network.interval_hours)
    elif not (solution.is_power_flow and network.has_stand_in_costs):
        yield "Cost", _cost(objective, network.interval_hours)
    # Stage I is no bound for a study that adds to its problem, or where limits gave way.
    is_bound = not solution.parts and solution.status != "violating"
    relaxed = solution.relaxed_objective if is_bound else None
    if solution.model_objective is not None:
        yield "Objective", f"{money(solution.model_objective)}, the model's own"
    elif relaxed and relaxed != objective:
        gap = round(100 * (objective - relaxed) / abs(relaxed), 3) + 0.0
        yield "Relaxed", f"{solution.with_unit(relaxed)}, a gap of {gap:.3f} %"


def _cost(cost: float, hours: float) -> str:
    interval = f", {money(cost * hours)} per interval of {60 * hours:.4g} minutes"
    return f"{money(cost)} per hour{'' if hours == 1 else interval}"


def _served_load(solution: Solution) -> Iterator[SummaryRow]:
    """Where the load depends on voltage."""
    network, state = solution.network, solution.state
    extra = 0.0 if state is None else network.base_mva * extra_load(network, state)
    if abs(extra) >= _LEAST_LOAD:
        own = network.base_mva * physics.demand(network, network.column("buses", "vm")).real.sum()
        change = (
            f"{abs(extra):,.{1 if abs(extra) >= 1 else 3}f} MW {'more' if extra > 0 else 'less'}"
        )
        yield "Load", f"{change} is served than the {own:,.1f} MW at the file's voltages"


def _operating_point(solution: Solution) -> Iterator[SummaryRow]:
    buses = tables.buses(solution)
    made, drawn = buses["generation_mw"].sum(), buses["load_mw"].sum()
    losses = round(made - drawn, 1) + 0.0  # In shunts and DC lines too.
    yield "Power", f"{made:,.1f} MW generated, {drawn:,.1f} MW of load, {losses:,.1f} MW of losses"
    yield from _served_load(solution)
    if not solution.is_power_flow:
        yield "Moved", _moves(solution)
    yield "Voltage", _span(buses, "vm", ".4f", "p.u.")
    if np.isfinite(buses["price"]).all():
        yield "Price", _span(buses, "price", ",.2f", "per MWh")
    elif solution.marginals is not None:
        yield "Marginal", _span(buses, "marginal_objective", ".4g", "of the objective per MW")
    if not solution.is_power_flow:
        yield from _binding(solution, buses, tables.branches(solution))


def _binding(solution: Solution, buses: Table, branches: Table) -> Iterator[SummaryRow]:
    network, broken = solution.network, {f.element for f in violations.broken_limits(solution)}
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


def _moves(solution: Solution) -> str:
    devices, state = solution.network.devices, solution.state
    if not devices or state is None:
        return "no device is free to move"
    moved = Counter(device.kind for device in devices if tables.has_moved(device, state))
    kinds = ", ".join(counted(moved[kind], noun) for kind, noun in NOUNS.items() if moved[kind])
    total = f"{moved.total():,} of {counted(len(devices), 'device')}"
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
