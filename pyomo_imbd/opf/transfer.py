"""Put an operating point into a model as its start, and read a solution out of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Var, value

from pyomo_imbd.declarations.roles import Setting, declared
from pyomo_imbd.engine import Outcome
from pyomo_imbd.network import Network, State, phases
from pyomo_imbd.network.physics import Complexes, flows
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.nlp.problem import BOUND_EASING
from pyomo_imbd.opf.blocks import is_opf, undeformed, values_of
from pyomo_imbd.opf.deformation import NoLoad
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.formulations import FORMULATIONS, Formulation

# More than this across an impedance is taken for a stale angle, if the balance is better without.
_PLAUSIBLE_DROP = math.radians(25)
# A setting this near its range is outside it only because the solver relaxed its bounds.
_EASED = 100 * BOUND_EASING
# Below this loading, a rating's multiplier is only what the final barrier leaves.
_BINDING = 0.999
_OUTPUTS = ("vm", "pg", "qg", "dc_p", "dc_q_from", "dc_q_to")


def load_state(m: Any, network: Network, state: State) -> None:
    """Give the model's free variables the values of an operating point."""
    form, no_load = _formulation(m), m.homotopy.no_load.value
    candidates = m.homotopy.candidates.value
    if candidates.closed or candidates.committed:
        network, state = candidates.network, carried_over(state, network, candidates.network)
    state = _with_shifts_in_angles(no_load, network, state)
    shifts = _reachable_shifts(m, network, state)
    angles = _model_angles(no_load, network, state, shifts)
    for name in _OUTPUTS:
        _set(m.component(name).values(), getattr(state, name))
    form.load_voltage(
        m, dict(zip(m.buses, zip(state.vm.tolist(), angles.tolist(), strict=True), strict=True))
    )
    devices = network.devices
    _set((variable_of(m, d) for d in devices), np.array([state.setting(d) for d in devices]))
    behind = _voltage_behind_ratio(network, replace(state, shift=shifts), angles)
    flow = form.flow_per_power(behind, flows(network, state).series)
    _set(m.homotopy.flow_real.values(), flow.real)
    _set(m.homotopy.flow_imaginary.values(), flow.imag)
    for key in candidates.closed:
        if not m.closed[key].value:
            _set((m.homotopy.flow_real[key], m.homotopy.flow_imaginary[key]), np.zeros(2))
    for key in candidates.committed:
        if not m.committed[key].value:
            _set((m.pg[key], m.qg[key]), np.zeros(2))
    for block, power, start in m.homotopy.block_starts:
        block.value = min(max(value(power) - start, 0.0), block.ub)


def load_decisions(m: Any, network: Network) -> None:
    """Give the free binaries the states that their branches and units have in `network`."""
    for name, on, off in (
        ("closed", network.branches, network.open_branches),
        ("committed", network.generators, network.idle_generators),
    ):
        states = {element.key: 0 for element in off} | {element.key: 1 for element in on}
        for key, binary in getattr(m, name, {}).items():
            if not binary.fixed:
                binary.value = states.get(key, binary.value)


def _with_shifts_in_angles(no_load: NoLoad, network: Network, state: State) -> State:
    """Add the large phase shifts to angles that omit them, as a flat or unsolved file's do."""
    if not no_load.angles.any():
        return state
    across = phases.angles_across(network, state.va)
    stored, unshifted = phases.wrapped(across - state.shift), phases.wrapped(across)
    left_out = (abs(state.shift) >= phases.LARGE_SHIFT) & (abs(unshifted) < abs(stored))
    drops = np.where(left_out, unshifted, stored)
    drops[abs(drops) > _PLAUSIBLE_DROP] = 0.0
    tree = phases.spanning_tree(network, state.shift)
    mended = state.va + phases.summed_along(tree, drops - stored, len(state.va))
    options = state, replace(state, va=mended)
    return min(options, key=lambda option: abs(flows(network, option).mismatch).sum())


def _model_angles(no_load: NoLoad, network: Network, state: State, shifts: Floats) -> Floats:
    """Bus angles that give the state's flows under `shifts`, unwrapped and 0 at the references."""
    angles = state.va.copy()
    for reference, island in zip(network.references, network.islands, strict=True):
        places = [network.bus_index[bus] for bus in island]
        angles[places] -= state.va[network.bus_index[reference]]
    change = shifts - state.shift
    drops = (
        phases.angles_across(network, angles - no_load.angles) + change + (no_load.idle - shifts)
    )
    steps = change - phases.whole_turns(drops)
    if not steps.any():
        return angles
    tree = phases.spanning_tree(network, shifts)
    return angles + phases.summed_along(tree, steps, len(angles))


def load_random_start(model: Any, seed: Sequence[int]) -> None:
    """Draw each free variable that has two bounds, or settings, evenly between them.

    Flows keep their values: those of random voltages would be huge in a stiff branch.
    """
    generator = np.random.default_rng(seed)
    ends = {id(v): (role.values[0], role.values[-1]) for v, role in declared(model, Setting)}
    with undeformed(model):
        for variable in model.component_data_objects(Var, active=True):
            low, high = variable.bounds
            if None in (low, high):
                low, high = ends.get(id(variable), (low, high))
            if not variable.fixed and None not in (low, high):
                variable.set_value(low + (high - low) * generator.random(), skip_validation=True)
    for block in filter(is_opf, model.block_data_objects(active=True)):
        angles = block.homotopy.no_load.value.angles.tolist()
        voltage = {i: (block.vm[i].value, at) for i, at in zip(block.buses, angles, strict=True)}
        FORMULATIONS[block.homotopy.formulation].load_voltage(block, voltage)


