"""A schedule's folder. It is a result's, with the same format version, and a record of its own."""

from __future__ import annotations

import json
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, cast

from pyomo_imbd.network import Network
from pyomo_imbd.results import schedule_tables, storage
from pyomo_imbd.results.encoding import decode, encode
from pyomo_imbd.results.schedule_tables import Plan
from pyomo_imbd.results.solution import Solution

_NETWORK_FIELDS = [each.name for each in fields(Network) if each.name != "source"]


def save(plan: Plan, summary: dict[str, Any], folder: storage.Place) -> None:
    folder, networks = Path(folder), [solution.network for solution in plan.solutions]
    storage.check_folder(folder, storage.input_files(networks[0]) if networks else ())
    own = [each.name for each in fields(Plan) if each.name != "solutions"]
    record = {
        "format_version": storage.FORMAT_VERSION,
        "solved_files": [],
        "schedule": {name: encode(getattr(plan, name)) for name in own},
        "periods": list(map(_period, plan.solutions, [None, *networks])),
    }
    files = {
        storage.RECORD: json.dumps(record, allow_nan=False, separators=(",", ":")).encode(),
        **{f"{name}.csv": table.csv() for name, table in schedule_tables.of(plan).items()},
        storage.SUMMARY: storage.json_text(summary).encode(),
    }
    with storage._explained(folder):
        storage._replace_files(folder, files)


def load(folder: Path) -> Plan | None:
    """None unless the folder holds a schedule."""
    if folder.name in (storage.SUMMARY, storage.RECORD) and folder.is_file():
        folder = folder.parent
    try:
        if "periods" not in json.loads((folder / storage.SUMMARY).read_bytes()):
            return None
    except (OSError, ValueError, TypeError, RecursionError):
        return None
    record = storage._read_record(folder)
    with storage._damaged(folder):
        solutions, network = [], dict[str, Any]()
        for period in record["periods"]:
            network |= {name: decode(content) for name, content in period["network"].items()}
            solutions.append(replace(decode(period["solution"]), network=Network(**network)))
            storage._check_lengths(solutions[-1])
        own = {name: decode(content) for name, content in record["schedule"].items()}
        plan = Plan(**own, solutions=solutions)
        if len(plan.states) not in (0, len(plan.hours)):
            raise ValueError("a period is missing")
        return plan


def _period(solution: Solution, before: Network | None) -> dict[str, Any]:
    """Of its network, only what differs from the period before."""
    network = solution.network
    changes = {
        name: encode(getattr(network, name))
        for name in _NETWORK_FIELDS
        if before is None or getattr(network, name) != getattr(before, name)
    }
    rest = replace(solution, network=cast(Network, None))
    return {"network": changes, "solution": encode(rest)}
