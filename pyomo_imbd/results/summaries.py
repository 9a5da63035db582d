"""Short accounts of a network and of a result, for a terminal or a notebook."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_imbd.network import Network, State, physics
from pyomo_imbd.network.devices import Kind, find_devices
from pyomo_imbd.results import tables
from pyomo_imbd.results.text import NOT_THE_NETWORK, counted, escaped, money, printable

if TYPE_CHECKING:
    from pyomo_imbd.results.result import Result
    from pyomo_imbd.results.table import Table

Row = tuple[str, str]
NOUNS: dict[Kind, str] = {"tap": "tap changer", "shift": "phase shifter", "shunt": "switched shunt"}
_MOST_NAMED = 3
_MOST_FINDINGS = 10


class Summary(NamedTuple):
    """A title over labelled rows. Notices are for notebooks; a terminal gets them as they come."""

    title: str
    rows: Sequence[Row]
    notices: Sequence[str] = ()

    def text(self) -> str:
        width = max((len(label) for label, _ in self.rows), default=0)
        lines = [self.title, *(f"  {label:<{width}}  {text}" for label, text in self.rows)]
        return "\n".join(map(printable, lines))

    def html(self) -> str:
        def cell(tag: str, text: str) -> str:
            return f'<{tag} style="text-align: left">{escaped(text)}</{tag}>'

        rows = [*self.rows, *(("Notice", notice) for notice in self.notices)]
        body = "".join(f"<tr>{cell('th', label)}{cell('td', text)}</tr>" for label, text in rows)
        return f"<div>{cell('strong', self.title)}<table>{body}</table></div>"


def network_facts(network: Network) -> dict[str, Any]:
    """The object that `imbd inspect --json` prints."""
    found = list(find_devices(network.branches, network.switched_shunts))
    kinds = Counter(device.kind for device in found)
    stars = sum(bus.star for bus in network.buses)
    load = physics.demand(network, np.ones(len(network.buses))).sum() * network.base_mva
    with np.errstate(all="ignore"):
        mismatch = abs(physics.flows(network, State.stored_in(network)).mismatch)
    worst = int(mismatch.argmax())
    known = np.isfinite(mismatch[worst])
    return {
        "name": network.name,
        "format": getattr(network.source, "format", None),
        "buses": len(network.buses) - stars,
        "star_points": stars,
        "generators": len(network.generators),
        "branches": len(network.branches),
        "dc_lines": len(network.dc_lines),
        "tap_changers": kinds["tap"],
        "phase_shifters": kinds["shift"],
        "switched_shunts": kinds["shunt"],
        "locked_devices": len(found) - len(network.devices),
        "islands": len(network.islands),
        "load_mw": float(load.real),
        "load_mvar": float(load.imag),
        "interval_hours": network.interval_hours,
        "stored_mismatch_mva": float(mismatch[worst] * network.base_mva) if known else None,
        "stored_mismatch_at": network.buses[worst].label,
        "notices": list(network.notices),
    }


def of_network(network: Network) -> Summary:
    facts = network_facts(network)

    def listed(*nouns: str) -> str:
        numbers = [facts[counted(0, noun)[2:].lower().replace(" ", "_")] for noun in nouns]
        return ", ".join(counted(*pair) for pair in zip(numbers, nouns, strict=True) if pair[0])

    locked = f" ({facts['locked_devices']:,} locked)" if facts["locked_devices"] else ""
    capacity = network.column("generators", "pmax").sum() * network.base_mva
    most = f"up to {capacity:,.1f} MW" if np.isfinite(capacity) else "with no upper limit"
    mismatch = facts["stored_mismatch_mva"]
    stored = "not a usable operating point"
    if mismatch is not None:
        stored = f"worst mismatch {mismatch:,.3f} MVA, at {facts['stored_mismatch_at']}"
    rows = [
        ("Grid", listed("bus", "star point", "branch", "DC line", "island")),
        ("Generation", f"{counted(facts['generators'], 'generator')}, {most}"),
        ("Load", f"{facts['load_mw']:,.1f} MW, {facts['load_mvar']:,.1f} Mvar"),
        ("Devices", listed(*NOUNS.values()) + locked or "none"),
        ("Stored state", stored),
    ]
    title = f"{network.name} ({facts['format']})" if facts["format"] else network.name
    return Summary(title, rows, network.notices)


def verdict(result: Result) -> str:
    """The status, with what must be said wherever it is shown."""
    return result.status + (f" ({NOT_THE_NETWORK})" if result.matches_network is False else "")


def of_result(result: Result) -> Summary:
    rows = [("Outcome", result.message)] if result.message else []
    if result.objective is None:
        title = f"{result.network.name}: no solution found ({result.status})"
        rows += _diagnosis(result)
    else:
        relaxed = ", settings are not discrete" if result.status == "relaxed" else ""
        title = f"{result.network.name}: {verdict(result)}{relaxed}"
        rows += [*_costs(result, result.objective), *_operating_point(result)]
        rows += _checks(result)
    rows.append(("Effort", f"{counted(result.iterations, 'iteration')}, {result.seconds:.1f} s"))
    return Summary(title, rows, result.notices)


def _checks(result: Result) -> Iterator[Row]:
    error = result.optimality_error
    optimality = "" if error is None else f", optimality error {error:.1e}"
    if result.matches_network:
        yield "Checked", f"worst violation {result.max_violation:.1e} p.u.{optimality}"
    else:
        yield "Model", f"its own constraints hold{optimality}"
        yield "Network", result._solution.difference


def _diagnosis(result: Result) -> Iterator[Row]:
    for k, (kind, element, amount, unit) in enumerate(result.diagnosis[:_MOST_FINDINGS]):
        size = f"{amount:,.1f}" if abs(amount) >= 100 else f"{amount:.3g}"
        yield "" if k else "Diagnosis", f"{element}: {kind}, {size} {unit}".rstrip()
    if len(result.diagnosis) > _MOST_FINDINGS:
        yield "", f"and {len(result.diagnosis) - _MOST_FINDINGS} more"


def _costs(result: Result, cost: float) -> Iterator[Row]:
    text = f"{money(cost)} per hour"
    if result.interval_hours != 1:
        minutes = 60 * result.interval_hours
        text += f", {money(cost * result.interval_hours)} per interval of {minutes:.4g} minutes"
    yield "Cost", text
    relaxed = result.relaxed_objective
    if result.model_objective is not None:
        yield "Objective", f"{money(result.model_objective)}, the model's own"
    elif relaxed and relaxed != cost:
        gap = round(100 * (cost - relaxed) / abs(relaxed), 3) + 0.0
        yield "Relaxed", f"{money(relaxed)} per hour, a gap of {gap:.3f} %"


def _operating_point(result: Result) -> Iterator[Row]:
    solution = result._solution
    buses, branches = tables.buses(solution), tables.branches(solution)
    made, drawn = buses["generation_mw"].sum(), buses["load_mw"].sum()
    losses = round(made - drawn, 1) + 0.0  # In shunts and DC lines too.
    yield "Power", f"{made:,.1f} MW generated, {drawn:,.1f} MW of load, {losses:,.1f} MW of losses"
    yield "Moved", _moves(result)
    yield "Voltage", _span(buses, "vm", ".4f", "p.u.")
    if np.isfinite(buses["price"]).all():
        yield "Price", _span(buses, "price", ",.2f", "per MWh")
    elif solution.marginals is not None:
        yield "Marginal", _span(buses, "marginal_objective", ".4g", "of the objective per MW")

    network = result.network
    full = [network.branches[k].label for k in np.flatnonzero(branches["at_limit"]).tolist()]
    high = buses["vmax"] - buses["vm"] < buses["vm"] - buses["vmin"]
    binding = [
        _named(labels, what)
        for what, labels in {
            "rating": full,
            "upper voltage limit": [f"bus {n}" for n in buses["bus"][buses["at_limit"] & high]],
            "lower voltage limit": [f"bus {n}" for n in buses["bus"][buses["at_limit"] & ~high]],
        }.items()
        if labels
    ]
    for k, text in enumerate(binding or ["no rating or voltage limit"]):
        yield "" if k else "Binding", text


def _moves(result: Result) -> str:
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
