"""Proved lower bounds, from a convex relaxation and a check of its multipliers.

`posing` and `models` say which `Problem` is bounded, `relaxation` writes it as a conic program,
`solver` finds multipliers, and `certificate` says what they prove.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_imbd.bounds import budget
from pyomo_imbd.bounds.certificate import certify, certify_infeasible
from pyomo_imbd.bounds.cliques import Extension
from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.bounds.relaxation import graph_of, relax
from pyomo_imbd.bounds.solver import multipliers_of, require_clarabel
from pyomo_imbd.engine import Stopped, Stopper
from pyomo_imbd.network.verification import TOLERANCE

# The NLP solvers widen each limit by 1e-8, so the bound allows for points that break them by this.
_SOLVERS_VIOLATION = 2e-8
# `auto` gives up after this much processor time, or this many solves' time if that is more.
_AUTO_SECONDS, _AUTO_SOLVES = 27.0, 9.0
_SOLVE_SECONDS_PER_BUS = 0.001


class Proof(NamedTuple):
    """No solution is below `value`, which is infinite where there is none.

    A point that is verified, and so may break limits a little, is not below about `floor`.
    `largest_clique` counts buses, and is 2 for the cone. It `is_cut_short` by a limit on time.
    """

    value: float
    floor: float
    relaxation: str
    largest_clique: int
    is_cut_short: bool = False

    def beside(self, cost: float) -> Proof:
        """Not above a verified `cost`, which only that point's own tolerance can excuse."""
        if self.floor > cost:
            raise RuntimeError(
                f"internal error: the bound of {self.value!r} is above the verified cost of "
                f"{cost!r}. Please report this, with the case"
            )
        return self._replace(value=min(self.value, cost))


class Prover:
    """Making one refuses what cannot be bounded, so it is made before a long solve."""

    def __init__(self, problem: Problem, relaxation: str) -> None:
        require_clarabel()
        self._relaxation, self._problem, self._cone = relaxation, problem, relax(problem)
        self._extension: Extension | None = None
        if relaxation == "semidefinite":
            self._extension = budget.whole(graph_of(problem)[0])
        elif relaxation == "auto":
            edges, settings = graph_of(problem)
            self._extension = budget.within_budget(edges, len(problem.network.buses), settings)

    def prove(self, stopper: Stopper, solve_seconds: float | None = None) -> Proof:
        """`solve_seconds` is the processor time of the case's solve, if there was one."""
        try:
            with stopper.running():
                return self._prove(stopper.due, solve_seconds)
        except Stopped:  # A second Ctrl-C.
            raise KeyboardInterrupt from None

    def _prove(self, must_stop: Callable[[], bool], solve_seconds: float | None) -> Proof:
        """The cone comes first, so that there is a good bound whenever the rest is stopped."""
        if solve_seconds is None:
            solve_seconds = _SOLVE_SECONDS_PER_BUS * len(self._problem.network.buses)
        allowed = max(_AUTO_SECONDS, _AUTO_SOLVES * solve_seconds)
        deadline = time.process_time() + (allowed if self._relaxation == "auto" else math.inf)

        def is_late() -> bool:
            return must_stop() or time.process_time() > deadline

        best = self._by(None, must_stop)
        if self._extension is not None and best.value < math.inf and not is_late():
            tight = self._by(self._extension, is_late)
            if tight.value > best.value or self._relaxation == "semidefinite":
                best = tight._replace(
                    value=max(tight.value, best.value), floor=max(tight.floor, best.floor)
                )
        return best._replace(is_cut_short=must_stop() if self._extension is None else is_late())

    def _by(self, extension: Extension | None, must_stop: Callable[[], bool]) -> Proof:
        program = self._cone if extension is None else relax(self._problem, extension)
        name = "cone" if extension is None else "semidefinite"
        largest = max(map(len, extension.cliques if extension else ()), default=2)
        none = np.zeros(len(program.offset))
        multipliers = none if must_stop() else multipliers_of(program, must_stop)
        if certify_infeasible(program, multipliers).within(TOLERANCE) > 0:
            return Proof(math.inf, math.inf, name, largest)
        found = [certify(program, each) for each in (multipliers, none)]
        value, floor = (
            max(each.within(violation) for each in found)
            for violation in (_SOLVERS_VIOLATION, TOLERANCE)
        )
        return Proof(value, floor, name, largest)
