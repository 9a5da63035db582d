"""Refuse by name what would change the power flow, and say what is left out without harm."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

from pyomo_imbd.formats.psse.case import RawCase
from pyomo_imbd.formats.psse.records import DataLine
from pyomo_imbd.formats.psse.sections import Record
from pyomo_imbd.network import Network
from pyomo_imbd.network.grid import connected_components

_WITHOUT_EFFECT = (
    "area",
    "multi-section line",
    "zone",
    "inter-area transfer",
    "owner",
    "load type",
    "substation",
)


def left_out(case: RawCase) -> list[str]:
    present = [name for name in _WITHOUT_EFFECT if case.raw.records[name]]
    notices = [f"Not used in the optimisation: {', '.join(present)} data."] if present else []
    if interfaces := len(case.raw.records["interface"]):
        notices.append(
            f"Limits on interfaces are dropped, so flows may exceed them: {interfaces:,}."
        )
    if settings := _solver_settings(case):
        notices.append(
            "The file's solver settings are not followed: a power flow here holds taps, shifters "
            "and shunts unless asked to regulate, ignores area interchange, and applies reactive "
            f"limits ({settings})."
        )
    if case.is_change_case:
        notices.append("The file is marked as a change case (IC 1), and is read as a whole one.")
    return notices


def _solver_settings(case: RawCase) -> str:
    """Those that would give another answer. VARLIM is an iteration count, or -1 for no limits."""
    moving = {"ACTAPS", "AREAIN", "PHSHFT", "SWSHNT"}
    moving |= {"DCTAPS"} if case.raw.records["two-terminal DC"] else set()
    return ", ".join(
        f"{name}={value}"
        for line in case.raw.text.lines[case.raw.header.line : case.raw.ends.get("system-wide", 0)]
        if line.lstrip().upper().startswith("SOLVER")
        for name, value in re.findall(r"(\w+)\s*=\s*(-?\d+)", line.upper())
        if (name in moving and int(value)) or (name == "VARLIM" and int(value) < 0)
    )


def refuse_split_buses(case: RawCase, network: Network) -> None:
    """Open switches in a substation must leave what is in service on a bus in one piece."""
    if not case.raw.records["substation"]:
        return
    live = _live_terminals(case, network)
    for first, *rows in case.raw.records["substation"]:
        piece_of = _pieces(case, rows)
        pieces: dict[int, set[int]] = defaultdict(set)
        for row in _of_kind(case, rows, "terminal"):
            bus = row.integer("I")
            if _terminal(row) in live:
                pieces[bus].add(piece_of.get(row.integer("NI"), -row.line))
            if len(pieces[bus]) > 1:
                cause = (
                    f"open switches in substation {first.text('NAME')} split bus {bus}, which is "
                    "not modelled; save the case with its bus sections as separate buses"
                )
                raise row.error("NI", cause)


def _of_kind(case: RawCase, rows: Record, kind: str) -> list[DataLine]:
    layout = case.raw.layout(kind)
    return [row for row in rows if row.layout is layout]


def _pieces(case: RawCase, rows: Record) -> dict[int, int]:
    """For each node in service, which group of joined nodes it is in."""
    nodes = [row.integer("NI") for row in _of_kind(case, rows, "node") if row.is_on()]
    place = {node: k for k, node in enumerate(nodes)}
    start, end = [], []
    for row in _of_kind(case, rows, "node switch"):
        one, other = row.integer("NI"), row.integer("NJ")
        if row.integer("STAT", 1) and one in place and other in place:
            start.append(place[one])
            end.append(place[other])
    piece = connected_components(len(nodes), start, end)
    return {node: int(piece[k]) for node, k in place.items()}


def _terminal(row: DataLine) -> tuple[Any, ...]:
    """The bus, the kind of equipment, its other buses and its id, which is the last field."""
    kind = row.text("KIND").upper()
    *others, last = (f"KEY{k + 1}" for k in range({"B": 2, "2": 2, "3": 3}.get(kind, 1)))
    return row.integer("I"), kind, frozenset(map(row.integer, others)), row.text(last, "1")


def _live_terminals(case: RawCase, network: Network) -> set[tuple[Any, ...]]:
    at_buses = {
        "L": network.loads,
        "F": network.fixed_shunts,
        "M": network.generators,
        "S": network.switched_shunts,
    }
    live: set[tuple[Any, ...]] = {
        (element.bus, kind, frozenset(), element.id.partition("#")[0])
        for kind, elements in at_buses.items()
        for element in elements
    }
    lines = {branch.origin for branch in network.branches}
    for section in ("branch", "switching device", "transformer"):
        for record in case.raw.records[section]:
            if any(row.line in lines for row in record):
                buses = {abs(record[0].integer(name, 0)) for name in "IJK"} - {0}
                kind = str(len(buses)) if section == "transformer" else "B"
                name = record[0].text("CKT", "1")
                live.update((bus, kind, frozenset(buses - {bus}), name) for bus in buses)
    return live
