"""The values of `read`'s options, from Python or as typed on the command line."""

from __future__ import annotations

from math import isfinite
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Control


def tap_range(value: Any) -> Control:
    low, high, positions = _numbers("taps", value, "LOW:HIGH:POSITIONS", "0.9:1.1:33")
    if not positions.is_integer():
        raise InputError(f"taps: POSITIONS must be a whole number, not {positions:g}")
    try:
        return Control.evenly(low, high, int(positions))
    except InputError as error:
        raise InputError(f"taps: {error.cause}") from None


def voltage_range(value: Any) -> tuple[float, float]:
    low, high = _numbers("voltage", value, "LOW:HIGH", "0.95:1.05")
    return low, high


def _numbers(option: str, value: Any, form: str, example: str) -> list[float]:
    try:
        parts = value.replace(",", ".").split(":") if isinstance(value, str) else value
        numbers = [float(part) for part in parts]
    except (TypeError, ValueError, OverflowError):
        numbers = []
    if len(numbers) != len(form.split(":")) or not all(map(isfinite, numbers)):
        raise InputError(f"{option} must be {form}, such as {example}, not {value!r}")
    if not 0 < numbers[0] <= numbers[1] < 10:
        cause = f"{option} is in per unit, with 0 < LOW <= HIGH < 10 as in {example}, not {value!r}"
        raise InputError(cause)
    return numbers
