"""The devices of a schedule, with a gang as one, and what each may do."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network import Device, Network
from pyomo_imbd.options import Switching
from pyomo_imbd.rounding.paths.ladder import Ladder, mean_step

# A continuous device whose changes are counted is offered this many settings, and its own.
_SAMPLED_SETTINGS = 33


class Mover(NamedTuple):
    """Devices that share a position."""

    units: Sequence[Device]
    ladder: Ladder
    steps: float

    def scale(self, unit: Device) -> tuple[float, float]:
        """One unit's setting at level 0, and its change for each level."""
        values = unit.settings.values
        return values[0], (values[-1] - values[0]) / self.steps


def find_movers(network: Network, switching: Switching) -> list[Mover]:
    """A continuous device with no cap and no price is left to the dispatch."""
    ladder, found = cache(Ladder.of), []
    alone = ([device] for device in network.devices if not device.settings.gang)
    for units in (*alone, *network.gangs.values()):
        caps = tuple(cap_of(unit, switching) for unit in units)
        settings = units[0].settings
        max_step = inf if switching.max_step is None else switching.max_step
        is_counted = min(caps) < inf or switching.move_cost > 0 or max_step == 0
        if len(settings.values) < 2 or (settings.continuous and not is_counted):
            continue
        homes = [_share(unit, unit.home) for unit in units]
        shares = _share(units[0], np.array(settings.values))
        if settings.continuous:
            shares, max_step = np.linspace(0, 1, _SAMPLED_SETTINGS), max_step and inf
        if settings.continuous or abs(shares - homes[0]).min() > 1e-9:
            shares = np.unique(np.r_[shares, homes])  # a large bank offers only a sample
        starts = tuple(int(abs(shares - home).argmin()) for home in homes)
        by_steps = units[0].kind != "shunt" and not settings.continuous
        values = tuple(shares.round(13).tolist())
        rungs = ladder(values, starts, caps, by_steps, max_step)
        found.append(Mover(units, rungs, 1 / mean_step(values)))
    return found


def cap_of(device: Device, switching: Switching) -> float:
    caps = device.settings.max_operations, switching.max_operations
    return next((cap for cap in caps if cap is not None), inf)


def _share(device: Device, setting: Any) -> Any:
    values = device.settings.values
    return (setting - values[0]) / (values[-1] - values[0])
