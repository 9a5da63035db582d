"""The solves of a search for paths: each period at each set of settings once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.alternating import Response
from pyomo_imbd.rounding.paths.programme import Ladders
from pyomo_imbd.rounding.paths.refining import Priced
from pyomo_imbd.rounding.paths.sampler import Sample, Sampler
from pyomo_imbd.studies.schedule.crew import Crew
from pyomo_imbd.studies.schedule.estimates import Estimates
from pyomo_imbd.studies.schedule.period import Period


class Probe(NamedTuple):
    period: int
    is_feasible: bool


class Trials:
    """`best` are the best paths so far, which may not be feasible. `spent` counts periods solved.

    `first_cost` is that of the first feasible paths, and no paths cost less than the `bound`.
    """

    def __init__(
        self, periods: Sequence[Period], relaxed: Sequence[Sample], ladders: Ladders, crew: Crew
    ) -> None:
        self.periods, self.ladders, self._crew = periods, ladders, crew
        self.best: Priced | None = None
        self.spent, self.first_cost = 0, -np.inf
        self.relaxed, self.bound = _response(relaxed), sum(s.cost - s.barrier_gap for s in relaxed)
        # The penalty for settings that are not feasible outweighs the operations that they save.
        toll = ladders.price * sum(ladder.units * len(ladder.levels) for ladder in ladders.items)
        self.estimates = [
            Estimates(s, p.size + toll) for s, p in zip(relaxed, periods, strict=True)
        ]
        # Settings that will not do are soonest found out in the dearest and the cheapest periods.
        hourly = np.divide([s.cost for s in relaxed], [p.network.interval_hours for p in periods])
        self._extremes_first = np.argsort(-abs(hourly - np.median(hourly)), kind="stable").tolist()

    def samples(self, paths: Indices) -> list[Sample]:
        rows = list(zip(self.estimates, self.ladders.levels(paths), strict=True))
        self._learn({k: levels for k, (each, levels) in enumerate(rows) if not each.knows(levels)})
        return [each.at(levels) for each, levels in rows]

    def priced(self, paths: Indices) -> Priced:
        samples = self.samples(paths)
        cost = sum(sample.cost for sample in samples) + self.ladders.toll(paths)
        is_feasible = all(sample.solved is not None for sample in samples)
        priced = Priced(paths, cost, _response(samples).slopes, is_feasible)
        if is_feasible and self.first_cost == -np.inf:
            self.first_cost = cost
        if self.best is None or priced.rank < self.best.rank:
            self.best = priced
        return priced

    def pulled(self, centres: Floats, weights: Floats) -> Response:
        rows = zip(centres, weights, strict=True)
        calls = [partial(Sampler.pulled, centres=at, weights=weight) for at, weight in rows]
        return _response([*filter(None, self._crew.samples(self.periods, calls))])

    def probe(self, rungs: Indices) -> Probe | None:
        """Solve one more period at these settings. None once all are known to be feasible."""
        levels = self.ladders.levels(rungs[None])[0]
        for period in self._extremes_first:
            estimates = self.estimates[period]
            if is_new := not estimates.knows(levels):
                self._learn({period: levels})
            if is_new or estimates.at(levels).solved is None:
                return Probe(period, estimates.at(levels).solved is not None)
        return None

    def can_hold(self, rungs: Indices) -> bool:
        while probe := self.probe(rungs):
            if not probe.is_feasible:
                return False
        return True

    def _learn(self, levels: Mapping[int, Floats]) -> None:
        periods = [self.periods[period] for period in levels]
        calls = [partial(Sampler.held, levels=row) for row in levels.values()]
        for period, sample in zip(levels, self._crew.samples(periods, calls), strict=True):
            self.estimates[period].add(levels[period], sample)
            self.spent += 1


def _response(samples: Sequence[Sample]) -> Response:
    return Response(np.array([s.levels for s in samples]), np.array([s.slopes for s in samples]))
