"""Challenge 2 costs: the generators' `cblocks` in a JSON file."""

from __future__ import annotations

import json
from collections import defaultdict
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.go.prices import NARROWEST, Curve, Prices

_LARGEST = 1e30
_KINDS = {dict: "an object", list: "a list", str: "text", float: "a finite number"}


def read(text: TextFile) -> Prices | None:
    """None where the JSON is some other tool's."""
    try:
        data = json.loads("\n".join(text.lines), parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}", text.path, error.lineno) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply", text.path) from None
    if not _is_challenge_2(data):
        return None
    try:
        system = _member(data, "systemparameters", dict, "")
        hours = _member(system, "delta", float, "systemparameters.")
        if hours <= 0:
            raise InputError("the interval must be above 0", field="systemparameters.delta")
        curves = _curves(_member(data, "generators", list, ""))
    except InputError as error:
        raise InputError(error.cause, text.path, field=error.field) from None
    notice = (
        f"Energy costs are from {text.path.name}. Its on-costs, load bids, ramps, commitment "
        "and contingency data are left out."
    )
    return Prices(text, curves, hours, (notice,))


def _is_challenge_2(data: Any) -> bool:
    if not isinstance(data, dict):
        return False
    units = data.get("generators")
    units = units if isinstance(units, list) else []
    return "systemparameters" in data or any(isinstance(u, dict) and "cblocks" in u for u in units)


def _curves(units: list[Any]) -> dict[tuple[int, str], Curve]:
    curves = {}
    for k, unit in enumerate(units):
        place = f"generators[{k}]."
        bus = _member(unit, "bus", float, place)
        name = unit.get("id")
        name = f"{name:g}" if isinstance(name, float) else _member(unit, "id", str, place).strip()
        if bus % 1:
            raise InputError(f"expected a whole number, found {bus:g}", field=place + "bus")
        if (bus, name) in curves:
            raise InputError(f"duplicate generator {name} at bus {bus:.0f}", field=place + "id")
        points = _points(_member(unit, "cblocks", list, place), place + "cblocks")
        curves[int(bus), name] = Curve(points, field=place + "cblocks")
    return curves


def _points(blocks: list[Any], place: str) -> list[tuple[float, float]]:
    """The cheapest block is used first, and the dearest has no end."""
    widths: dict[float, float] = defaultdict(float)
    for k, block in enumerate(blocks):
        width = _member(block, "pmax", float, f"{place}[{k}].")
        if width < -NARROWEST:
            raise InputError("a block's width cannot be negative", field=f"{place}[{k}].pmax")
        widths[_member(block, "c", float, f"{place}[{k}].")] += width
    prices = sorted(widths)
    points = [(0.0, 0.0)]
    for price in [price for price in prices if widths[price] > NARROWEST] or prices[-1:]:
        power, cost = points[-1]
        width = widths[price] if widths[price] > NARROWEST else 1.0
        if power + width > power:
            points.append((power + width, cost + price * width))
    return points


def _member(owner: Any, name: str, kind: type, place: str) -> Any:
    if not isinstance(owner, dict) or name not in owner:
        raise InputError(f"{_KINDS[kind]} is needed here, but there is none", field=place + name)
    value = owner[name]
    if not isinstance(value, kind) or (isinstance(value, float) and not abs(value) <= _LARGEST):
        raise InputError(f"expected {_KINDS[kind]}, found {value!r:.40}", field=place + name)
    return value
