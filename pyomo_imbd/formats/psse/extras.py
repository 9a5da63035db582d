"""The `.extra.json` file beside a written case, with what its RAW and cost files cannot say.

Each field has its `value`, and what those files say instead, `in_case`. Where they no longer say
that, someone has edited them, and they win.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import isclose, isnan
from operator import attrgetter
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import unpriced
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.psse.injections import RESPONSES
from pyomo_imbd.network import Cost, Network, Piecewise, Polynomial, editing

SUFFIX = ".extra.json"
_VERSION = 1


def _number(value: Any) -> float:
    if isinstance(value, bool) or isnan(number := float(value)):
        raise ValueError
    return number


def _or_none(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else read(value)


def _one_of(*choices: Any) -> Callable[[Any], Any]:
    return lambda value: choices[choices.index(value)]


def _cost(value: Any) -> Cost:
    if "points" in value:
        return Piecewise(tuple((_number(p), _number(cost)) for p, cost in value["points"]))
    return Polynomial(tuple(map(_number, value["coefficients"])))


def _lines(value: Any) -> tuple[tuple[float, float, float], ...]:
    return tuple((_number(a), _number(b), _number(c)) for a, b, c in value)


# For each table, the fields that are kept, and how each is read.
_FIELDS: dict[str, dict[str, Callable[[Any], Any]]] = {
    "buses": {
        **dict.fromkeys(("vmin", "vmax"), _number),
        **dict.fromkeys(("emergency_vmin", "emergency_vmax"), _or_none(_number)),
    },
    "branches": {
        **dict.fromkeys(("rating", "angle_min", "angle_max"), _number),
        "emergency_rating": _or_none(_number),
        "current_limited": _one_of(False, True),
    },
    "generators": {
        **dict.fromkeys(("pmin", "pmax", "qmin", "qmax"), _number),
        **dict.fromkeys(("cost", "reactive_cost"), _cost),
        **dict.fromkeys(("reactive_share", "reactive_offset"), _number),
        **dict.fromkeys(
            ("voltage_set_point", "q_per_p", "participation", "slack_weight"), _or_none(_number)
        ),
        "regulated_bus": _or_none(int),
        "capability": _lines,
        "responds": _one_of(*RESPONSES),
        "current_limited": _one_of(False, True),
    },
}


def is_edited(as_read: Network, **tables: Sequence[Any]) -> bool:
    """Whether any element is new, or differs in a field that may need this file."""

    def fields(table: str, elements: Sequence[Any]) -> set[tuple[Any, ...]]:
        read = attrgetter("key", *(name for name in _FIELDS[table] if name != "voltage_set_point"))
        return {
            (read(element), getattr(element, "voltage_set_point", None) is None)
            for element in elements
        }

    return any(
        fields(table, elements) - fields(table, getattr(as_read, table))
        for table, elements in tables.items()
        if elements is not getattr(as_read, table)
    )


def files(solved: Network, read_back: Network, keys: Mapping[Any, Any]) -> dict[str, bytes]:
    """`keys` has the written key of each new element, by its class and its own key."""
    entries = []
    for table, names in _FIELDS.items():
        written = {element.key: element for element in getattr(read_back, table)}
        for element in getattr(solved, table):
            key = keys.get((type(element), element.key), element.key)
            for name in names if key in written else ():
                value, in_case = (_plain(getattr(each, name)) for each in (element, written[key]))
                if not _same(value, in_case):
                    entry = {"table": table, "key": key, "field": name}
                    entries.append(json.dumps(entry | {"value": value, "in_case": in_case}))
    text = f'{{"format_version": {_VERSION}, "fields": [\n' + ",\n".join(entries) + "\n]}\n"
    return {f"solved{SUFFIX}": text.encode()} if entries else {}


def with_extras(file: TextFile, network: Network) -> Network:
    tables = {table: {each.key: each for each in getattr(network, table)} for table in _FIELDS}
    taken, stale = set(), 0
    for table, key, name, value, in_case in _entries(file):
        element = tables[table].get(key)
        if element and _same(_plain(getattr(element, name)), in_case):
            tables[table][key] = replace(element, **{name: value})
            taken.add(name)
        else:
            stale += 1
    notices = [f"{file.path.name} adds: {', '.join(sorted(taken))}."] if taken else []
    if stale:
        notices.append(
            f"Fields of {file.path.name} left out, since the case has changed there: {stale:,}."
        )
    kept = [each for each in network.notices if "cost" not in taken or each not in unpriced.NOTICES]
    changed = {table: list(elements.values()) for table, elements in tables.items()}
    return editing.with_notices(network.replace(notices=kept), notices, **changed)


def _entries(file: TextFile) -> Iterator[tuple[str, Any, str, Any, Any]]:
    place = None
    try:
        data = json.loads("\n".join(file.lines))
        if data["format_version"] != _VERSION:
            raise InputError(f"this release reads only version {_VERSION}")
        for k, entry in enumerate(data["fields"]):
            place = f"fields[{k}]"
            table, key, name = entry["table"], entry["key"], entry["field"]
            key = int(key) if table == "buses" else (*map(int, key[:-1]), str(key[-1]))
            yield table, key, name, _FIELDS[table][name](entry["value"]), entry["in_case"]
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}", file.path, error.lineno) from None
    except InputError as error:
        raise InputError(error.cause, file.path, field=place) from None
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        cause = "this is not as it was written; mend it, or delete the file to read the case alone"
        raise InputError(cause, file.path, field=place) from None


def _plain(value: Any) -> Any:
    """As JSON holds it. That has no infinity, so the word stands in."""
    if isinstance(value, Polynomial):
        return {"coefficients": _plain(value.coefficients)}
    if isinstance(value, Piecewise):
        return {"points": _plain(value.points)}
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    value = value.item() if hasattr(value, "item") else value
    return str(value) if value in (float("inf"), -float("inf")) else value


def _same(one: Any, other: Any) -> bool:
    """To the digits that a written case has."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[name], other[name]) for name in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, int | float) and isinstance(other, int | float):
        return isclose(one, other, rel_tol=1e-11, abs_tol=1e-13)
    return bool(one == other)
