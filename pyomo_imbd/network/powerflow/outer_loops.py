"""Loops around Newton's method, for remote regulation and for limits that follow the solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_imbd.network.powerflow.circuit import Places
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import DIVERGES, NewtonResult, newton
from pyomo_imbd.network.settings import Floats

# As multiples of the impedance at a plant's bus. Under the first, a plant's output hardly moves.
_DROOPS = 10.0, 1.0, 0.1, 0.01, 1e-3, 1e-4
# A point on the way is only the start of the next.
_ROUGHLY = 1e-4
# A round gains a digit or more, except next to a voltage collapse.
_MOST_ROUNDS = 30


def newton_with_droop(
    equations: Equations, x: Floats, sides: Places, tolerance: float, order: Places | None = None
) -> NewtonResult:
    """Newton's method, and where that fails, continuation in a droop of the remote regulation.

    With a remote target that is out of reach the equations have no solution near, so Newton's
    method never learns which limit binds. Under a falling droop the plant moves there by steps.
    """
    direct = newton(equations, x, sides, tolerance, order)
    groups, circuit = equations.regulation, equations.circuit
    is_soft = groups.is_remote & (groups.low < groups.high)
    if direct.converged or not is_soft.any():
        return direct
    admittance = groups.allocation.total(
        abs(circuit.admittance.data[circuit.diagonal[groups.plant_bus]])
    )
    impedance, iterations = is_soft / np.where(admittance > 0, admittance, 1), direct.iterations
    for droop in (*_DROOPS, 0.0):
        totals = x[equations.at.groups].clip(groups.low, groups.high)
        soft = replace(equations, regulation=groups.drooping(droop * impedance, totals))
        ending = newton(soft, x, sides, _ROUGHLY if droop else tolerance, order)
        iterations += ending.iterations
        if ending.converged:
            x, sides = ending.x, ending.sides
        elif droop < _DROOPS[0]:  # The first may give the grid too little support.
            break
    return (ending if ending.converged else direct)._replace(iterations=iterations)


def with_limits_followed(
    equations: Equations,
    ending: NewtonResult,
    solve: Callable[[Equations, Floats, Places], NewtonResult],
    tolerance: float,
) -> tuple[Equations, NewtonResult]:
    """Solve again until the units' reactive limits are those of their real power and voltage."""
    if equations.regulation.capability.is_constant:
        return equations, ending
    at, iterations = equations.at, ending.iterations
    for _ in range(_MOST_ROUNDS):
        if not ending.converged:
            return equations, ending
        x, sides, groups = ending.x, ending.sides, equations.regulation
        p = equations.balance.allocation.share(x[at.slacks])[0][: len(groups.p)]
        equations = replace(equations, regulation=groups.at(p, x[at.vm]))
        moved = equations.regulation
        change = np.r_[
            moved.injected(x[at.groups]) - groups.injected(x[at.groups]),
            equations.group_errors(x, sides),
        ]
        is_within = (x[at.groups] > moved.low - 1e-6) & (x[at.groups] < moved.high + 1e-6)
        if abs(change).max() < tolerance and is_within[sides == 0].all():
            return equations, ending._replace(iterations=iterations)
        ending = solve(equations, x, sides)
        iterations += ending.iterations
    return equations, ending._replace(converged=False, cause=DIVERGES)
