"""Local search over settings, many moves to a solve.

The moves of a batch do not affect each other. They are first probed together, by a proximal term
that a bad move can resist; the slopes along the way then tell what each one gains. The good ones
are confirmed together, and the doubtful ones later, one at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.trials import Trial, Trials
from pyomo_imbd.subproblems.choices import Choices, is_set


class Move(NamedTuple):
    """New `settings` for the `members`, of which the first leads. Others may be `affected`."""

    members: Indices
    settings: Floats
    affected: Mask

    @property
    def key(self) -> tuple[tuple[int, float], ...]:
        return tuple(sorted(zip(self.members.tolist(), self.settings.tolist(), strict=True)))


def applied(settings: Floats, moves: list[Move]) -> Floats:
    settings = settings.copy()
    for move in moves:
        settings[move.members] = move.settings
    return settings


def predicted_gains(choices: Choices, relaxed: Floats, at: Trial, slopes: Floats) -> Floats:
    """A guess at what one step downhill would gain for each choice:  |slope| step lead**2

    The lead is how many steps, up to one, the relaxed value lies in that direction.
    """
    has_room = np.where(slopes < 0, at.settings < choices.upper, at.settings > choices.lower)
    lead = ((at.settings - relaxed) * np.sign(slopes) / choices.step).clip(tuning.LEAST_LEAD, 1)
    gain = abs(slopes) * choices.step * (lead**2 if at.is_fixed else 1)
    return np.where(has_room, gain, 0.0)


def moves_led_by(
    choices: Choices, settings: Floats, leader: int, slope: float, following: Floats
) -> Iterator[Move]:
    """One step downhill: with the devices that parallel units and loops tie to it, then alone.

    `following` is each choice's change for a unit change of the leader.
    """
    steps = -np.sign(slope) * following * choices.step[leader] / choices.step
    affected = is_set(settings) & (abs(steps) > tuning.FEELS)
    followers = np.flatnonzero(affected & (abs(steps) > tuning.FOLLOWS)).tolist()
    group = [leader, *(k for k in followers if k != leader)]
    for members in (group, [leader]) if len(group) > 1 else (group,):
        stepped = np.array([choices.items[k].stepped(settings[k], steps[k]) for k in members])
        moving = stepped != settings[members]
        if moving[0]:
            yield Move(np.array(members)[moving], stepped[moving], affected)


class _Candidate(NamedTuple):
    gain: float
    move: Move


class _Sample(NamedTuple):
    """On a probe's way: each choice's share of its move, and the cost's slope in that share."""

    progress: Floats
    slope: Floats


