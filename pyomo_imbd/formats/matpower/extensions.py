"""The fields of a case that are not modelled: refused if they matter, and otherwise noted."""

from __future__ import annotations

from collections.abc import Container

import numpy as np

from pyomo_imbd.formats.matpower.case import Case
from pyomo_imbd.formats.matpower.columns import COLUMNS

_REFUSED = {
    "A": "user constraints",
    "user_constraints": "user constraints",
    "N": "user costs",
    "userfcn": "user callbacks",
    **dict.fromkeys(("bus3p", "buslink"), "three-phase networks"),
    **dict.fromkeys(("busdc", "dcbus", "convdc", "dcconv"), "DC grids"),
}
# PowerModels' tables: what they hold, the columns with buses, and the column with the status.
_REFUSED_IN_SERVICE = {"storage": ("storage units", (0,), 16), "switch": ("switches", (0, 1), 6)}
# These leave the power flow as it is, but would change the optimum.
_DROPPED = {
    "if": "The limits on interface flows are dropped, so the result may exceed them",
    "reserves": "The reserve requirements are dropped, so the result may not meet them",
    "softlims": "The prices for breaking limits are dropped, so those limits are hard",
}
_READ = {*COLUMNS, "baseMVA", "version", "bus_name"}
_LABELS = {"areas", "gentype", "genfuel", "gen_name", "branch_name", "name"}
_RESULTS = {"f", "et", "success", "iterations", "order", "raw", "x", "mu"}
_OPTIMISATION_MODEL = {"om", "var", "lin", "nln", "nle", "nli", "qdc", "cost"}


def check_extensions(case: Case, dead_buses: Container[int]) -> list[str]:
    """Refuse what would change the problem, and return a notice of the rest."""
    left_out = set()
    for path, found in case.fields.items():
        name = path.partition(".")[0]
        if name in _READ | _LABELS | _RESULTS | _OPTIMISATION_MODEL or _is_empty(found.value):
            continue
        if name == "userfcn" and _only_enables_dc_lines(found.value):
            continue
        if name in _REFUSED:
            raise case.error(path, f"{_REFUSED[name]} (mpc.{name}) are not modelled")
        if path in _REFUSED_IN_SERVICE:
            _refuse_live_rows(case, path, dead_buses)
        left_out.add(name)
    notices = [f"{cause} (mpc.{name})." for name, cause in _DROPPED.items() if name in left_out]
    if names := ", ".join(f"mpc.{name}" for name in sorted(left_out - _DROPPED.keys())):
        notices.append(f"Left out, as no part of the power flow: {names}.")
    return notices


def _only_enables_dc_lines(stages: object) -> bool:
    """Whether PYPOWER's callbacks are just those of `toggle_dcline`."""
    return isinstance(stages, dict) and all(
        "userfcn_dcline_" in str(callback) for stage in stages.values() for callback in stage
    )


def _is_empty(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        return not value
    return value is None or 0 in getattr(value, "shape", ())


def _refuse_live_rows(case: Case, name: str, dead_buses: Container[int]) -> None:
    noun, buses, status = _REFUSED_IN_SERVICE[name]
    for row in case.array(name):
        is_off = len(row) > status and row[status] == 0
        if not is_off and not any(bus in dead_buses for bus in np.take(row, buses, mode="clip")):
            cause = f"{noun} (mpc.{name}) are not modelled, and one at bus {row[0]:g} is in service"
            raise case.error(name, cause)
