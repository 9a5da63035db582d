"""Files to networks, and solutions to files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import collector, locate, options, packed
from pyomo_imbd.network import Network, editing
from pyomo_imbd.options import READ, Reading

__all__ = ["read"]

# Loading these can run code, so that is left to the tools that wrote them.
_LOADED_IN_PYTHON = ".py", ".json", ".p", ".pickle", ".xlsx"
_HINT = "load a PYPOWER or pandapower case in Python, and pass that to imbd.solve"
_ONLY_RAW = "a dialect can be chosen only when a RAW file is read"


@READ.shown_on
def read(case: Any, **keywords: Any) -> Network:
    """The network in a case, with the controls, costs and limits that are asked for.

    A case is a `.raw`, `.m` or `.mat` file, gzipped or not, a folder or zip archive with one
    case in it, a PYPOWER dictionary, a pandapower net or a `Network`.
    What cannot be used raises `InputError`, which says where and why.
    """
    READ.refuse_others("read", keywords)
    asked = Reading(**keywords)
    tap_changer = None if asked.taps is None else options.tap_range(asked.taps)
    band = None if asked.voltage is None else options.voltage_range(asked.voltage)
    unrated = asked.rating == "none"

    with collector.paused():
        network = _read_case(case, asked.dialect, None if unrated else asked.rating)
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
    if not getattr(network.source, "holds_voltages", False):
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


def _read_file(path: Path, dialect: str | None, rating: str) -> Network:
    from pyomo_imbd.formats import matpower

    if packed.plain(path).suffix.lower() in _LOADED_IN_PYTHON:
        raise InputError(f"a case is a .raw, .m or .mat file or a GO folder; {_HINT}", path)
    if not matpower.recognises(path):
        from pyomo_imbd.formats import psse

        return psse.read(path, dialect=dialect, rating=rating)
    if dialect is not None:
        raise InputError(_ONLY_RAW, path)
    return matpower.read_file(path, rating)


def _read_case(case: Any, dialect: str | None, rating: str | None) -> Network:
    from pyomo_imbd.formats import matpower

    if isinstance(case, str | os.PathLike):
        path = locate.case_file(Path(case).expanduser())
        try:
            return _read_file(path, dialect, rating or "A")
        except InputError as error:
            raise locate.other_format(path) or error from None
    if dialect is not None:
        raise InputError(_ONLY_RAW)
    is_pandapower = isinstance(case, Mapping) and "ext_grid" in case
    if isinstance(case, Mapping) and not is_pandapower:
        return matpower.read_dictionary(case, rating or "A")
    if not (is_pandapower or isinstance(case, Network)):
        raise InputError(
            "a case is a path, a PYPOWER dictionary, a pandapower net or a Network, "
            f"not {type(case).__name__}"
        )
    if rating is not None:
        raise InputError("a rating can be chosen only when a RAW or MATPOWER case is read")
    if isinstance(case, Network):
        return case
    from pyomo_imbd.formats import pandapower

    return pandapower.read(case)
