"""The AC analysis of one point: its verdict, and the limits that most need watching."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network import Network, State
from pyomo_imbd.network.outages import Analysis, Contingency, Limit, Outage
from pyomo_imbd.network.outages.factors import Linear, Lineariser
from pyomo_imbd.network.outages.partial import largest_part
from pyomo_imbd.network.outages.reserves import mendable_reserves, reserve_excess
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.violations import VOLTAGE_UNIT
from pyomo_imbd.results.outages import OutageResult
from pyomo_imbd.studies.screening import rows_of
from pyomo_imbd.studies.security import tuning

_KINDS = "low voltage", "high voltage", "thermal"


class Watch(NamedTuple):
    """One limit after the outage at this place in the list."""

    outage: int
    limit: Limit


def weight(limit: Limit) -> float:
    """Puts voltages and flows on one scale."""
    return 1 / VOLTAGE_UNIT if limit.kind.endswith("voltage") else 1.0


class Survey:
    """`rows` has those outages that were analysed, by their place in the list.

    An outage's `severity` is the sum of its weighted excesses. `check` may raise between two.
    """

    def __init__(
        self,
        network: Network,
        state: State,
        contingencies: Sequence[Contingency],
        check: Callable[[], None],
    ) -> None:
        self._analysis = analysis = Analysis(network, state)
        self._contingencies, self._check = contingencies, check
        self.lineariser = Lineariser(analysis)
        # Arrays over the limits hold the low voltages, the high ones, and then the ratings.
        buses, rating = len(network.buses), np.nan_to_num(analysis.limits.rating, posinf=1.0)
        self._firsts = np.array([0, buses, 2 * buses])
        self._weights = np.r_[np.full(2 * buses, 1 / VOLTAGE_UNIT), np.ones(len(rating))]
        self._margins = np.r_[np.full(2 * buses, tuning.NEAR_VOLTAGE), tuning.NEAR_RATING * rating]
        # For each limit, its largest excess in margins, and after which outage.
        self._worst = np.full(len(self._margins), -1.0)
        self._culprit = np.full(len(self._margins), -1)
        self._intact = _normal_excesses(analysis)
        self._broken: list[tuple[float, Watch]] = []
        self._kept: dict[int, Outage] = {}
        self.severity = np.zeros(len(contingencies))
        self.rows: dict[int, OutageResult] = {}

    def analyse(self, places: Iterable[int]) -> None:
        wanted = sorted(set(places) - self.rows.keys())
        self.rows |= zip(wanted, rows_of(self._analysis, map(self._after, wanted)), strict=True)

    def pressing(self) -> list[Watch]:
        """Each near limit after its worst outage, and each outage's worst limits; worst first."""
        near, found = np.flatnonzero(self._culprit >= 0), []
        alike: Counter[tuple[int, str]] = Counter()
        for i in near[np.argsort(-self._worst[near])].tolist():
            watch = Watch(int(self._culprit[i]), self._limit(i))
            alike[watch.outage, watch.limit.kind] += 1
            if alike[watch.outage, watch.limit.kind] <= tuning.NEAR_PER_OUTAGE:
                found.append((self._worst[i], watch))
        rivals: Counter[Limit] = Counter()
        for nearness, watch in sorted(self._broken, reverse=True):
            rivals[watch.limit] += 1
            if rivals[watch.limit] <= tuning.OUTAGES_PER_LIMIT:
                found.append((nearness, watch))
        return list(dict.fromkeys(watch for _, watch in sorted(found, reverse=True)))

    def linearised(self, watches: Collection[Watch]) -> Iterator[tuple[Watch, Linear]]:
        """These, and what stands in the way of each outage that has no power flow."""
        limits = defaultdict(list)
        for place, limit in sorted(watches):
            limits[place].append(limit)
        unsolved = [k for k, row in self.rows.items() if row.status == "unsolved"]
        terms = max(tuning.TERMS // max(len(watches), 1), tuning.FEWEST_TERMS)
        terms = min(terms, tuning.MOST_TERMS)
        for k in sorted({*limits, *unsolved}):
            self._check()
            outage = self._kept.get(k) or self._analysis.after(self._contingencies[k])
            wanted, rest = [limit for limit in limits[k] if limit.kind in _KINDS], None
            if outage.ending.converged:
                for limit in sorted({*limits[k], *mendable_reserves(outage)} - {*wanted}):
                    yield Watch(k, limit), reserve_excess(self.lineariser, outage, limit)
            if outage.message:
                if outage.ending.converged or not (part := largest_part(self._analysis, outage)):
                    continue
                outage, rest = part.outage, part.rest
                worst = [limit for limit, _ in outage.broken()[: tuning.BROKEN_PER_OUTAGE]]
                wanted = list(dict.fromkeys([Limit("low voltage", part.weakest), *worst, *wanted]))
            wanted = [each for each in wanted if np.isfinite(outage.excess[each.kind][each.place])]
            with suppress(RuntimeError):
                excesses = self.lineariser.excesses(outage, wanted, terms, rest)
                yield from zip((Watch(k, limit) for limit in wanted), excesses, strict=True)

    def _after(self, k: int) -> Outage:
        self._check()
        outage = self._analysis.after(self._contingencies[k])
        is_wanted = self._note(k, outage)
        if is_wanted and len(self._kept) * len(self._margins) < tuning.KEPT_LIMITS:
            self._kept[k] = outage
        return outage

    def _note(self, k: int, outage: Outage) -> bool:
        """Whether the outage may need cuts."""
        if outage.message:
            self.severity[k] = tuning.UNSOLVED
            return True
        excess = np.concatenate([outage.excess[kind] for kind in _KINDS])
        beyond = self._weights * (excess - tuning.NEGLIGIBLE).clip(0)
        self.severity[k] = beyond.sum()
        # A limit that the outage brings no nearer is kept by the intact grid's own.
        is_nearer = (excess > self._intact + tuning.NEGLIGIBLE / 10) | (beyond > 0)
        nearness = np.where(is_nearer, excess / self._margins, -np.inf)
        worse = nearness > self._worst
        self._worst[worse], self._culprit[worse] = nearness[worse], k
        broken = np.flatnonzero(beyond)
        broken = broken[np.argsort(-beyond[broken])[: tuning.BROKEN_PER_OUTAGE]]
        self._broken += [(nearness[i], Watch(k, self._limit(i))) for i in broken.tolist()]
        return bool(len(broken) or worse.any())

    def _limit(self, index: int) -> Limit:
        kind = int(np.searchsorted(self._firsts, index, "right")) - 1
        return Limit(_KINDS[kind], int(index - self._firsts[kind]))


def _normal_excesses(analysis: Analysis) -> Floats:
    """Of the intact grid, over its normal limits."""
    column, intact = analysis.network.column, analysis.after(Contingency("", ()))
    normal = analysis.limits._replace(
        vmin=column("buses", "vmin"),
        vmax=column("buses", "vmax"),
        rating=column("branches", "rating"),
    )
    if intact.message:
        return np.full(2 * len(normal.vmin) + len(normal.rating), -np.inf)
    excess = replace(intact, limits=normal).excess
    return np.concatenate([excess[kind] for kind in _KINDS])
