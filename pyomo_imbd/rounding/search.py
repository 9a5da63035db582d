"""Local search over settings, many moves to a solve.

The moves of a batch do not affect each other. They are first probed together, by a pull that a
bad move can resist; the slopes along the way then tell what each one gains.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding.moves import Move, applied, moves_led_by, promise
from pyomo_imbd.rounding.trials import Trial, Trials
from pyomo_imbd.subproblems.holding import marginals

# A batch grows while most of its moves are taken.
_FIRST_BATCH, _LARGEST_BATCH = 24, 400
# A probe's grip, in multiples of the slope that it sets out to follow.
_PROBE_GRIP = 25.0
_PROBE_STOPS = (0.6, 1.0)
# A batch takes as many iterations as this many single moves.
_BATCH_COST = 4
# The pull on a leader's followers, as a share of the gap that is left.
_FOLLOWER_GRIP = 0.03


class Search:
    """Improves `at`. Moves that promise less than `least_gain` are not tried."""

    def __init__(self, trials: Trials, start: Trial, least_gain: float) -> None:
        self.at, self._trials, self._least_gain = start, trials, least_gain
        self._tried: dict[int, set[object]] = {}
        self._spent = np.zeros(len(start.settings), bool)
        self._doubtful: list[tuple[float, Move]] = []
        self._batch_gain, self._size = np.inf, _FIRST_BATCH

    def step(self) -> bool:
        """Try one batch of moves. False when there is none left."""
        self._doubtful.sort(key=lambda entry: entry[0])
        hope = self._doubtful[-1][0] if self._doubtful else 0.0
        slopes, before = marginals(self._trials.session, self.at.point), self.at.merit
        if _BATCH_COST * hope <= self._batch_gain and (batch := self._batch(slopes)):
            self._probe(batch, slopes)
            self._batch_gain = before - self.at.merit
        elif hope > self._least_gain:
            self._confirm([self._doubtful.pop()], self.at)
        elif self._batch_gain < np.inf:
            self._batch_gain = np.inf
            return self.step()
        else:
            return False
        return True

    def _batch(self, slopes: Floats) -> list[Move]:
        trials, at, columns = self._trials, self.at, self._trials.choices.columns
        gains = np.where(self._spent, 0.0, promise(trials, at, slopes))
        enough = max(self._least_gain, gains.max() / (1e3 if at.is_firm else 30))
        leaders = [k for k in np.argsort(-gains, kind="stable").tolist() if gains[k] > enough]
        if not leaders:
            return []
        gap = abs(at.merit - trials.relaxation.centred_cost) if at.is_firm else gains.max()
        sensitivities = trials.sensitivities(at, _FOLLOWER_GRIP * gap)
        follow = cache(lambda k: sensitivities.of(int(columns[k]))[columns])
        batch: list[Move] = []
        taken, near = np.zeros((2, len(gains)), bool)
        for leader in leaders:
            if near[leader]:
                continue
            tried = self._tried.setdefault(leader, set())
            moves = moves_led_by(trials, at, slopes, leader, follow)
            move = next((move for move in moves if move.key not in tried), None)
            if move is None:
                self._spent[leader] = True
            elif not (taken[move.near].any() or near[move.members].any()):
                for member in move.members.tolist():
                    self._tried.setdefault(member, set()).add(move.key)
                self._spent[leader] = len(move.members) == 1
                batch.append(move)
                taken[move.members], near = True, near | move.near
                if len(batch) == self._size:
                    break
        return batch

    def _probe(self, batch: list[Move], slopes: Floats) -> None:
        trials, at = self._trials, self.at
        settings, grips = applied(at.settings, batch), np.full(len(slopes), at.grip)
        for move in batch:
            steepest = abs(slopes * trials.choices.step)[move.members].max()
            grips[move.members] = min(_PROBE_GRIP * steepest, at.grip)
        probe, change = at, settings - at.settings
        stops = [(0 * slopes, slopes * change)]
        for share in _PROBE_STOPS:
            reached = trials.run(at.settings + share * change, grips, probe.point)
            if reached is None:
                self._doubtful += [(-(slopes * change)[m.members].sum() / 4, m) for m in batch[:3]]
                return
            probe, progress = reached, (trials.values(reached.point) - at.settings) / change
            stops.append((progress, marginals(trials.session, probe.point) * change))
        good = []
        for move in batch:
            likely, at_best = _gain(move, stops)
            if likely > 0:
                good.append((likely, move))
            elif likely + at_best > 0:
                self._doubtful.append(((likely + at_best) / 2, move))
        if 3 * len(good) > 2 * self._size:
            self._size = min(2 * self._size, _LARGEST_BATCH)
        self._confirm(sorted(good, key=lambda entry: -entry[0]), probe)

    def _confirm(self, hopes: list[tuple[float, Move]], near: Trial) -> None:
        """Take the moves if they gain; if not, the better half of them."""
        trials = self._trials
        while hopes:
            moves = [move for _, move in hopes]
            settings = applied(self.at.settings, moves)
            permitted = trials.session.within_budget(settings)
            trial = trials.run(settings, self.at.grip, near.point) if permitted else None
            if trial is not None and trial.merit < self.at.merit:
                self._accept(trial, moves)
                return
            half = len(hopes) // 2
            self._doubtful += hopes[half:] if half else []
            hopes, near = hopes[:half], self.at

    def _accept(self, trial: Trial, moves: list[Move]) -> None:
        self.at = trial
        near = np.any([move.near for move in moves], axis=0)
        self._spent &= ~near
        for k in np.flatnonzero(near).tolist():
            self._tried.pop(k, None)
        self._doubtful = [entry for entry in self._doubtful if not near[entry[1].members].any()]


def _gain(move: Move, stops: list[tuple[Floats, Floats]]) -> tuple[float, float]:
    """A move's likely gain, and the most it can be, from its progress and slope at each stop."""
    way = [float(progress[move.members].min()) for progress, _ in stops]
    slopes = [float(slope[move.members].sum()) for _, slope in stops]
    if way[-1] < 1:
        steepening = (slopes[-1] - slopes[-2]) / max(way[-1] - way[-2], 1e-3)
        way, slopes = [*way, 1.0], [*slopes, slopes[-1] + steepening * (1 - way[-1])]
    widths = np.diff(way)
    at_best, at_worst = -widths @ slopes[:-1], -widths @ slopes[1:]
    return float(at_best + at_worst) / 2, float(at_best)
