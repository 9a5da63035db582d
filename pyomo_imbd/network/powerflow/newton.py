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
_STEPS_BEFORE_RELEASE = 4
_MOST_STEPS = 80
# The longest step in a voltage and an angle that the linearisation is trusted for.
LONGEST_VM, _LONGEST_VA = 0.2, 1.5
# A group that has switched this often is cycling.
_MOST_SWITCHES = 5
# Below this a solution is on the lower branch of the nose curve, where no grid can run.
LOWEST_VOLTAGE = 0.2
# How many of the buses whose voltage moves the wrong way are tested for voltage stability.
_SUSPECTS = 3
# A bus's dV/dQ times its own admittance is 1 or more in a passive grid, and about 0 next to a
# plant that holds a remote bus. Past the nose it is below minus the voltage.
_UNSTABLE = -0.1

DIVERGES = "the power flow does not converge"
UNHELD = "no unit has reactive range left to hold a voltage"
PAST_THE_NOSE = "the only power flow found is on the unstable side of the nose curve"


class NewtonResult(NamedTuple):
    """`cause` says why it has not `converged` to a point at which a grid can run."""

    converged: bool
    x: Floats
    sides: Places
    iterations: int
    cause: str = DIVERGES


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
    equations: Equations, x: Floats, sides: Places, tolerance: float, order: Places | None = None
) -> NewtonResult:
    """A group that cycles on and off its limit is left at its limit."""
    groups, factors = equations.regulation, None
    sides = np.where(is_pinned := groups.low >= groups.high, 1, sides)
    unheld = np.isin(equations.balance.island[groups.held], equations.unheld_islands(sides))
    sides = sides * (is_pinned | ~unheld)
    if len(equations.unheld_islands(sides)):
        return NewtonResult(False, x, sides, 0, UNHELD)
    switches, afar = np.zeros(len(sides), int), 0
    for iteration in range(_MOST_STEPS):
        errors = equations.errors(x, sides)
        worst = abs(errors).max()
        afar = 0 if worst < _NEAR else afar + 1
        if afar > _MOST_STEPS_AFAR or not np.isfinite(worst):
            break
        # A set point's error is small in number, and may still call for much reactive power.
        if worst < _NEAR and (iteration or worst < tolerance):
            cycling = (switches >= _MOST_SWITCHES) & (sides != 0)
            wanted = np.where(cycling, sides, equations.switched(x, sides))
            is_held = _keep_voltages_held(equations, sides, wanted)
            if (wanted != sides).any():
                switches += wanted != sides
                sides, errors = wanted, equations.errors(x, wanted)
            elif worst < tolerance:
                if not is_plausible(equations, x):
                    break
                if not is_held:
                    return NewtonResult(False, x, sides, iteration, UNHELD)
                stable = is_stable(equations, x, sides, factors, order)
                return NewtonResult(stable, x, sides, iteration, PAST_THE_NOSE)
        elif afar == _STEPS_BEFORE_RELEASE:
            # A plant that went to its lower limit too early may be why the voltages collapse.
            wanted = np.where(
                (sides < 0) & (switches < _MOST_SWITCHES), equations.switched(x, sides), sides
            )
            if (wanted != sides).any():
                switches += wanted != sides
                sides, errors, afar = wanted, equations.errors(x, wanted), 0
        try:
            factors = Factorisation(equations, x, sides, order)
        except RuntimeError:
            break
        step, order = factors.solve(-errors), factors.order
        x = x + step / damping(equations, step)
    return NewtonResult(False, x, sides, iteration)


def _keep_voltages_held(equations: Equations, sides: Places, wanted: Places) -> bool:
    """Change `wanted` so that a group holds a voltage in each island, and say if it has the range.

    The last one hands over to those at the opposite limit.
    """
    groups, has_range = equations.regulation, True
    for island in equations.unheld_islands(wanted):
        able = (equations.balance.island[groups.held] == island) & (groups.low < groups.high)
        leaving = np.flatnonzero(able & (sides == 0))
        widest = leaving[(groups.high - groups.low)[leaving].argmax()]
        if len(leaving) == 1 and (opposite := able & (wanted == -wanted[widest])).any():
            wanted[opposite] = 0
        else:
            wanted[widest], has_range = 0, False
    return has_range


def is_stable(
    equations: Equations,
    x: Floats,
    sides: Places,
    factors: Factorisation | None = None,
    order: Places | None = None,
) -> bool:
    """By V-Q sensitivity: reactive power that is injected at a bus must not lower its voltage.

    Injecting at all buses at once finds the suspects. Those at a series capacitor are none.
    """
    try:
        factors = factors or Factorisation(equations, x, sides, order)
    except RuntimeError:
        return False
    at, circuit, groups = equations.at, equations.circuit, equations.regulation
    stiffness = abs(circuit.admittance.data[circuit.diagonal])
    is_capacitive = circuit.closed & (circuit.terms[3].imag > 0)
    stiffness[circuit.start[is_capacitive]] = stiffness[circuit.end[is_capacitive]] = 0
    stiffness[groups.plant_bus[sides[groups.group] == 0]] = stiffness[equations.dead] = 0
    injected = np.zeros(len(x))
    injected[at.vm] = stiffness > 0
    rise = factors.solve(injected)[at.vm] * (stiffness > 0)
    for bus in np.argsort(rise)[:_SUSPECTS]:
        if rise[bus] < 0:
            own = factors.solve(np.eye(1, len(x), at.vm.start + bus)[0])[at.vm][bus]
            if own * stiffness[bus] < _UNSTABLE:
                return False
    return True


def damping(equations: Equations, step: Floats) -> float:
    """The factor, at least 1, by which a step is shortened to the trusted lengths."""
    turn, circuit = step[equations.at.va], equations.circuit
    across = abs(turn[circuit.start] - turn[circuit.end])[circuit.closed].max(initial=0)
    return float(max(1, abs(step[equations.at.vm]).max() / LONGEST_VM, across / _LONGEST_VA))


def is_plausible(equations: Equations, x: Floats) -> bool:
    return bool(np.delete(x[equations.at.vm], equations.dead).min(initial=1) > LOWEST_VOLTAGE)