class LocalSearch:
    """Improves `at`. Moves that promise less than `least_gain` are not tried."""

    def __init__(
        self, evaluator: Evaluator, trials: Trials, start: Trial, least_gain: float
    ) -> None:
        relaxation = evaluator.relaxation
        self.at, self._trials, self._least_gain = start, trials, least_gain
        self._relaxation, self._choices = relaxation, relaxation.choices
        self._within_budget = evaluator.within_budget
        self._tried: dict[int, set[object]] = {}
        self._exhausted = np.zeros(len(start.settings), bool)
        self._doubtful: list[_Candidate] = []
        self._merits: list[float] = []  # before each batch of this round, from its first full one
        self._slopes = relaxation.marginals(start.point)
        self._batch_gain, self._batch_size = np.inf, tuning.FIRST_BATCH

    def step(self) -> bool:
        """Try one batch of moves, or one doubtful move. False when there is none left."""
        self._doubtful.sort(key=lambda each: each.gain)
        best = self._doubtful[-1].gain if self._doubtful else 0.0
        before = self.at.merit
        if tuning.BATCH_COST * best <= self._batch_gain and (batch := self._next_batch()):
            self._probe(batch)
            self._batch_gain = before - self.at.merit
        elif best > self._least_gain:
            self._confirm([self._doubtful.pop()])
        elif self._batch_gain < np.inf:
            self._batch_gain = np.inf
            return self.step()
        else:
            return False
        return True

    def _next_batch(self) -> list[Move]:
        """Once new moves gain little, old ones promise more, if much has changed since."""
        if self._merits:
            much, merit = tuning.MUCH_GAIN * self._least_gain, self.at.merit
            if self._merits[-1] - merit < much < self._merits[0] - merit:
                self._tried, self._exhausted[:], self._merits = {}, False, []
        batch = self._batch()
        if self._merits or len(batch) >= tuning.FIRST_BATCH:
            self._merits.append(self.at.merit)
        return batch

    def _batch(self) -> list[Move]:
        """The most promising moves that are new, and leave each other alone."""
        at, choices, slopes = self.at, self._choices, self._slopes
        relaxed = self._trials.relaxed
        gains = predicted_gains(choices, choices.at(relaxed.point), at, slopes)
        gains[self._exhausted] = 0.0
        enough = max(self._least_gain, gains.max() / (1e3 if at.is_fixed else 30))
        leaders = [k for k in np.argsort(-gains, kind="stable").tolist() if gains[k] > enough]
        if not leaders:
            return []
        gap = abs(at.merit - relaxed.cost) if at.is_fixed else gains.max()
        sensitivities = self._trials.sensitivities(
            at.settings, at.point, tuning.FOLLOWER_WEIGHT * gap
        )
        following = cache(lambda k: sensitivities.of(int(choices.columns[k]))[choices.columns])
        batch: list[Move] = []
        taken, affected = np.zeros((2, len(gains)), bool)
        for leader in leaders:
            if affected[leader]:
                continue
            tried = self._tried.setdefault(leader, set())
            moves = moves_led_by(choices, at.settings, leader, slopes[leader], following(leader))
            move = next((move for move in moves if move.key not in tried), None)
            if move is None:
                self._exhausted[leader] = True
            elif not (taken[move.affected].any() or affected[move.members].any()):
                for member in move.members.tolist():
                    self._tried.setdefault(member, set()).add(move.key)
                self._exhausted[leader] = len(move.members) == 1
                batch.append(move)
                taken[move.members], affected = True, affected | move.affected
                if len(batch) == self._batch_size:
                    break
        return batch

    def _probe(self, batch: list[Move]) -> None:
        at, choices, slopes = self.at, self._choices, self._slopes
        weights = np.full(len(slopes), at.proximal_weight)
        for move in batch:
            steepest = abs(slopes * choices.step)[move.members].max()
            weights[move.members] = min(tuning.PROBE_WEIGHT * steepest, at.proximal_weight)
        probe, change = at, applied(at.settings, batch) - at.settings
        samples = [_Sample(0 * slopes, slopes * change)]
        for share in tuning.PROBE_STOPS:
            reached = self._trials.run(at.settings + share * change, weights, probe.point)
            if reached is None:
                self._doubtful += [
                    _Candidate(-samples[0].slope[m.members].sum() / 4, m) for m in batch[:3]
                ]
                return
            probe, progress = reached, (choices.at(reached.point) - at.settings) / change
            samples.append(_Sample(progress, self._relaxation.marginals(probe.point) * change))
        # One loss would spoil the solve for all, so only moves that gain at worst go together.
        sure: list[_Candidate] = []
        good = 0
        for move in batch:
            at_worst, at_best = _gain(move, samples)
            if (likely := (at_worst + at_best) / 2) > 0:
                good += 1
                (sure if at_worst >= 0 else self._doubtful).append(_Candidate(likely, move))
            elif likely + at_best > 0:
                self._doubtful.append(_Candidate((likely + at_best) / 2, move))
        if 3 * good > 2 * self._batch_size:
            self._batch_size = min(2 * self._batch_size, tuning.LARGEST_BATCH)
        self._confirm(sorted(sure, key=lambda each: -each.gain))

    def _confirm(self, candidates: list[_Candidate]) -> None:
        """Take the moves if they gain; if not, the better half of them."""
        at = self.at
        while candidates:
            moves = [each.move for each in candidates]
            settings = applied(at.settings, moves)
            if self._within_budget(settings):
                trial = self._trials.run(settings, at.proximal_weight, at.point, at.merit)
                if trial is not None and trial.merit < at.merit:
                    self._accept(trial, moves)
                    return
            half = len(candidates) // 2
            self._doubtful += candidates[half:] if half else []
            candidates = candidates[:half]

    def _accept(self, trial: Trial, moves: list[Move]) -> None:
        """What was learnt about the affected choices no longer holds."""
        self.at, self._slopes = trial, self._relaxation.marginals(trial.point)
        affected = np.any([move.affected for move in moves], axis=0)
        self._exhausted &= ~affected
        for k in np.flatnonzero(affected).tolist():
            self._tried.pop(k, None)
        self._doubtful = [each for each in self._doubtful if not affected[each.move.members].any()]


def _gain(move: Move, samples: list[_Sample]) -> tuple[float, float]:
    """-integral(slope d progress): at least and at most, if the cost is convex."""
    way = [float(sample.progress[move.members].min()) for sample in samples]
    slopes = [float(sample.slope[move.members].sum()) for sample in samples]
    if way[-1] < 1:
        steepening = (slopes[-1] - slopes[-2]) / max(way[-1] - way[-2], 1e-3)
        way, slopes = [*way, 1.0], [*slopes, slopes[-1] + steepening * (1 - way[-1])]
    widths = np.diff(way)
    return float(-widths @ slopes[1:]), float(-widths @ slopes[:-1])
