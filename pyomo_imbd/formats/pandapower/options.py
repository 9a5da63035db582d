"""A net's `user_pf_options`: each entry is followed, refused or noticed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo_imbd.errors import InputError

_WHERE = "net.user_pf_options"
# These say how to find the solution, and leave it as it is.
_OF_THE_SOLVER = {
    *("algorithm", "max_iteration", "tolerance_mva", "check_connectivity", "recycle", "v_debug"),
    *("init", "init_vm_pu", "init_va_degree", "init_results", "only_v_results"),
    *("numba", "lightsim2grid", "use_umfpack", "permc_spec", "copy_constraints_to_ppc"),
    *("tdpf_delay_s", "tdpf_update_r_theta"),
}
# Options that are not followed, at the values with which they do nothing.
_IDLE = {"ac": True, "mode": "pf", "delta": 0, "delta_q": 0, "run_control": False, "tdpf": False}
_CHOICES = {
    "trafo_model": ("t", "pi"),
    "trafo_loading": ("current", "power"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
}
# Above this voltage, in kV, `calculate_voltage_angles="auto"` takes a grid to be meshed.
_HIGH_VOLTAGE = 70


class Options(NamedTuple):
    """Those that are followed, with the defaults of `runpp`."""

    calculate_voltage_angles: bool = True
    consider_line_temperature: bool = False
    distributed_slack: bool = False
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False
    neglect_open_switch_branches: bool = False
    switch_rx_ratio: float = 2.0
    trafo3w_losses: str = "hv"
    trafo_loading: str = "current"
    trafo_model: str = "t"
    voltage_depend_loads: bool = True


def options_of(net: Any) -> Options:
    given = dict(_given(net))
    if given.get("tdpf"):
        raise InputError("temperature-dependent power flow is not modelled", _WHERE, field="tdpf")
    if given.get("calculate_voltage_angles") == "auto":
        chained = list(set(net["line"].from_bus) & set(net["line"].to_bus))
        given["calculate_voltage_angles"] = any(net["bus"].vn_kv.reindex(chained) > _HIGH_VOLTAGE)
    values: dict[str, Any] = {}
    for name, default in Options()._asdict().items():
        value = given.get(name, default)
        try:
            values[name] = str(value).lower() if name in _CHOICES else type(default)(value)
        except (TypeError, ValueError):
            raise InputError(f"a number belongs here, not {value!r}", _WHERE, field=name) from None
        if name in _CHOICES and values[name] not in _CHOICES[name]:
            cause = f"this is one of {', '.join(_CHOICES[name])}, not {value!r}"
            raise InputError(cause, _WHERE, field=name)
    return Options(**values)


def notices(net: Any) -> list[str]:
    given, found = _given(net), []
    others = [
        name
        for name, value in given.items()
        if name not in (*Options._fields, *_OF_THE_SOLVER)
        and not (name in _IDLE and value == _IDLE[name])
    ]
    if others:
        found.append(f"Entries of user_pf_options that are not followed: {', '.join(others)}.")
    if not given.get("enforce_q_lims", True):
        found.append(
            "enforce_q_lims is off in user_pf_options, but reactive limits hold here "
            "unless no_reactive_limits is given."
        )
    return found


def _given(net: Any) -> Mapping[str, Any]:
    return net.get("user_pf_options") or {}
