"""The search for the cheapest paths, over periods that are independent once those are chosen."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.alternating import Response, alternated, nearest_paths
from pyomo_imbd.rounding.paths.programme import Ladders, is_affordable
from pyomo_imbd.rounding.paths.refining import Priced, refined
from pyomo_imbd.studies.schedule.estimates import Estimates
from pyomo_imbd.studies.schedule.period import Period, Sample
from pyomo_imbd.subproblems.stopping import Stopper

# Devices are searched together if they have at most this many combinations of settings.
_MOST_COMBINATIONS = 40_000
# Effort is counted in trials of each period, so that time and memory follow the periods. A model
# gets this number over its variables, but no more than the next, or than the last for a proof.
_EFFORT, _MOST_TRIALS, _PROOF_TRIALS = 60_000, 30, 150
# With at least this many trials, a schedule that moves only at the start is worth its own search.
_CHEAP_TRIALS = 10
# The proximal weight's growth in each round: where rounds are cheap, and where they are not.
_SLOW_GROWTH, _FAST_GROWTH = 4.0, 10.0
# A gain is not worth a trial under this share of the cost, nor under this share of all that
# moving can gain.
_LEAST_GAIN, _SHARE_OF_GAIN = 1e-7, 1e-3


class Search:
    """`best` are the best paths so far. They are `proved` if no others can cost much less."""

    def __init__(
        self,
        periods: Sequence[Period],
        relaxed: Sequence[Sample],
        ladders: Ladders,
        gap: float | None,
        stopper: Stopper,
    ) -> None:
        self.best: Priced | None = None
        self._periods, self._ladders, self._gap, self._stopper = periods, ladders, gap, stopper
        self._estimates = [Estimates(period) for period in periods]
        self._relaxed, self._sizes = _response(relaxed), np.array([p.size for p in periods])
        self._bound, self._dearest = sum(s.cost - s.barrier_gap for s in relaxed), -math.inf
        for estimates, sample in zip(self._estimates, relaxed, strict=True):
            estimates.add_plane(sample)
        variables = max(period.model.variables for period in periods)
        self._trials = min(_EFFORT / max(variables, 1), _MOST_TRIALS)
        self._spent, self._allowed = 0, 0.0

    def run(self) -> None:
        ladders, resting = self._ladders, self._ladders.at_rest(len(self._periods))
        is_cheap, everything = self._trials >= _CHEAP_TRIALS, range(len(ladders))
        if is_cheap or self._stopper.seconds is not None or not self._choices(everything) > 1:
            self._priced(resting)
        if self._choices(everything) <= _MOST_COMBINATIONS:
            self._allow(_PROOF_TRIALS)
            if len(ladders):
                weights = np.outer(self._sizes, np.ones(len(ladders)))
                self._priced(nearest_paths(ladders, self._relaxed.levels, weights))
            if not len(ladders) or self._together(everything):
                return
        if is_cheap:
            self._descend(ladders.constant(), _FAST_GROWTH, self._trials / 3)
        self._descend(ladders, _SLOW_GROWTH if is_cheap else _FAST_GROWTH, self._trials / 3)
        self._try_single_changes(resting)
        is_wanted = self._gap is not None or not self._best.is_feasible
        self._allow(max(self._trials / 3, _MOST_TRIALS if is_wanted else 0))
        for devices in self._blocks() if is_cheap or is_wanted else ():
            if not self._may_gain(math.inf):
                break
            self._together(devices)

    def samples(self) -> list[Sample]:
        """Of the best paths."""
        levels = self._ladders.levels(self._best.paths)
        return [each.at(row) for each, row in zip(self._estimates, levels, strict=True)]

    @property
    def _best(self) -> Priced:
        assert self.best is not None
        return self.best

    def _descend(self, ladders: Ladders, growth: float, trials: float) -> None:
        """From the relaxed settings to feasible paths, and on to better ones nearby."""
        for paths in alternated(ladders, self._pull, self._relaxed, self._sizes, growth):
            if (found := self._priced(paths)).is_feasible:
                break
        self._allow(trials)
        refined(ladders, self._priced, found, self._may_gain)

    def _together(self, devices: Sequence[int]) -> bool:
        """The best paths of a few devices, with the others' as they are. False if not proved.

        The best paths under the estimates are solved, until they hold no estimate.
        """
        rungs = [self._ladders.items[device].levels for device in devices]
        paths = self._best.paths
        rows = list(zip(self._estimates, self._ladders.levels(paths), strict=True))
        while True:
            costs = np.array([each.table(levels, devices, rungs) for each, levels in rows])
            if (found := self._ladders.cheapest_together(devices, costs)) is None:
                return False
            paths = paths.copy()
            paths[:, devices] = found
            bound = costs[(np.arange(len(costs)), *found.T)].sum() + self._ladders.toll(paths)
            spent = self._spent
            if not self._may_gain(self._best.cost - bound):
                return self._spent < self._allowed
            self._priced(paths)
            if self._spent == spent:
                return True

    def _try_single_changes(self, resting: Indices) -> None:
        """Hold the case's settings, or all but one of them, unless the estimates rule it out."""
        ladders, home = self._ladders, self._ladders.levels(resting)[0]
        least = sum(each.table(home, [], []) for each in self._estimates)
        if self._trials < _CHEAP_TRIALS:
            if least < self._best.cost:
                self._priced(resting)
            return
        for device, ladder in enumerate(ladders.items):
            while not self._stopper.ends_search():
                costs = sum(e.table(home, [device], [ladder.levels]) for e in self._estimates)
                costs = np.where(np.isinf(ladder.first), np.inf, costs)
                costs += ladders.price * ladder.first.clip(max=1e9)
                paths, spent = resting.copy(), self._spent
                paths[:, device] = costs.argmin()
                if costs.min() < self._best.cost:
                    self._priced(paths)
                if self._spent == spent:
                    break

    def _blocks(self) -> Iterator[list[int]]:
        """A few devices at a time, until a pass over all of them has solved nothing new."""
        items, random, spent = self._ladders.items, np.random.default_rng(0), -1
        while spent < self._spent:
            spent, block = self._spent, list[int]()
            steepness = abs(self._best.slopes).sum(axis=0) * random.uniform(0.1, 1, len(items))
            for device in np.argsort(-steepness, kind="stable").tolist():
                states = [items[k].uncapped for k in (*block, device)]
                if block and (len(block) == 3 or not is_affordable(states, len(self._periods))):
                    yield block
                    block = []
                block.append(device)
            yield block

    def _pull(self, centres: Floats, weights: Floats) -> Response:
        return _response([*map(Period.pulled, self._periods, centres, weights)])

    def _priced(self, paths: Indices) -> Priced:
        samples = []
        for estimates, levels in zip(self._estimates, self._ladders.levels(paths), strict=True):
            self._spent += not estimates.knows(levels)
            samples.append(estimates.at(levels))
        cost = sum(sample.cost for sample in samples) + self._ladders.toll(paths)
        is_feasible = all(sample.solved is not None for sample in samples)
        priced = Priced(paths, cost, _response(samples).slopes, is_feasible)
        if is_feasible and self._dearest == -math.inf:
            self._dearest = cost
        if self.best is None or priced.rank < self.best.rank:
            self.best = priced
        return priced

    def _allow(self, trials: float) -> None:
        self._allowed = self._spent + trials * len(self._periods)

    def _may_gain(self, gain: float) -> bool:
        """The gap is measured against what moving can gain over the first schedule that was found,
        unless the user has asked for a share of the cost.
        """
        if self._spent >= self._allowed:
            return False
        if not self._best.is_feasible:
            return gain > 0
        size = self._sizes.sum()
        if self._gap is not None and self._best.cost - self._bound <= self._gap * size:
            return False
        worth = _SHARE_OF_GAIN * (self._dearest - self._best.cost) if self._gap is None else 0.0
        return gain > max(worth, _LEAST_GAIN * size) and not self._stopper.ends_search()

    def _choices(self, devices: Sequence[int]) -> int:
        return math.prod(len(self._ladders.items[device].levels) for device in devices)


def _response(samples: Sequence[Sample]) -> Response:
    return Response(np.array([s.levels for s in samples]), np.array([s.slopes for s in samples]))
