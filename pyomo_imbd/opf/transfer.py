"""Move an operating point into a model, and a solution out of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_imbd.homotopy.outcome import Outcome
from pyomo_imbd.network import Network, State
from pyomo_imbd.network.physics import Complexes, flows
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.nlp.problem import BOUND_EASING
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.formulation import Formulation
from pyomo_imbd.opf.model import FORMULATIONS

_EASED = 100 * BOUND_EASING
_OUTPUTS = ("vm", "pg", "qg", "dc_p", "dc_q_from", "dc_q_to")


def load_state(m: Any, network: Network, state: State) -> None:
    """Give the model's free variables the values of an operating point."""
    form, phasing = _formulation(m), m.homotopy.phasing.value
    state = phasing.with_shifts_in_angles(network, state)
    shifts = _shifts_taken(m, network, state)
    angles = phasing.model_angles(network, state, shifts)
    for name in _OUTPUTS:
        _set(m.component(name).values(), getattr(state, name))
    form.load_voltage(
        m, dict(zip(m.buses, zip(state.vm.tolist(), angles.tolist(), strict=True), strict=True))
    )
    devices = network.devices
    _set((variable_of(m, d) for d in devices), np.array([state.setting(d) for d in devices]))
    behind = _behind(network, replace(state, shift=shifts), angles)
    flow = form.flow_per_power(behind, flows(network, state).series)
    _set(m.homotopy.flow_real.values(), flow.real)
    _set(m.homotopy.flow_imaginary.values(), flow.imag)
    for block, power, start in m.homotopy.block_starts:
        block.value = min(max(value(power) - start, 0.0), block.ub)


def state_at(m: Any, network: Network, model: CompiledModel, x: Floats) -> State:
    """The operating point that the compiled model's vector `x` stands for."""

    def read(variables: Any) -> Floats:
        variables = list(variables)
        columns = model.columns_of(variables)
        numbers = x[columns]
        for k in np.flatnonzero(columns < 0):
            numbers[k] = variables[k].value or 0.0
        return numbers

    return _state(m, network, read)


def state_in(m: Any, network: Network) -> State:
    """The operating point that the model's variables hold."""
    return _state(m, network, lambda variables: np.array([v.value or 0.0 for v in variables]))


def _state(m: Any, network: Network, read: Callable[[Any], Floats]) -> State:
    form, stored = _formulation(m), State.stored_in(network)
    arrays: dict[str, Any] = {name: read(m.component(name).values()) for name in _OUTPUTS}
    arrays |= {"tap": stored.tap, "shift": stored.shift, "shunt": stored.shunt}
    settings = read(variable_of(m, device) for device in network.devices)
    for device, setting in zip(network.devices, settings, strict=True):
        if device.settings.continuous:  # Solvers widen its range by a hair.
            within = device.settings.nearest(setting)
            setting = within if abs(within - setting) < _EASED else setting
        arrays[device.kind][device.index] = setting
    angles = form.angles(m, read)
    flow = read(m.homotopy.flow_real.values()) + 1j * read(m.homotopy.flow_imaginary.values())
    if len(network.branches) < len(flow):  # Some are switched out.
        closed = {branch.key for branch in network.branches}
        flow = flow[[key in closed for key in m.branches]]
    series = form.power_per_flow(_behind(network, State(va=angles, **arrays), angles), flow)
    return State(va=angles, tie_flow=series[network.column("branches", "is_tie", bool)], **arrays)


def prices(m: Any, outcome: Outcome, state: State) -> Complexes:
    """Each bus's marginal cost of real load, plus `j` times that of reactive load."""
    real, imaginary = (outcome.duals(rows.values()) for rows in (m.p_balance, m.q_balance))
    voltage, form = state.vm * np.exp(1j * state.va), _formulation(m)
    flows = (form.flow_per_power(voltage, np.full(len(voltage), load)) for load in (1 + 0j, 1j))
    p, q = (real * flow.real + imaginary * flow.imag for flow in flows)
    return np.asarray(p + 1j * q, complex)


def _formulation(m: Any) -> Formulation:
    return FORMULATIONS[m.homotopy.formulation]


def _shifts_taken(m: Any, network: Network, state: State) -> Floats:
    """The state's shifts, as far as the model is free to take them."""
    shifts = network.column("branches", "shift")
    for device in network.devices:
        if device.kind == "shift":
            variable = variable_of(m, device)
            within = np.clip(state.setting(device), *variable.bounds)
            shifts[device.index] = variable.value if variable.fixed else within
    return shifts


def _behind(network: Network, state: State, angles: Floats) -> Complexes:
    """The voltage behind each branch's ratio."""
    start = network.places("branches", "from_bus")
    return np.asarray(
        state.vm[start] / state.tap * np.exp(1j * (angles[start] - state.shift)), complex
    )


def _set(variables: Any, numbers: Floats) -> None:
    for variable, number in zip(variables, numbers.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)
