"""A model's tracks as a table of periods by devices, which the search for paths works on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cache

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.rounding.paths.alternating import Response
from pyomo_imbd.rounding.paths.ladder import Ladder, mean_step
from pyomo_imbd.rounding.paths.programme import Costs, Ladders
from pyomo_imbd.rounding.paths.sampler import Axes, Sample
from pyomo_imbd.subproblems.incumbent import FIXED, Track

_SAME_LEVEL = 1e-6


class Calendar(Ladders):
    """Paths that also keep each period's bounds, and agree wherever periods share a choice.

    `choices` are those on any track, in the order of the `axes`. Shorter tracks are filled up with
    their last period.
    """

    def __init__(self, tracks: Sequence[Track], relaxation: Relaxation, price: float) -> None:
        gangs: dict[tuple[object, ...], list[Track]] = {}
        for track in tracks:
            places = (at.tobytes() for at in (track.cells, *track.positions))
            gangs.setdefault((track.limit.by_steps, len(track.values), *places), []).append(track)
        super().__init__(_ladders(gangs.values()), price)
        leaders = [units[0] for units in gangs.values()]
        self.lengths = np.array([len(track.cells) for track in leaders])
        self.periods = int(self.lengths.max())
        cells = np.full((self.periods, len(leaders)), FIXED)
        self._ends = np.stack([np.full(cells.shape, -np.inf), np.full(cells.shape, np.inf)])
        scales: dict[int, tuple[float, float]] = {}
        for device, track in enumerate(leaders):
            cells[: len(track.cells), device] = track.cells
            levels = (track.values - track.values[0]) / mean_step(track.values.tolist())
            for period, (cell, at) in enumerate(zip(track.cells, track.positions, strict=True)):
                ends = levels[at[[0, -1]]]
                if cell != FIXED:
                    origin, step = scales.setdefault(cell, _scale(relaxation, cell, ends))
                    ends = np.clip((_bounds(relaxation, cell) - origin) / step, *ends)
                self._ends[:, period, device] = ends
        self._is_free = cells != FIXED
        self.choices, self._first, self._axis, self._shares = np.unique(
            cells[self._is_free], return_index=True, return_inverse=True, return_counts=True
        )
        origins, steps = np.reshape([scales[cell] for cell in self.choices], (-1, 2)).T
        self.axes = Axes(relaxation.choices.columns[self.choices], origins, steps)

    def on_axes(self, table: Floats) -> Floats:
        """The mean over each choice's places."""
        return np.bincount(self._axis, table[self._is_free], len(self.choices)) / self._shares

    def response(self, sample: Sample) -> Response:
        levels, slopes = self._ends[0].copy(), np.zeros(self._is_free.shape)
        levels[self._is_free] = sample.levels[self._axis]
        slopes[self._is_free] = (sample.slopes / self._shares)[self._axis]
        return Response(self._filled(levels), slopes)

    def fits(self, paths: Indices) -> bool:
        """Where no paths keep the bounds and agree, the cheapest are some that do not."""
        levels, (low, high) = self.levels(paths), self._ends
        apart = abs(levels[self._is_free] - self.on_axes(levels)[self._axis]).max(initial=0)
        return max(apart, (low - levels).max(), (levels - high).max()) <= _SAME_LEVEL

    def constant(self) -> Calendar:
        other = copy(self)
        Ladders.__init__(other, super().constant().items, self.price)
        return other

    def at_rest(self, periods: int) -> Indices:
        return self.cheapest(periods, lambda some, levels: np.zeros((periods, len(some), 1)))

    def cheapest(self, periods: int, costs: Costs) -> Indices:
        """Where the places of one choice disagree, its first decides, and the rest is done anew."""
        low, high = self._ends.copy()

        def within_bounds(devices: Indices, levels: Floats) -> Floats:
            is_real = np.arange(periods)[:, None, None] < self.lengths[devices, None]
            beyond = np.maximum(low[:, devices, None] - levels, levels - high[:, devices, None])
            table = np.where(is_real, costs(devices, levels), 0.0)
            return np.where(beyond > _SAME_LEVEL, np.inf, table)

        is_pinned = np.zeros(len(self._axis), bool)
        while True:
            paths = self._filled(super().cheapest(periods, within_bounds))
            levels = self.levels(paths)[self._is_free]
            first = levels[self._first][self._axis]
            is_split = np.isin(self._axis, self._axis[abs(levels - first) > _SAME_LEVEL])
            if not (is_split & ~is_pinned).any():
                return paths
            is_pinned |= is_split
            for end in (low, high):
                end[self._is_free] = np.where(is_split, first, end[self._is_free])

    def _filled(self, table: np.ndarray) -> np.ndarray:
        rows = np.minimum(np.arange(self.periods)[:, None], self.lengths - 1)
        return np.take_along_axis(table, rows, 0)


def _ladders(gangs: Iterable[Sequence[Track]]) -> list[Ladder]:
    ladder = cache(Ladder.of)
    return [
        ladder(
            tuple(units[0].values.tolist()),
            tuple(unit.start for unit in units),
            tuple(unit.limit.most for unit in units),
            units[0].limit.by_steps,
            min(unit.limit.max_step for unit in units),
        )
        for units in gangs
    ]


def _scale(relaxation: Relaxation, cell: int, ends: Floats) -> tuple[float, float]:
    """A choice's setting at level 0 and its change for each level, from the levels of its ends."""
    values = relaxation.choices.items[cell].values
    step = (values[-1] - values[0]) / (ends[1] - ends[0]) if ends[1] > ends[0] else 1.0
    return values[0] - step * ends[0], step


def _bounds(relaxation: Relaxation, cell: int) -> Floats:
    column, data = relaxation.choices.columns[cell], relaxation.problem.data
    return np.array([data.lower[column], data.upper[column]])
