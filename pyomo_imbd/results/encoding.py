"""A `Solution` as strict JSON and back, exactly. Decoding makes only the types listed here."""

from __future__ import annotations

import dataclasses
import math
import pickle
from collections.abc import Sequence
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from pyomo_imbd import network as grid
from pyomo_imbd.common.steps import Step
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.storage import Storage
from pyomo_imbd.results.before_after import BeforeAfter
from pyomo_imbd.results.bound import Bound
from pyomo_imbd.results.decisions import Committed, Switched
from pyomo_imbd.results.outages import OutageAnalysis
from pyomo_imbd.results.redispatch import Redispatched
from pyomo_imbd.results.regulation import Regulating
from pyomo_imbd.results.remedies import Remedies
from pyomo_imbd.results.security import Securing
from pyomo_imbd.results.solution import Part, PowerFlow, Solution
from pyomo_imbd.results.violations import Assessed

PARTS: tuple[type[Part], ...] = (
    PowerFlow,
    Regulating,
    OutageAnalysis,
    Securing,
    Assessed,
    BeforeAfter,
    Switched,
    Committed,
    Bound,
    Redispatched,
    Remedies,
)

RECORDS = {
    record.__name__: record
    for record in (
        *(record for part in PARTS for record in (part, *part.records)),
        *(Step, grid.Network, grid.State),
        *(grid.Bus, grid.Branch, grid.Generator, grid.Load, grid.DcLine),
        *(grid.FixedShunt, grid.SwitchedShunt, Storage),
        *(grid.Band, grid.Bank, grid.Control, grid.Correction, grid.Piecewise, grid.Polynomial),
    )
}
# A reader's notes on its file mean nothing without that file.
_LEFT_OUT = ("origin", "source")
_ALWAYS_PLAIN = {type(None), bool, int, str}


def encode(value: Any) -> Any:
    """Whatever JSON has no form for becomes an object whose `type` says what it is."""
    if type(value) in _ALWAYS_PLAIN:
        return value
    if isinstance(value, np.generic):
        value = value.item()
    if _is_plain(value):
        return value
    if isinstance(value, float):
        return {"type": "float", "text": repr(value)}
    if isinstance(value, complex):
        return {"type": "complex", "text": repr(value)}
    if isinstance(value, np.ndarray):
        parts = (value.real, value.imag) if np.iscomplexobj(value) else (value,)
        return {"type": "array", "parts": [encode(part.tolist()) for part in parts]}
    if isinstance(value, Finding):
        return {"type": "Finding", "fields": encode(tuple(value))}
    if isinstance(value, list | tuple):
        if value and _is_record(value[0]) and len(set(map(type, value))) == 1:
            return _encode_table(value)
        return list(value) if _are_clearly_plain(value) else [encode(item) for item in value]
    if isinstance(value, Solution):
        entries = {name: getattr(value, name) for name in _fields(Solution) if name != "parts"}
        for part in value.parts:
            entries |= part.stored()
        return {"type": "Solution", "fields": {k: encode(v) for k, v in entries.items()}}
    if _is_record(value):
        kind: type = type(value)
        fields = {name: encode(getattr(value, name)) for name in _fields(kind)}
        return {"type": kind.__name__, "fields": fields}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def decode(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(decode(item) for item in data)
    if not isinstance(data, dict):
        return data
    match data["type"]:
        case "float":
            return float(data["text"])
        case "complex":
            return complex(data["text"])
        case "array":
            rows = np.array(decode(data["parts"]), float)
            return rows[0] if len(rows) == 1 else rows.T.copy().view(complex).ravel()
        case "Finding":
            return Finding(*decode(data["fields"]))
        case "Solution":
            entries = {key: decode(item) for key, item in data["fields"].items()}
            parts = tuple(filter(None, [kind.restored(entries) for kind in PARTS]))
            return Solution(**entries, parts=parts)
        case "pool":
            values = decode(data["values"])
            return [values[k] for k in data["picks"]] if "picks" in data else values * data["times"]
        case "table":
            record, names = RECORDS[data["of"]], list(data["columns"])
            cells = zip(*map(decode, data["columns"].values()), strict=True)
            return tuple(record(**dict(zip(names, row, strict=True))) for row in cells)
        case name:
            return RECORDS[name](**{key: decode(item) for key, item in data["fields"].items()})


def check_lengths(solution: Solution) -> None:
    stored = vars(grid.State.stored_in(solution.network))
    for state in filter(None, (solution.state, solution.relaxed_state)):
        for name, expected in stored.items():
            if expected is not None and len(getattr(state, name)) != len(expected):
                raise ValueError(f"{name} does not fit the network")


def _is_plain(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, int | str)


def _are_clearly_plain(values: Sequence[Any]) -> bool:
    """A quick test of many values, which fails NumPy's numbers, and floats among other types."""
    kinds = set(map(type, values))
    return kinds <= _ALWAYS_PLAIN or (kinds == {float} and all(map(math.isfinite, values)))


def _is_record(value: Any) -> bool:
    return type(value).__name__ in RECORDS


@cache
def _fields(kind: type) -> list[str]:
    return [f.name for f in dataclasses.fields(kind) if f.init and f.name not in _LEFT_OUT]


def _encode_table(records: Sequence[Any]) -> dict[str, Any]:
    kind: type = type(records[0])
    columns = {name: _encode_column(list(map(attrgetter(name), records))) for name in _fields(kind)}
    return {"type": "table", "of": kind.__name__, "columns": columns}


def _encode_column(cells: list[Any]) -> Any:
    """Thousands of elements share a default or a control, which is then written once."""
    if cells.count(cells[0]) == len(cells):
        return {"type": "pool", "values": [encode(cells[0])], "times": len(cells)}
    if _are_clearly_plain(cells) or all(map(_is_plain, cells)):
        return cells
    pool: dict[bytes, tuple[int, Any]] = {}
    places = {}
    for key, cell in {id(cell): cell for cell in cells}.items():
        value = encode(cell)
        # A pickle tells values apart as their text would, without spelling out each number.
        places[key], _ = pool.setdefault(pickle.dumps(value), (len(pool), value))
    picks = [places[id(cell)] for cell in cells]
    return {"type": "pool", "values": [value for _, value in pool.values()], "picks": picks}
