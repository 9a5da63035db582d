"""An outage's power flow by the compensation method, from the intact grid's LU factors.

The outage's Jacobian differs from the intact one, J, in four rows for each open branch and one
for each group that changes sides. So a step is J^-1 (-F + E c), where E picks those rows and the
small vector c makes them hold. Broyden's update accounts for the remaining nonlinearity.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.linalg.blas import daxpy

from pyomo_imbd.network.powerflow.circuit import Places
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import (
    LONGEST_VM,
    Factorisation,
    NewtonResult,
    is_plausible,
    is_stable,
)
from pyomo_imbd.network.settings import Floats

# This many steps cost about as much as Newton's method, which then takes over.
MOST_STEPS = 40
# The sides of one linear model nearly always settle in three passes.
_MOST_PASSES = 6
# A step that turns buses further apart than this says too little of reactive power to switch by.
_NEAR_ANGLE = 0.1
_CACHE_BYTES, _CACHED_BUS_ROWS = 200_000_000, 32


class Compensation:
    """Raises RuntimeError where the intact grid's Jacobian is singular."""

    def __init__(self, intact: Equations, x: Floats, sides: Places) -> None:
        self.intact, self.x, self.sides = intact, x, sides
        self.factors = factors = Factorisation(intact, x, sides)
        self.is_stable = is_stable(intact, x, sides, factors)
        at = intact.at
        # What decides the sides: each group's voltage, then each one's total.
        self.watched = watched = np.r_[at.vm.start + intact.regulation.held, at.groups]

        def response(row: int) -> tuple[Floats, Floats]:
            """A column of J^-1, and the watched part of it."""
            column = factors.solve(np.eye(1, len(x), row)[0])
            return column, column[watched]

        # The same groups change sides in many outages, and neighbours in a list share buses.
        self.group_response = lru_cache(_CACHE_BYTES // (x.nbytes + watched.nbytes))(response)
        self.bus_response = lru_cache(_CACHED_BUS_ROWS)(response)

    def solve(
        self, equations: Equations, x: Floats, sides: Places, tolerance: float
    ) -> NewtonResult:
        at, groups = equations.at, equations.regulation
        x, pinned = x.copy(), groups.low >= groups.high
        sides = np.where(pinned, 1, sides)
        x[at.groups] = np.choose(sides + 1, [groups.low, x[at.groups], groups.high])
        update, has_turned = _LowRankUpdate(self, equations, sides), False
        steps: list[tuple[Floats, float]] = []
        for iteration in range(MOST_STEPS):
            errors, sides = equations.errors(x, self.sides), update.sides
            errors[at.slacks] = (
                0  # The intact grid's slack buses will do, even if they are cut off.
            )
            worst = abs(errors[: at.groups.start]).max()
            if worst < tolerance and _is_settled(equations, x, sides, tolerance):
                runs = is_plausible(equations, x) and not len(equations.unheld_islands(sides))
                # The determinant changes its sign at the nose, and so must that of an estimate of
                # the Jacobian that converges beyond it. Only then is a factorisation needed.
                has_turned |= np.linalg.slogdet(update.matrix)[0] <= 0
                if runs and (has_turned or not self.is_stable):
                    runs = is_stable(equations, x, sides, order=self.factors.order)
                return NewtonResult(runs, x, sides, iteration)
            try:
                step = update.step(x, self.factors.solve(-errors))
            except np.linalg.LinAlgError:
                break
            if update.sides is not sides:
                steps, has_turned = [], False
            step, turns = _broyden(step, steps)
            has_turned ^= turns
            if not (damping := abs(step[at.vm]).max() / LONGEST_VM) < 10:
                break
            if damping > 1:
                step, steps, has_turned = step / damping, [], False
            x = x + step
        return NewtonResult(False, x, update.sides, iteration)

    def inverse(self, equations: Equations, sides: Places) -> Callable[[Floats], Floats]:
        """Applies the inverse of the outage's Jacobian, as at the intact grid's voltages."""
        update = _LowRankUpdate(self, equations, sides)
        return lambda right: update.corrected(self.factors.solve(right))


def _is_settled(equations: Equations, x: Floats, sides: Places, tolerance: float) -> bool:
    holds = abs(equations.group_errors(x, sides)).max(initial=0) < tolerance
    return bool(holds and (equations.switched(x, sides) == sides).all())


# Broyden's update from the earlier steps s alone (Kelley, Iterative Methods for Linear and
# Nonlinear Equations, 7.3):
#     z += s[j+1] (s[j] . z) / |s[j]|^2  for each j < n,  then  z /= 1 - s[n] . z / |s[n]|^2
def _broyden(step: Floats, earlier: list[tuple[Floats, float]]) -> tuple[Floats, bool]:
    """The step, and whether the update changes the sign of the estimate's determinant."""
    ratio = 1.0
    for (one, square), (following, _) in pairwise(earlier):
        step = daxpy(following, step, a=one @ step / square)
    if earlier:
        last, square = earlier[-1]
        ratio = float(1 - last @ step / square)
        step /= ratio
    earlier.append((step, float(step @ step)))
    return step, ratio < 0


class _LowRankUpdate:
    """The rows in which one outage's Jacobian differs, for the `sides` that its groups are on."""

    def __init__(self, compensation: Compensation, equations: Equations, sides: Places) -> None:
        self.compensation, self.equations = compensation, equations
        circuit, at, x = equations.circuit, equations.at, compensation.x
        # The branches to what is cut off stay in, or the Jacobian would be singular. With no
        # errors there, that part has no effect on the rest.
        opened = [
            k
            for k in np.flatnonzero(~circuit.closed).tolist()
            if circuit.start[k] not in equations.dead and circuit.end[k] not in equations.dead
        ]
        ends = np.column_stack([circuit.start[opened], circuit.end[opened]]).ravel()
        self.rows = np.column_stack([ends, at.vm.start + ends]).ravel()
        self.lost = np.zeros((len(self.rows), len(self.rows)))
        for first, k in zip(range(0, len(self.rows), 4), opened, strict=True):
            slopes = circuit.power_slopes(k, x[at.vm], x[at.va])
            block = self.lost[first : first + 4, first : first + 4]
            block[0::2], block[1::2] = slopes.real, slopes.imag
        self.of_branches = [compensation.bus_response(row) for row in self.rows.tolist()]
        self._take(sides)

    def _take(self, sides: Places) -> None:
        compensation, groups, count = self.compensation, self.equations.regulation, len(self.rows)
        self.sides, changed = sides, np.flatnonzero(sides != compensation.sides)
        rows = (self.equations.at.groups.start + changed).tolist()
        responses = [*self.of_branches, *map(compensation.group_response, rows)]
        self.columns = [column for column, _ in responses]
        self.watched = np.array([seen for _, seen in responses]).reshape(
            -1, len(compensation.watched)
        )
        side = sides[changed]
        self.fixed = changed + len(sides) * (side != 0)
        self.wanted = np.choose(
            side + 1, [groups.low[changed], groups.target[changed], groups.high[changed]]
        )
        at_ends = np.array([column[self.rows] for column in self.columns])
        at_ends = at_ends.reshape(len(self.columns), count)
        kept = np.eye(count, len(self.columns)) - self.lost @ at_ends.T
        self.matrix = np.vstack([kept, self.watched[:, self.fixed].T])

    def corrected(self, plain: Floats) -> Floats:
        """For a change that leaves each group on its side."""
        watched = plain[self.compensation.watched]
        right = np.concatenate([self.lost @ plain[self.rows], -watched[self.fixed]])
        return self._with(plain, np.linalg.solve(self.matrix, right))

    def step(self, x: Floats, plain: Floats) -> Floats:
        """The corrected step, for the sides on which it leaves each group within its rule."""
        ahead, count = (x + plain)[self.compensation.watched], len(self.sides)
        carried = self.lost @ plain[self.rows]
        is_near = np.ptp(plain[self.equations.at.va]) < _NEAR_ANGLE
        for passes_left in reversed(range(_MOST_PASSES if is_near else 1)):
            right = np.concatenate([carried, self.wanted - ahead[self.fixed]])
            amounts = np.linalg.solve(self.matrix, right)
            seen = ahead + amounts @ self.watched
            sides = self.equations.regulation.switched(self.sides, seen[:count], seen[count:])
            if not passes_left or (sides == self.sides).all():
                break
            self._take(sides)
        return self._with(plain, amounts)

    def _with(self, plain: Floats, amounts: Floats) -> Floats:
        for column, amount in zip(self.columns, amounts.tolist(), strict=True):
            plain = daxpy(column, plain, a=amount)
        return plain
