"""What the solves so far say of one period's cost at other settings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.studies.schedule.period import Period, Sample

# The cost is nearly convex in the settings. A tangent plane is lowered by this share of each of
# its terms for the rest: more at a limit, where it is steep and a mistake would hide a schedule.
_DOUBT, _DOUBT_AT_A_LIMIT = 0.05, 0.2
# What settings that are not feasible are charged, in multiples of the period's cost, and again for
# each step squared to feasible ones.
_PENALTY = 10.0


class Estimates:
    """A period's samples. Each settles the cost at its own levels, and bounds it at others."""

    def __init__(self, period: Period) -> None:
        self.period = period
        self._known: dict[bytes, Sample] = {}
        self._planes: list[Sample] = []
        self._doubts: list[float] = []

    def knows(self, levels: Floats) -> bool:
        return levels.tobytes() in self._known

    def at(self, levels: Floats) -> Sample:
        """Solved if need be. The cost includes the penalty, where that is due."""
        if not self.knows(levels):
            self._known[levels.tobytes()] = self._solved(levels)
        return self._known[levels.tobytes()]

    def add_plane(self, sample: Sample, doubt: float = _DOUBT) -> None:
        self._planes.append(sample)
        self._doubts.append(doubt)

    def table(self, levels: Floats, devices: Sequence[int], ladders: Sequence[Floats]) -> Floats:
        """The least that it can cost, with an axis for each of these devices' own levels.

        max over the planes of  cost + sum(term - doubt |term|),   term = slope * change
        """
        places, slopes = (
            np.array([getattr(plane, name) for plane in self._planes])
            for name in ("levels", "slopes")
        )
        doubts = np.array(self._doubts)[:, None]

        def lowered(terms: Floats) -> Floats:
            return terms - doubts * abs(terms)

        others = np.ones(len(levels), bool)
        others[list(devices)] = False
        bounds = lowered((slopes * (levels - places))[:, others]).sum(axis=1)
        bounds += [plane.cost - plane.barrier_gap for plane in self._planes]
        for axis, (device, ladder) in enumerate(zip(devices, ladders, strict=True)):
            terms = lowered(slopes[:, [device]] * (ladder - places[:, [device]]))
            bounds = bounds[..., None] + terms.reshape(len(terms), *[1] * axis, -1)
        table = np.array(bounds.max(axis=0))
        for sample in self._known.values():
            if (sample.levels == levels)[others].all():
                rungs = map(np.searchsorted, ladders, sample.levels[list(devices)])
                table[tuple(rungs)] = sample.cost
        return table

    def _solved(self, levels: Floats) -> Sample:
        sample, penalty = self.period.held(levels), _PENALTY * self.period.size
        if sample is None:
            return Sample(levels, self._planes[0].cost + 2 * penalty, 0 * levels)
        if sample.solved is not None:
            self.add_plane(sample)
            return sample
        self.add_plane(sample, _DOUBT_AT_A_LIMIT)
        distance = float(((sample.levels - levels) ** 2).sum())
        return Sample(levels, sample.cost + penalty * (1 + distance), sample.slopes)
