"""Local search over settings, many moves to a solve.

The moves of a batch do not affect each other. They are first probed together, by a pull that a
bad move can resist; the slopes before and after then tell what each one gains.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from pyomo_imbd.homotopy.holding import marginals
from pyomo_imbd.homotopy.rounding.moves import Move, applied, moves_led_by, promise
from pyomo_imbd.homotopy.rounding.trials import Trial, Trials
from pyomo_imbd.nlp.arrays import Floats

_BATCH = 24
# A probe's grip, in multiples of the slope that it sets out to follow.
_PROBE_GRIP = 15.0
# The pull on a leader's followers, as a share of the gap that is left.
_FOLLOWER_GRIP = 0.03


class Search:
    """Improves `at`. Moves that promise less than `least_gain` are not tried."""

    def __init__(self, trials: Trials, start: Trial, least_gain: float) -> None:
        self.at, self._trials, self._least_gain = start, trials, least_gain
        self._tried: dict[int, set[object]] = {}
        self._spent = np.zeros(len(start.settings), bool)
        self._doubtful: list[Move] = []

    def step(self) -> bool:
        """Try one batch of moves. False when there is none left."""
        slopes = marginals(self._trials.session, self.at.point)
        if batch := self._batch(slopes):
            self._probe(batch, slopes)
        elif self._doubtful:
            self._confirm([self._doubtful.pop(0)], self.at)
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
        follow = cache(lambda k: sensitivities.of(columns[k])[columns])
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
                if len(batch) == _BATCH:
                    break
        return batch

    def _probe(self, batch: list[Move], slopes: Floats) -> None:
        trials, at = self._trials, self.at
        settings, grips = applied(at.settings, batch), np.full(len(slopes), at.grip)
        for move in batch:
            steepest = abs(slopes * trials.choices.step)[move.members].max()
            grips[move.members] = min(_PROBE_GRIP * steepest, at.grip)
        probe = trials.run(settings, grips, at.point)
        if probe is None:
            self._doubtful += batch[:2]
            return
        change, after = settings - at.settings, marginals(trials.session, probe.point)
        good = []
        for move in batch:
            gain, loss = (side[move.members] @ change[move.members] for side in (-slopes, after))
            if loss < gain:
                good.append((loss / abs(gain), move))
            elif loss < 3 * gain:  # the slope may have turned only at the very end
                self._doubtful.append(move)
        self._confirm([move for _, move in sorted(good, key=lambda pair: pair[0])], probe)

    def _confirm(self, moves: list[Move], near: Trial) -> None:
        """Take the moves if they gain; if not, the safer half of them."""
        session = self._trials.session
        while moves:
            settings = applied(self.at.settings, moves)
            trial = (
                self._trials.run(settings, self.at.grip, near.point)
                if session.permits(settings)
                else None
            )
            if trial is not None and trial.merit < self.at.merit:
                self._accept(trial, moves)
                return
            half = len(moves) // 2
            self._doubtful += moves[half:] if half else []
            moves, near = moves[:half], self.at

    def _accept(self, trial: Trial, moves: list[Move]) -> None:
        self.at = trial
        near = np.any([move.near for move in moves], axis=0)
        self._spent &= ~near
        for k in np.flatnonzero(near).tolist():
            self._tried.pop(k, None)
        self._doubtful = [move for move in self._doubtful if not near[move.members].any()]
