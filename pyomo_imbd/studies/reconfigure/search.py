"""Iterated local search over a feeder's radial configurations, by branch exchanges."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pyomo_imbd.network import Generator, Network, State, physics
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.network.violations import broken_limits, severity
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies.flow import flow_of
from pyomo_imbd.studies.reconfigure.feeder import Configuration, Exchanges, Feeder
from pyomo_imbd.studies.reconfigure.sweeps import Estimate, Sweeps

Merit = Callable[[Configuration], float]

# Losses that are worth a unit of `severity`: so many that the limits come first.
_PRICE = 1e3
# The share of the losses that a change of state must save, so that one that gains nothing stays.
_LEAST_GAIN = 1e-6
# The formula that ranks exchanges is rough, so these many are tried that it expects to lose.
_DOUBTFUL = 4
# It knows nothing of limits, so while one is broken these many for each loop are tried as well.
_WHILE_BROKEN = 8
# Perturbations without a gain, for each loop, after which the search ends.
_PATIENCE = 20
# Most configurations that are estimated, and that are solved, in perturbations. Each takes a time
# in proportion to the buses and `_OVERHEAD`, and the two budgets take a few seconds each.
_ESTIMATES, _FLOWS, _OVERHEAD = 6e6, 2e5, 300
# The best few estimates are solved, since the power flow may rank them otherwise.
_CONFIRMED = 5
# Unless each estimate is this near its power flow, the search goes on with power flows.
_EXACT = 1e-4


class OutOfTime(Exception):
    """The time limit has passed."""


class IteratedLocalSearch:
    """It minimises a merit: the losses, and a price on broken limits and on changes of state.

    `best` is the best power flow so far, whenever the search is stopped.
    """

    def __init__(self, feeder: Feeder, max_switches: float, deadline: float) -> None:
        self._feeder, self._max_switches, self._deadline = feeder, max_switches, deadline
        self._random = np.random.default_rng(0)
        self._estimated: dict[Configuration, float] = {}
        self._solved: dict[Configuration, float] = {}
        self._per_change = 0.0
        self.best: Solution | None = None
        self.newton_steps = 0

    def run(self, start: Configuration) -> None:
        size = len(self._feeder.network.buses) + _OVERHEAD
        first = flow_of(self._feeder.configured(start))
        self._estimate = self._estimator(first)
        self._per_change = _LEAST_GAIN * abs(self._estimate(start).losses) + 1e-12
        self._record(start, first)
        try:
            self._iterate(start, self.estimated, self._estimated, _ESTIMATES / size)
        finally:  # A search that is stopped still gives what it has found.
            likely = sorted(self._estimated, key=self.estimated)[:_CONFIRMED]
            for opened in likely:
                if opened not in self._solved:
                    self._record(opened, flow_of(self._feeder.configured(opened)))
        pairs = ((self.solved(opened), self.estimated(opened)) for opened in likely)
        if self.best and not all(math.isclose(*pair, rel_tol=_EXACT) for pair in pairs):
            self._estimate, best = self._estimator(self.best), min(self._solved, key=self.solved)
            self._iterate(best, self.solved, self._solved, _FLOWS / size)

    def _estimator(self, flow: Solution) -> Callable[[Configuration], Estimate]:
        sweeps = Sweeps(self._feeder, flow.network, flow.state or _at_set_points(flow.network))
        return lru_cache(maxsize=16)(sweeps.estimate)

    def estimated(self, opened: Configuration) -> float:
        if opened not in self._estimated:
            self._check_time()
            at = self._estimate(opened)
            self._estimated[opened] = self._merit(opened, at.losses, at.severity)
        return self._estimated[opened]

    def solved(self, opened: Configuration) -> float:
        if opened not in self._solved:
            self._check_time()
            self._record(opened, flow_of(self._feeder.configured(opened)))
        return self._solved[opened]

    def _record(self, opened: Configuration, flow: Solution) -> None:
        self.newton_steps += flow.iterations
        network, state, merit = flow.network, flow.state, math.inf
        if state is not None:
            broken = _severity(network, state, shares_load=len(self._feeder.sources) > 1)
            merit = self._merit(opened, physics.losses(network, state), broken)
        if merit < min(self._solved.values(), default=math.inf):
            self.best = flow
        self._solved[opened] = merit

    def _merit(self, opened: Configuration, losses: float, broken: float) -> float:
        return losses + _PRICE * broken + self._per_change * len(opened ^ self._feeder.first)

    def _check_time(self) -> None:
        if time.perf_counter() > self._deadline:
            raise OutOfTime

    def _iterate(
        self, start: Configuration, merit: Merit, seen: dict[Configuration, float], budget: float
    ) -> None:
        """Perturb the best configuration and descend again, until that has long gained nothing."""
        best = self._descend(start, merit)
        limit, failures = len(seen) + budget, 0
        while failures < _PATIENCE * len(start) and len(seen) < limit:
            self._check_time()
            found = self._descend(self._perturbed(best), merit)
            best, failures = (found, 0) if merit(found) < merit(best) else (best, failures + 1)

    def _descend(self, opened: Configuration, merit: Merit) -> Configuration:
        """Take the first exchange that gains, the likeliest first, until none does."""
        while True:
            closes, opens, change = self._exchanges(opened)
            tries = int((change < 0).sum()) + _DOUBTFUL
            if self._estimate(opened).severity > TOLERANCE:
                tries += _WHILE_BROKEN * len(opened)
            for k in np.argsort(change, kind="stable")[:tries].tolist():
                if merit(other := opened ^ {int(closes[k]), int(opens[k])}) < merit(opened):
                    opened = other
                    break
            else:
                return opened

    def _perturbed(self, opened: Configuration) -> Configuration:
        """By two to four random exchanges, since a descent undoes a single one."""
        for _ in range(self._random.integers(2, 5)):
            closes, opens, _ = self._exchanges(opened)
            if len(closes):
                k = self._random.integers(len(closes))
                opened ^= {int(closes[k]), int(opens[k])}
        return opened

    def _exchanges(self, opened: Configuration) -> Exchanges:
        """Those within `max_switches`, with the price of changing states in their `change`."""
        first, at = self._feeder.first, self._estimate(opened)
        closes, opens, change = self._feeder.exchanges(opened, at.tree, at.power)
        was_open = np.zeros(len(self._feeder.whole.branches), int)
        was_open[list(first)] = 1
        more = 2 * (was_open[closes] - was_open[opens])
        allowed = len(opened ^ first) + more <= self._max_switches
        change = change + self._per_change * more
        return Exchanges(closes[allowed], opens[allowed], change[allowed])


def _severity(network: Network, state: State, shares_load: bool) -> float:
    """Of what a configuration can mend. A source's output counts only if another can relieve it."""
    output = dict(zip((unit.key for unit in network.generators), state.pg, strict=True))
    return severity(
        [
            broken
            for broken in broken_limits(network, state)
            if not isinstance(unit := broken.element, Generator)
            or (shares_load and broken.limit == "real output" and output[unit.key] > unit.pmax)
        ]
    )


def _at_set_points(network: Network) -> State:
    """What stands in for a power flow that has no solution."""
    state = State.stored_in(network)
    state.vm[:], state.va[:] = 1.0, 0.0
    for unit in network.generators:
        state.vm[network.bus_index[unit.bus]] = unit.voltage_set_point or 1.0
    return state
