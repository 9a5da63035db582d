"""Files to networks, and solutions to files."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import collector, options
from pyomo_imbd.network import Network, editing

if TYPE_CHECKING:
    from pyomo_imbd.formats.sheet import Rows

__all__ = ["read"]

# Loading these can run code, so that is left to the tools that wrote them.
_LOADED_IN_PYTHON = ".py", ".json", ".p", ".pickle", ".xlsx"
_HINT = "load a PYPOWER or pandapower case in Python, and pass that to imbd.solve"


def read(
    case: Any,
    *,
    dialect: str | None = None,
    controls: Rows | None = None,
    costs: Rows | None = None,
    taps: str | Sequence[float] | None = None,
    voltage: str | Sequence[float] | None = None,
    rating: str | None = None,
    line_limits: str | None = None,
) -> Network:
    """The network in a case, with the controls, costs and limits that are asked for.

    Args:
        case: A `.raw`, `.m` or `.mat` file, a GO folder, a PYPOWER dictionary, a pandapower
            net or a `Network`.
        dialect: How to read a RAW file: `psse`, `go1` or `go2`. By default the files beside it say.
        controls: Devices to add, change, lock, unlock or gang: a CSV file, or its rows as
            dictionaries or a DataFrame. They apply after `taps`.
        costs: Generators' prices, given in the same ways.
        taps: `(low, high, positions)` of a tap changer for every transformer.
        voltage: `(low, high)` limits for every bus, in per unit.
        rating: Which of the case's branch ratings applies: `A` (the default), `B` or `C`.
        line_limits: Whether the ratings of lines limit `current` or `mva`.

    Raises:
        InputError: Something cannot be used. The message says where and why.
    """
    dialect = options.one_of("dialect", dialect, "psse", "go1", "go2")
    rating = options.one_of("rating", rating, "A", "B", "C")
    line_limits = options.one_of("line_limits", line_limits, "current", "mva")
    tap_changer = None if taps is None else options.tap_range(taps)
    band = None if voltage is None else options.voltage_range(voltage)

    with collector.paused():
        network = _read_case(case, dialect, rating)
    if line_limits is not None:
        network = editing.with_line_limits(network, in_current=line_limits == "current")
    if band is not None:
        network = editing.with_voltage_limits(network, *band)
    if tap_changer is not None:
        network = editing.with_taps(network, tap_changer)
    if controls is not None:
        from pyomo_imbd.formats.controls import apply_controls

        network = apply_controls(network, controls)
    if costs is not None:
        from pyomo_imbd.formats.prices import apply_costs

        network = apply_costs(network, costs)
    return network


def _read_case(case: Any, dialect: str | None, rating: str | None) -> Network:
    from pyomo_imbd.formats import matpower

    path = Path(case).expanduser() if isinstance(case, str | os.PathLike) else None
    if path is not None and path.suffix.lower() in _LOADED_IN_PYTHON:
        raise InputError(f"a case is a .raw, .m or .mat file or a GO folder; {_HINT}", path)
    if path is not None and not matpower.recognises(path):
        from pyomo_imbd.formats import psse

        return psse.read(path, dialect=dialect, rating=rating or "A")
    if dialect is not None:
        raise InputError("a dialect can be chosen only when a RAW file is read", path)
    if path is not None:
        return matpower.read_file(path, rating or "A")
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
