"""The search for the cheapest paths, over periods that are independent once those are chosen."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_imbd.engine import Stopper
from pyomo_imbd.rounding.paths.alternating import alternated, nearest_paths
from pyomo_imbd.rounding.paths.programme import Ladders, is_affordable
from pyomo_imbd.rounding.paths.refining import Priced, refined
from pyomo_imbd.studies.schedule.single_changes import try_single_changes
from pyomo_imbd.studies.schedule.trials import Trials

# Devices are searched together if they have at most this many combinations of settings.
_MOST_COMBINATIONS = 40_000
# Effort is counted in rounds, of a solve for each period, so that time and memory follow the
# periods. A model gets this number over its variables, but no more than the next.
_EFFORT, _MOST_ROUNDS = 60_000, 30
# For the search of all combinations, and on a large model for the single changes.
_PROOF_ROUNDS, _SINGLE_CHANGE_ROUNDS = 150, 3
# With at least this many rounds, a schedule that moves only at the start is worth its own search.
_CHEAP_ROUNDS = 10
# The proximal weight's growth in each round: where rounds are cheap, and where they are not.
_SLOW_GROWTH, _FAST_GROWTH = 4.0, 10.0
# A gain is not worth a trial under this share of the cost, nor under this share of all that
# moving can gain.
_LEAST_GAIN, _SHARE_OF_GAIN = 1e-7, 1e-3


class Search:
    """It leaves its best paths in the `trials`."""

    def __init__(self, trials: Trials, gap: float | None, stopper: Stopper) -> None:
        self._trials, self._ladders, self._gap, self._stopper = trials, trials.ladders, gap, stopper
        self._sizes = np.array([period.size for period in trials.periods])
        variables = max(period.model.variables for period in trials.periods)
        self._rounds, self._allowed = min(_EFFORT / max(variables, 1), _MOST_ROUNDS), 0.0
        self._is_cheap = self._rounds >= _CHEAP_ROUNDS

    def run(self) -> None:
        trials, ladders = self._trials, self._ladders
        resting = ladders.at_rest(len(self._sizes))
        combinations = math.prod(len(ladder.levels) for ladder in ladders.items)
        is_hurried = self._stopper.seconds is not None
        if self._is_cheap or combinations == 1 or (is_hurried and trials.can_hold(resting[0])):
            trials.priced(resting)
        if combinations == 1:
            return
        is_proved = combinations <= _MOST_COMBINATIONS and self._prove()
        if not is_proved and self._is_cheap:
            self._descend(ladders.constant(), _FAST_GROWTH)
        if not is_proved:
            self._descend(ladders, _SLOW_GROWTH if self._is_cheap else _FAST_GROWTH)
        self._allow(_MOST_ROUNDS if self._is_cheap else _SINGLE_CHANGE_ROUNDS)
        try_single_changes(trials, self._has_effort_left)
        is_wanted = self._gap is not None or not self._best.is_feasible
        self._allow(_MOST_ROUNDS if is_wanted else self._rounds / 3)
        for devices in self._blocks() if not is_proved and (self._is_cheap or is_wanted) else ():
            if not self._may_gain(math.inf):
                break
            self._together(devices)

    @property
    def _best(self) -> Priced:
        assert self._trials.best is not None
        return self._trials.best

    def _prove(self) -> bool:
        """Search all combinations of settings. True if no other paths can cost much less."""
        trials, ladders = self._trials, self._ladders
        self._allow(_PROOF_ROUNDS)
        weights = np.outer(self._sizes, np.ones(len(ladders)))
        trials.priced(nearest_paths(ladders, trials.relaxed.levels, weights))
        return self._together(range(len(ladders)))

    def _descend(self, ladders: Ladders, growth: float) -> None:
        """From the relaxed settings to feasible paths, and on to better ones nearby."""
        trials = self._trials
        for paths in alternated(ladders, trials.pulled, trials.relaxed, self._sizes, growth):
            if (found := trials.priced(paths)).is_feasible:
                break
        # The first trial only shows the curvatures, so one alone is of no use.
        is_worth = self._rounds / 3 >= 2 or self._gap is not None or not found.is_feasible
        self._allow(max(self._rounds / 3, _CHEAP_ROUNDS / 3) if is_worth else 0)
        refined(ladders, trials.priced, found, self._may_gain)

    def _together(self, devices: Sequence[int]) -> bool:
        """The best paths of a few devices, with the others' as they are. False if not proved.

        The best paths under the estimates are solved, until they hold no estimate.
        """
        trials, ladders, paths = self._trials, self._ladders, self._best.paths
        rungs = [ladders.items[device].levels for device in devices]
        rows = list(zip(trials.estimates, ladders.levels(paths), strict=True))
        while True:
            costs = np.array([each.table(levels, devices, rungs) for each, levels in rows])
            if (found := ladders.cheapest_together(devices, costs)) is None:
                return False
            paths = paths.copy()
            paths[:, devices] = found
            bound = costs[(np.arange(len(costs)), *found.T)].sum() + ladders.toll(paths)
            spent = trials.spent
            if not self._may_gain(self._best.cost - bound):
                return spent < self._allowed
            trials.priced(paths)
            if trials.spent == spent:
                return True

    def _blocks(self) -> Iterator[list[int]]:
        """A few devices at a time, until a pass over all of them has solved nothing new."""
        items, random, spent = self._ladders.items, np.random.default_rng(0), -1
        while spent < self._trials.spent:
            spent, block = self._trials.spent, list[int]()
            steepness = abs(self._best.slopes).sum(axis=0) * random.uniform(0.1, 1, len(items))
            for device in np.argsort(-steepness, kind="stable").tolist():
                states = [items[k].uncapped for k in (*block, device)]
                if block and (len(block) == 3 or not is_affordable(states, len(self._sizes))):
                    yield block
                    block = []
                block.append(device)
            yield block

    def _allow(self, rounds: float) -> None:
        self._allowed = self._trials.spent + rounds * len(self._sizes)

    def _has_effort_left(self) -> bool:
        return self._trials.spent < self._allowed and not self._stopper.ends_search()

    def _may_gain(self, gain: float) -> bool:
        """The gap is measured against what moving can gain over the first schedule that was found,
        unless the user has asked for a share of the cost.
        """
        trials, cost, size = self._trials, self._best.cost, self._sizes.sum()
        if not self._best.is_feasible:
            return gain > 0 and trials.spent < self._allowed
        if self._gap is not None and cost - trials.bound <= self._gap * size:
            return False
        worth = _SHARE_OF_GAIN * (trials.first_cost - cost) if self._gap is None else 0.0
        return gain > max(worth, _LEAST_GAIN * size) and self._has_effort_left()
