"""Every private name of Pyomo's that we use. Look here first when a new Pyomo breaks something."""

from __future__ import annotations

from typing import Any


def attach_symbols(results: Any, symbols: Any) -> None:
    """`model.solutions.load_from(results)` finds a legacy solution's variables by this map."""
    results._smap, results._smap_id = symbols, None


def last_log(solver: Any) -> str:
    """What a legacy solver's executable printed, which is where it counts its iterations."""
    return getattr(solver, "_log", None) or ""
