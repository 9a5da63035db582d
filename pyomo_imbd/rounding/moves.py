"""Which settings to change next, alone or in groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.rounding.trials import Trial, Trials

# In steps for each step of the leader: a device that follows this far moves with it, and one
# that follows only the smaller distance still cannot be judged in the same solve.
_FOLLOWS, _FEELS = 0.45, 0.12
# A move that the relaxed optimum does not ask for still counts for this share of a step.
_LEAST_WISH = 0.2


class Move(NamedTuple):
    """New `settings` for the `members`, of which the first leads. `near` marks all it affects."""

    members: Indices
    settings: Floats
    near: Mask

    @property
    def key(self) -> tuple[tuple[int, float], ...]:
        return tuple(sorted(zip(self.members.tolist(), self.settings.tolist(), strict=True)))


def applied(settings: Floats, moves: list[Move]) -> Floats:
    settings = settings.copy()
    for move in moves:
        settings[move.members] = move.settings
    return settings


def promise(trials: Trials, at: Trial, slopes: Floats) -> Floats:
    """A guess at what one step downhill would gain for each choice."""
    choices, relaxed = trials.choices, trials.values(trials.relaxation.centred)
    has_room = np.where(slopes < 0, at.settings < choices.upper, at.settings > choices.lower)
    wish = ((at.settings - relaxed) * np.sign(slopes) / choices.step).clip(_LEAST_WISH, 1)
    gain = abs(slopes) * choices.step * (wish**2 if at.is_firm else 1)
    return np.where(trials.tier & has_room, gain, 0.0)


def moves_led_by(
    trials: Trials, at: Trial, slopes: Floats, leader: int, follow: Callable[[int], Floats]
) -> Iterator[Move]:
    """One step downhill: with the devices that parallel units and loops tie to it, then alone."""
    choices = trials.choices
    steps = -np.sign(slopes[leader]) * follow(leader) * choices.step[leader] / choices.step
    near = trials.tier & (abs(steps) > _FEELS)
    followers = np.flatnonzero(near & (abs(steps) > _FOLLOWS)).tolist()
    group = [leader, *(k for k in followers if k != leader)]
    for members in (group, [leader]) if len(group) > 1 else (group,):
        settings = np.array([choices.items[k].stepped(at.settings[k], steps[k]) for k in members])
        moving = settings != at.settings[members]
        if moving[0]:
            yield Move(np.array(members)[moving], settings[moving], near)
