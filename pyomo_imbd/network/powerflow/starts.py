"""Where Newton's method starts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, diags
from scipy.sparse.linalg import splu

from pyomo_imbd.network.phases import wrapped
from pyomo_imbd.network.powerflow.circuit import Circuit, Places
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.settings import Floats

# In an estimate, a tie is a line of this admittance.
_STIFF = 1e6
# Stored angles this far apart across a branch are of no solution, and may lead to a false one.
_WIDEST_ANGLE = np.radians(60)


def starts(equations: Equations) -> Iterator[tuple[Floats, Places]]:
    """The stored voltages and an estimate, each with its sides; the likelier comes first."""
    at, groups, stored = equations.at, equations.regulation, equations.start()
    sides = groups.first_sides(stored[at.vm][groups.held])
    va, circuit = stored[at.va], equations.circuit
    across = abs(wrapped(va[circuit.start] - circuit.shift - va[circuit.end]))
    is_likely = np.ptp(va) > 0 and across.max(initial=0) < _WIDEST_ANGLE
    if is_likely:
        yield stored, sides
    yield _estimate(equations), 1 * (groups.low >= groups.high)
    if not is_likely:
        yield stored, sides


def _estimate(equations: Equations) -> Floats:
    """The angles of a DC power flow, and the voltages of set points and ratios at no load."""
    circuit, at, groups = equations.circuit, equations.at, equations.regulation
    x, island, anchors = equations.start(), equations.balance.island, equations.anchors
    load = circuit.load.real.sum(axis=0)
    surplus = np.bincount(island, equations.balance.injected(x[at.pools]) - load)
    x[at.pools] -= (
        surplus.clip(max=0)[island[anchors]] / np.bincount(island[anchors])[island[anchors]]
    )
    # What is generated beyond the load is lost on the way, and does not reach the reference.
    lost = abs(load) * (surplus.clip(0) / np.bincount(island, abs(load)).clip(1e-9))[island]
    power = equations.balance.injected(x[at.pools]) - load - lost
    x[at.va] = _potentials(circuit, power, wrapped(circuit.shift), anchors, x[anchors])
    ratios, targets = np.log(circuit.tap), np.log(groups.target)
    x[at.vm] = np.exp(_potentials(circuit, 0 * power, ratios, groups.held, targets))
    return x


# Each branch carries |y| (u_from - step - u_to), so a negative or a resistive one does no harm.
def _potentials(
    circuit: Circuit, injected: Floats, steps: Floats, held: Places, values: Floats
) -> Floats:
    n, branches = circuit.size, np.arange(len(circuit.start))
    stiffness = abs(circuit.terms[1])
    stiffness[circuit.ties] = _STIFF
    places = np.r_[circuit.start, circuit.end], np.r_[branches, branches]
    incidence = coo_array((np.repeat([1.0, -1.0], len(branches)), places), (n, len(branches)))
    ground = _STIFF * np.bincount(held, minlength=n) + 1 / _STIFF
    matrix = (incidence @ diags(stiffness) @ incidence.T + diags(ground)).tocsc()
    right = injected + incidence @ (stiffness * steps) + _STIFF * np.bincount(held, values, n)
    options = {"SymmetricMode": True}
    return np.asarray(splu(matrix, "MMD_AT_PLUS_A", 0.0, 1, 1, options).solve(right))
