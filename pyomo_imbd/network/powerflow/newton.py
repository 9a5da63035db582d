"""Newton's method on the power-flow equations, with reactive limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pyomo_imbd.network.powerflow.circuit import Places
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.settings import Floats

# Reactive outputs mean little until the mismatch is this small, so no group switches before.
_NEAR = 0.05
# Newton's method that has not come near in this many steps is taken to diverge.
_MOST_STEPS_AFAR = 15
_MOST_STEPS = 80
# The longest step in a voltage and an angle that the linearisation is trusted for.
LONGEST_VM, _LONGEST_VA = 0.2, 1.5
# A group that has switched this often is cycling.
_MOST_SWITCHES = 5
# Below this a solution is on the lower branch of the nose curve, where no grid can run.
LOWEST_VOLTAGE = 0.2


class NewtonResult(NamedTuple):
    converged: bool
    x: Floats
    sides: Places
    iterations: int


class Factorisation:
    """The Jacobian's LU factors. Raises RuntimeError where it is singular.

    Finding an `order` of elimination takes as long as factorising, so one can be passed on.
    """

    def __init__(
        self, equations: Equations, x: Floats, sides: Places, order: Places | None = None
    ) -> None:
        matrix, at = equations.jacobian(x, sides), equations.at
        # An equation that fixes a voltage or an angle swaps rows with that bus's balance. This
        # fills the diagonal, so that pivots seldom upset the order.
        fixing = np.r_[np.r_[at.groups][sides == 0], at.slacks]
        fixed = np.r_[at.vm.start + equations.regulation.held[sides == 0], equations.slack_buses]
        self._column = np.arange(len(x)) if order is None else order
        self._row = self._column.copy()
        self._row[fixing], self._row[fixed] = self._column[fixed], self._column[fixing]
        # SuperLU solves with a transpose in half the time, so it is given one.
        places = self._column[matrix.col].astype(np.intc), self._row[matrix.row].astype(np.intc)
        self._lu = splu(
            csc_array((matrix.data, places), shape=matrix.shape),
            permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
            diag_pivot_thresh=1e-3,
            relax=1,  # A grid's factors are too sparse to gain from dense blocks.
            panel_size=1,
            options={"SymmetricMode": True},
        )
        self.order = self._lu.perm_c.astype(np.intp) if order is None else order

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        into, out = (self._column, self._row) if transposed else (self._row, self._column)
        ordered = np.empty_like(right)
        ordered[into] = right
        return np.asarray(self._lu.solve(ordered, "N" if transposed else "T")[out])


def newton(
    equations: Equations,
    x: Floats,
    sides: Places,
    tolerance: float,
    *,
    order: Places | None = None,
    settle: bool = False,
) -> NewtonResult:
    """With `settle`, a group that cycles on and off its limit is left at its limit."""
    switches, afar = np.zeros(len(sides), int), 0
    for iteration in range(_MOST_STEPS):
        errors = equations.errors(x, sides)
        worst = abs(errors).max()
        afar = 0 if worst < _NEAR else afar + 1
        if afar > _MOST_STEPS_AFAR or not np.isfinite(worst):
            break
        # A set point's error is small in number, and may still call for much reactive power.
        if worst < _NEAR and (iteration or worst < tolerance):
            wanted = equations.switched(x, sides)
            cycling = (switches >= _MOST_SWITCHES) & (sides != 0)
            if settle:
                wanted = np.where(cycling, sides, wanted)
            elif switches.max(initial=0) > 2 * _MOST_SWITCHES:
                break
            if (wanted != sides).any():
                switches += wanted != sides
                sides, errors = wanted, equations.errors(x, wanted)
            elif worst < tolerance:
                return NewtonResult(is_plausible(equations, x), x, sides, iteration)
        try:
            factors = Factorisation(equations, x, sides, order)
        except RuntimeError:
            break
        step, order = factors.solve(-errors), factors.order
        x = x + step / damping(equations, step)
    return NewtonResult(False, x, sides, iteration)


def damping(equations: Equations, step: Floats) -> float:
    """The factor, at least 1, by which a step is shortened to the trusted lengths."""
    turn, circuit = step[equations.at.va], equations.circuit
    across = abs(turn[circuit.start] - turn[circuit.end])[circuit.closed].max(initial=0)
    return float(max(1, abs(step[equations.at.vm]).max() / LONGEST_VM, across / _LONGEST_VA))


def is_plausible(equations: Equations, x: Floats) -> bool:
    return bool(np.delete(x[equations.at.vm], equations.dead).min(initial=1) > LOWEST_VOLTAGE)