def carried_over(state: State, source: Network, target: Network) -> State:
    """`state` for each element that both networks have, and `target`'s own for the others."""
    stored = State.stored_in(target)
    for name, table in State.tables().items():
        places = {element.key: k for k, element in enumerate(getattr(source, table))}
        for k, element in enumerate(getattr(target, table)):
            if element.key in places:
                getattr(stored, name)[k] = getattr(state, name)[places[element.key]]
    return stored


def reader(model: CompiledModel, x: Floats) -> Callable[[Any], Floats]:
    """A function that gives the values that variables have in the compiled model's vector `x`."""

    def read(variables: Any) -> Floats:
        variables = list(variables)
        columns = model.columns_of(variables)
        numbers = x[columns]
        for k in np.flatnonzero(columns < 0):
            numbers[k] = variables[k].value or 0.0
        return numbers

    return read


def state_at(m: Any, network: Network, model: CompiledModel, x: Floats) -> State:
    """The operating point that the compiled model's vector `x` stands for."""
    return _state(m, network, reader(model, x))


def state_in(m: Any, network: Network) -> State:
    """The operating point that the model's variables hold."""
    return _state(m, network, values_of)


def _state(m: Any, network: Network, read: Callable[[Any], Floats]) -> State:
    form, stored = _formulation(m), State.stored_in(network)
    arrays: dict[str, Any] = {name: read(m.component(name).values()) for name in _OUTPUTS}
    arrays |= {"tap": stored.tap, "shift": stored.shift, "shunt": stored.shunt}
    if m.homotopy.candidates.value.committed:
        running = _places(m.generators, network.generators)
        arrays |= {name: arrays[name][running] for name in ("pg", "qg")}
    settings = read(variable_of(m, device) for device in network.devices)
    for device, setting in zip(network.devices, settings, strict=True):
        if device.settings.continuous:  # Solvers widen its range by a hair.
            within = device.settings.nearest(setting)
            setting = within if abs(within - setting) < _EASED else setting
        arrays[device.kind][device.index] = setting
    angles = form.angles(m, read)
    flow = read(m.homotopy.flow_real.values()) + 1j * read(m.homotopy.flow_imaginary.values())
    if len(network.branches) < len(flow) or m.homotopy.candidates.value.closed:
        flow = flow[_places(m.branches, network.branches)]
    series = form.power_per_flow(
        _voltage_behind_ratio(network, State(va=angles, **arrays), angles), flow
    )
    return State(va=angles, tie_flow=series[network.column("branches", "is_tie", bool)], **arrays)


def _places(keys: Any, elements: Sequence[Any]) -> list[int]:
    place = {key: k for k, key in enumerate(keys)}
    return [place[element.key] for element in elements]


def rating_prices(m: Any, outcome: Outcome, network: Network, state: State) -> Floats:
    """What one more per unit of each branch's rating would take off the objective.

    A thermal row is (flow / rating)**2 - limit <= (1 + excess)**2 - 1, where `excess` is a soft
    limit's overload in ratings. Where it binds, its slope in the rating is that of `slope` below.
    """
    saved = np.zeros(len(network.branches))
    rated = [k for k, branch in enumerate(network.branches) if branch.rating < math.inf]
    if not rated:
        return saved
    rating, flow = network.column("branches", "rating")[rated], flows(network, state)
    by_current = network.column("branches", "current_limited", bool)[rated]
    for side, power in (("from", flow.from_end), ("to", flow.to_end)):
        rows = m.component(f"thermal_{side}")
        duals = outcome.duals(rows[network.branches[k].key] for k in rated)
        vm = np.where(by_current, state.vm[network.places("branches", f"{side}_bus")][rated], 1.0)
        limit = vm**2 if m.homotopy.formulation == "polar" else 1.0
        factors = network.column("branches", "rating_factors")[rated, int(side == "to")]
        loading = abs(power[rated]) / vm / (rating * factors)
        excess = np.sqrt(1 + limit * (loading**2 - 1).clip(0)) - 1
        slope = 2 * (limit + excess) / rating
        saved[rated] -= np.where(loading > _BINDING, duals * slope, 0.0)
    return saved


def prices(m: Any, outcome: Outcome, state: State) -> Complexes:
    """Each bus's marginal cost of real load, plus `j` times that of reactive load."""
    real, imaginary = (outcome.duals(rows.values()) for rows in (m.p_balance, m.q_balance))
    voltage, form = state.vm * np.exp(1j * state.va), _formulation(m)
    flows = (form.flow_per_power(voltage, np.full(len(voltage), load)) for load in (1 + 0j, 1j))
    p, q = (real * flow.real + imaginary * flow.imag for flow in flows)
    return np.asarray(p + 1j * q, complex)


def _formulation(m: Any) -> Formulation:
    return FORMULATIONS[m.homotopy.formulation]


def _reachable_shifts(m: Any, network: Network, state: State) -> Floats:
    """The state's shifts, as far as the model is free to take them."""
    shifts = network.column("branches", "shift")
    for device in network.devices:
        if device.kind == "shift":
            variable = variable_of(m, device)
            within = np.clip(state.setting(device), *variable.bounds)
            shifts[device.index] = variable.value if variable.fixed else within
    return shifts


def _voltage_behind_ratio(network: Network, state: State, angles: Floats) -> Complexes:
    """The voltage behind each branch's ratio."""
    start = network.places("branches", "from_bus")
    return np.asarray(
        state.vm[start] / state.tap * np.exp(1j * (angles[start] - state.shift)), complex
    )


def _set(variables: Any, numbers: Floats) -> None:
    for variable, number in zip(variables, numbers.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)
