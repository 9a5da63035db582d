"""Which settings to change next, alone or in groups."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.trials import Trial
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


def promise(choices: Choices, relaxed: Floats, at: Trial, slopes: Floats) -> Floats:
    """A guess at what one step downhill would gain for each choice:  |slope| step wish**2

    The wish is how many steps, up to one, the relaxed value lies in that direction.
    """
    has_room = np.where(slopes < 0, at.settings < choices.upper, at.settings > choices.lower)
    wish = ((at.settings - relaxed) * np.sign(slopes) / choices.step).clip(tuning.LEAST_WISH, 1)
    gain = abs(slopes) * choices.step * (wish**2 if at.is_fixed else 1)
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
