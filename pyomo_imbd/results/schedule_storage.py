"""A schedule's folder. It is a result's, with the same format version, and a record of its own."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, cast

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network
from pyomo_imbd.results import schedule_tables, storage
from pyomo_imbd.results.encoding import decode, encode
from pyomo_imbd.results.schedule_tables import Plan
from pyomo_imbd.results.solution import Solution

_NETWORK_FIELDS = [each.name for each in fields(Network) if each.name != "source"]
_OWN_TABLES = [f"{table.__name__}.csv" for table in schedule_tables.OWN]


def check_folder(folder: storage.Place, inputs: Sequence[storage.Place]) -> None:
    storage.check_folder(folder, inputs)
    for path in (Path(folder, name) for name in _OWN_TABLES):
        if path.is_dir():
            raise InputError("this folder is in the way of a schedule's file", path)
        if path.exists() and any(Path(each).exists() and path.samefile(each) for each in inputs):
            raise InputError("saving would replace this input; choose another folder", path)


def save(plan: Plan, summary: dict[str, Any], folder: storage.Place) -> None:
    folder, networks = Path(folder), [solution.network for solution in plan.solutions]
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
    with storage.explaining_refusal(folder):
        stale = set(_OWN_TABLES) - set(files) if _holds_schedule(folder) else ()
        storage.replace_files(folder, files)
        for name in stale:
            (folder / name).unlink(missing_ok=True)


def _holds_schedule(folder: Path) -> bool:
    try:
        return "periods" in json.loads((folder / storage.SUMMARY).read_bytes())
    except (OSError, ValueError, TypeError, RecursionError):
        return False


def load(folder: Path) -> Plan | None:
    """None unless the folder holds a schedule."""
    if folder.name in (storage.SUMMARY, storage.RECORD) and folder.is_file():
        folder = folder.parent
    if not _holds_schedule(folder):
        return None
    record = storage.read_record(folder)
    with storage.explaining_damage(folder):
        solutions, network = [], dict[str, Any]()
        for period in record["periods"]:
            network |= {name: decode(content) for name, content in period["network"].items()}
            solutions.append(replace(decode(period["solution"]), network=Network(**network)))
            storage.check_lengths(solutions[-1])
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
