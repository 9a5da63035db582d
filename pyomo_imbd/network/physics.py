"""The power-flow equations in complex NumPy arithmetic, written apart from the model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.network.elements import Branch
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.settings import Floats

Complexes = NDArray[np.complex128]


class Flows(NamedTuple):
    """Power into each branch at its two ends, and power missing at each bus.

    `series` is the power into each series impedance from behind the ratio. `tie_gap` is the
    voltage across each branch that is a tie, and 0 for the others.
    """

    from_end: Complexes
    to_end: Complexes
    mismatch: Complexes
    series: Complexes
    tie_gap: Floats


def flows(network: Network, state: State) -> Flows:
    def column(name: str) -> Complexes:
        return network.column("branches", name, complex)

    start, end = network.places("branches", "from_bus"), network.places("branches", "to_bus")
    tie = network.column("branches", "is_tie", bool)
    impedance = np.where(tie, 1, column("r") + 1j * column("x"))
    for k, branch in enumerate(network.branches):
        if branch.correction is not None:
            impedance[k] *= correction_at(branch, state.tap[k], state.shift[k])

    voltage = state.vm * np.exp(1j * state.va)
    behind = voltage[start] / (state.tap * np.exp(1j * state.shift))
    drop = behind - voltage[end]
    current = np.where(tie, 0, drop / impedance)
    half = 0.5j * column("charging")
    from_end = behind * np.conj(current + half * behind)
    from_end += column("from_shunt").conj() * state.vm[start] ** 2
    to_end = np.conj(half + column("to_shunt")) * state.vm[end] ** 2 - voltage[end] * current.conj()

    mismatch = demand(network, state.vm) - _supply(network, state)
    np.add.at(mismatch, start, from_end)
    np.add.at(mismatch, end, to_end)
    series = behind * current.conj()
    if tie.any():
        carried = state.tie_flow
        if carried is None:
            carried = _balancing_flows(start[tie], end[tie], mismatch)
        series[tie] = carried
        from_end[tie] += carried
        to_end[tie] -= carried
        np.add.at(mismatch, start[tie], carried)
        np.add.at(mismatch, end[tie], -carried)
    return Flows(from_end, to_end, mismatch, series, np.where(tie, abs(drop), 0))


def demand(network: Network, vm: Floats) -> Complexes:
    """What the loads at each bus draw."""
    at = network.places("loads")
    total = np.zeros(len(vm), complex)
    for power, part in enumerate(("", "_current", "_admittance")):
        drawn = network.column("loads", f"p{part}") + 1j * network.column("loads", f"q{part}")
        np.add.at(total, at, drawn * vm[at] ** power)
    return total


def losses(network: Network, state: State) -> float:
    """Generation less the load that is served, so with the losses of shunts and DC lines."""
    return float(state.pg.sum() - demand(network, state.vm).real.sum())


def cost(network: Network, state: State) -> float:
    """Cost per hour."""
    units = zip(network.generators, state.pg.tolist(), state.qg.tolist(), strict=True)
    links = zip(network.dc_lines, state.dc_p.tolist(), strict=True)
    generation = sum(unit.cost(p) + unit.reactive_cost(q) for unit, p, q in units)
    return float(generation + sum(link.cost(p) for link, p in links))


def correction_at(branch: Branch, ratio: float, shift: float) -> float:
    """The table's own factor, except between positions, where only a relaxed setting can be."""
    assert branch.correction is not None
    by_tap = branch.correction.by == "tap"
    control, setting = (branch.tap_changer, ratio) if by_tap else (branch.phase_shifter, shift)
    if control is not None and not control.locked:
        is_inside = control.values[0] < setting < control.values[-1]
        if is_inside and abs(control.nearest(setting) - setting) > 1e-9:
            return float(impedance_factor(branch, setting))
    return branch.correction.factor(ratio, shift)


def _supply(network: Network, state: State) -> Complexes:
    column = network.column
    total = np.zeros(len(state.vm), complex)
    fixed = 1j * column("fixed_shunts", "b") - column("fixed_shunts", "g")
    np.add.at(total, network.places("fixed_shunts"), fixed)
    switched = (1j - column("switched_shunts", "g_per_b")) * state.shunt
    np.add.at(total, network.places("switched_shunts"), switched)
    total *= state.vm**2
    np.add.at(total, network.places("generators"), state.pg + 1j * state.qg)
    delivered = state.dc_p * (1 - column("dc_lines", "loss_share")) - column(
        "dc_lines", "loss_fixed"
    )
    np.add.at(total, network.places("dc_lines", "from_bus"), 1j * state.dc_q_from - state.dc_p)
    np.add.at(total, network.places("dc_lines", "to_bus"), 1j * state.dc_q_to + delivered)
    return total


def _balancing_flows(
    start: NDArray[np.intp], end: NDArray[np.intp], mismatch: Complexes
) -> Complexes:
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import lsqr

    ties = np.arange(len(start))
    entries = np.repeat([1.0, -1.0], len(ties)), (np.r_[start, end], np.r_[ties, ties])
    incidence = coo_array(entries, shape=(len(mismatch), len(ties))).tocsr()
    p, q = (
        lsqr(incidence, -part, atol=1e-14, btol=1e-14)[0] for part in (mismatch.real, mismatch.imag)
    )
    return np.asarray(p + 1j * q, complex)


def impedance_factor(branch: Branch, setting: Any) -> Any:
    """The correction at `setting`, an expression, or at the branch's own where that is None.

    Corners are rounded off between positions, so the factor has a slope everywhere and is still
    exact at every available setting and at the present one.
    """
    table = branch.correction
    assert table is not None
    control = branch.tap_changer if table.by == "tap" else branch.phase_shifter
    if setting is None or control is None:
        return table.factor(branch.ratio, branch.shift)
    exact = np.array([*control.values, branch.ratio if table.by == "tap" else branch.shift])
    slopes = np.r_[0.0, np.diff(table.factors) / np.diff(table.settings), 0.0]
    factor = table.factors[0]
    for knot, bend in zip(table.settings, np.diff(slopes).tolist(), strict=True):
        if knot <= exact.min():
            factor += bend * (setting - knot)
        elif knot < exact.max():
            gaps = abs(exact - knot)
            reach = 1e-6 if control.continuous else float(gaps[gaps > 1e-9].min(initial=1.0))
            factor += bend * _ramp(setting - knot, reach)
    return factor


def _ramp(x: Any, reach: float) -> Any:
    """max(x, 0) at 0 and beyond `reach`, with a continuous slope."""
    nearness = 1 - abs(x) / reach
    return (x + abs(x) * (1 - ((nearness + abs(nearness)) / 2) ** 2)) / 2
