"""Files to networks, and solutions to files."""

from __future__ import annotations

from dataclasses import replace
from math import inf, isfinite
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import cases, collector
from pyomo_imbd.network import Control, Network, editing
from pyomo_imbd.network.grid import rules_of
from pyomo_imbd.options import READ, Reading

__all__ = ["read"]


@READ.shown_on
def read(case: Any, **keywords: Any) -> Network:
    """The network in a case, with the controls, costs and limits that are asked for.

    A case is a `.raw`, `.m` or `.mat` file, gzipped or not, a folder or zip archive with one
    case in it, a PYPOWER dictionary, a pandapower net or a `Network`.
    What cannot be used raises `InputError`, which says where and why.
    """
    READ.refuse_others("read", keywords)
    asked = Reading(**keywords)
    tap_changer = None if asked.taps is None else _tap_range(asked.taps)
    band = None if asked.voltage is None else _voltage_range(asked.voltage)
    unrated = asked.rating == "none"

    with collector.paused():
        network = cases.read(case, dialect=asked.dialect, rating=None if unrated else asked.rating)
    if not isinstance(case, Network):
        network = _noting_freed_references(network)
    if unrated:
        lifted = [replace(b, rating=inf, emergency_rating=None) for b in network.branches]
        network = editing.with_notices(network, ["The ratings are lifted."], branches=lifted)
    if asked.line_limits is not None:
        network = editing.with_line_limits(network, in_current=asked.line_limits == "current")
    if band is not None:
        network = _with_voltage_limits(network, *band)
    if tap_changer is not None:
        network = editing.with_taps(network, tap_changer)
    if asked.controls is not None:
        from pyomo_imbd.formats.controls import apply_controls

        network = apply_controls(network, asked.controls)
    if asked.costs is not None:
        from pyomo_imbd.formats.prices import apply_costs

        network = apply_costs(network, asked.costs)
    return network


def _with_voltage_limits(network: Network, low: float, high: float) -> Network:
    """In a pandapower net, the voltage of a source that is not controllable is no limit."""
    limited = editing.with_voltage_limits(network, low, high)
    if not rules_of(network).fixes_source_voltages:
        return limited
    sources = {unit.bus for unit in network.generators}
    held = {b.number: b for b in network.buses if b.vmin == b.vmax and b.number in sources}
    notice = f"Buses that stay at the voltage of a source that is not controllable: {len(held):,}."
    buses = [held.get(bus.number, bus) for bus in limited.buses]
    return editing.with_notices(network, [notice] if held else [], buses=buses)


def _noting_freed_references(network: Network) -> Network:
    """Other tools hold the angle of every reference bus, and so find a dearer optimum."""
    marked = [bus.number for bus in network.buses if bus.reference]
    if len(marked) < 2 or not (freed := sorted(set(marked) - set(network.references))):
        return network
    notice = (
        "An island has one angle reference, so the angles of its other reference buses are freed: "
        f"{len(freed):,} (the first is bus {freed[0]})."
    )
    return editing.with_notices(network, [notice])


def _tap_range(value: Any) -> Control:
    low, high, positions = _numbers("taps", value, "LOW:HIGH:POSITIONS", "0.9:1.1:33")
    if not positions.is_integer():
        raise InputError(f"taps: POSITIONS must be a whole number, not {positions:g}")
    try:
        return Control.evenly(low, high, int(positions))
    except InputError as error:
        raise InputError(f"taps: {error.cause}") from None


def _voltage_range(value: Any) -> tuple[float, float]:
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
