"""What the solves so far say of one period's cost at other settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.sampler import Sample

# The cost is nearly convex in the settings. A tangent plane is lowered by this share of each of
# its terms for the rest: more at a limit, where it is steep and a mistake would hide a schedule.
_DOUBT, _DOUBT_AT_A_LIMIT = 0.05, 0.2


class Estimates:
    """A period's samples. Each settles the cost at its own levels, and bounds it at others."""

    def __init__(self, relaxed: Sample, size: float) -> None:
        self._size, self._planes, self._doubts = size, [relaxed], [_DOUBT]
        self._known: dict[bytes, Sample] = {}

    def knows(self, levels: Floats) -> bool:
        return levels.tobytes() in self._known

    def at(self, levels: Floats) -> Sample:
        """The cost includes a penalty, where the levels are not feasible."""
        return self._known[levels.tobytes()]

    def add(self, levels: Floats, sample: Sample | None) -> None:
        """What came of holding these levels."""
        if sample is not None:
            self._planes.append(sample)
            self._doubts.append(_DOUBT if sample.solved else _DOUBT_AT_A_LIMIT)
        if sample is None or sample.solved is None:
            sample = (sample or self._planes[0]).standing_in_for(levels, self._size)
        self._known[levels.tobytes()] = sample

    def table(self, levels: Floats, devices: Sequence[int], ladders: Sequence[Floats]) -> Floats:
        """The least that it can cost, with an axis for each of these devices' own levels.

        max over the planes of  cost + sum(term - doubt |term|),   term = slope * change
        """
        others = np.ones(len(levels), bool)
        others[list(devices)] = False
        bounds = self._floors + self._terms(others, levels[others, None]).sum(axis=(1, 2))
        for axis, (device, ladder) in enumerate(zip(devices, ladders, strict=True)):
            terms = self._terms([device], ladder)
            bounds = bounds[..., None] + terms.reshape(len(terms), *[1] * axis, -1)
        table = np.array(bounds.max(axis=0))
        for sample in self._known.values():
            if (sample.levels == levels)[others].all():
                rungs = map(np.searchsorted, ladders, sample.levels[list(devices)])
                table[tuple(rungs)] = sample.cost
        return table

    def single_changes(self, levels: Floats, devices: Indices, changed: Floats) -> Floats:
        """The least that it can cost with any one of these devices at its `changed` level."""
        terms = self._terms(slice(None), levels[:, None])[..., 0]
        rest = (self._floors + terms.sum(axis=1))[:, None] - terms[:, devices]
        return (rest + self._terms(devices, changed[:, None])[..., 0]).max(axis=0)

    @property
    def _floors(self) -> Floats:
        """Held settings all carry the same small barrier, so among them it decides nothing."""
        return np.array([p.cost - (0.0 if p.solved else p.barrier_gap) for p in self._planes])

    def _terms(self, devices: Any, levels: Floats) -> Floats:
        """Planes by devices by levels."""
        places = np.array([plane.levels[devices] for plane in self._planes])[..., None]
        slopes = np.array([plane.slopes[devices] for plane in self._planes])[..., None]
        terms = slopes * (levels - places)
        return terms - np.array(self._doubts)[:, None, None] * abs(terms)
