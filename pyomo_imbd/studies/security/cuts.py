"""Cutting planes: the limits after outages that matter at a point, linearised there.

An excess is the amount by which a limit is broken, in per unit, and is negative where it is kept.
The constants were set on the bundled and public grids.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_imbd.network import Network, State
from pyomo_imbd.network.criteria import DEFAULT_CRITERIA, Criteria
from pyomo_imbd.network.detached import RulesOnly
from pyomo_imbd.network.grid import rules_of
from pyomo_imbd.network.outages import Analysis, Contingency, Limit, Outage
from pyomo_imbd.network.outages.analysis import largest_part
from pyomo_imbd.network.outages.factors import Linear, Lineariser, mendable_reserves, reserve_excess
from pyomo_imbd.network.outages.outage import KINDS, SIGNS, THERMAL
from pyomo_imbd.network.violations import VOLTAGE_UNIT
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Workers
from pyomo_imbd.results.outages import OutageResult
from pyomo_imbd.workers.executors import values_of
from pyomo_imbd.workers.screening import rows_of

NEAR_VOLTAGE, NEAR_RATING = 0.01, 0.1  # p.u., and share of the rating: what one step may cross
NEGLIGIBLE = 3e-4  # p.u.: an excess well within what counts as secure is ignored
NEAR_PER_OUTAGE, BROKEN_PER_OUTAGE = 6, 3  # limits with cuts: neighbouring ones improve together
OUTAGES_PER_LIMIT = 4  # and so do the outages that break one limit
MOST_CUTS = 400  # new ones in a round: with more, a solve takes longer than an analysis
TERMS, FEWEST_TERMS, MOST_TERMS = 15_000, 30, 200  # in all cuts, and in one: for the same reason
KEPT_LIMITS = 3_000_000  # in the power flows that are kept for their cuts: about 200 MB
UNSOLVED_SEVERITY = 10.0  # of an outage with no power flow

ACTIVE = 1e-3  # the least multiplier of an active cut: the final barrier gives others far less
MOST_IDLE, OLDEST = 4, 10  # rounds that a cut is kept: since it was active, and since it was made
SHIFT = 10.0  # a cut is lowered by this many times what it overstates, or steps would creep
STALE = 0.01  # a severity: a cut that overstates by more is from the far side of a kink
LARGEST_MARGIN = 5e-3  # p.u.: how far inside a limit the last steps may aim

WORTH_PROCESSES = 20_000_000  # outages times buses: each task prepares the intact grid anew
FEWEST_TASKS = 8
HERE = Workers(jobs=1)


class OutageLimit(NamedTuple):
    """One limit after the outage at this place in the list."""

    outage: int
    limit: Limit

    @property
    def weight(self) -> float:
        """The factor on its excess that puts voltages and flows on one scale."""
        return 1 / VOLTAGE_UNIT if self.limit.kind in SIGNS else 1.0


class Cut(NamedTuple):
    """`age` counts the rounds since it was made, and `idle` those since its limit was active."""

    limit: OutageLimit
    excess: Linear
    age: int = 0
    idle: int = MOST_IDLE


class Screening(Protocol):
    """The outages at one point, and their cuts. See `ContingencyScreening`."""

    lineariser: Lineariser
    severity: Floats
    rows: dict[int, OutageResult]

    def analyse(self, places: Iterable[int]) -> None: ...

    def critical_limits(self) -> list[OutageLimit]: ...

    def linearised(
        self, monitored: Collection[OutageLimit]
    ) -> Iterator[tuple[OutageLimit, Linear]]: ...


def updated_bundle(cuts: Sequence[Cut], screening: Screening) -> list[Cut]:
    """New cuts at the screened point, and the older ones that were recently active.

    An excess has a kink wherever a generator meets a limit, and an old cut keeps the next step
    from going back over one. As in a nonconvex bundle method, an old cut is shifted down if it
    overstates the excess here. It is dropped if it does so by much, since it would only add cost.
    """
    recent = [cut for cut in cuts if cut.idle < MOST_IDLE]
    idle = {cut.limit: cut.idle for cut in sorted(recent, key=lambda cut: -cut.idle)}
    new = dict(screening.linearised({*idle, *screening.critical_limits()[:MOST_CUTS]}))
    bundle = [Cut(limit, excess, 0, idle.get(limit, MOST_IDLE)) for limit, excess in new.items()]
    here = screening.lineariser.quantities
    for cut in (cut for cut in recent if cut.age < OLDEST):
        is_known = cut.limit in new and screening.rows[cut.limit.outage].status != "unsolved"
        over = max(cut.excess.at(here) - new[cut.limit].at(here), 0) if is_known else 0.0
        if over * cut.limit.weight < STALE:
            bundle.append(cut._replace(excess=cut.excess.plus(-SHIFT * over), age=cut.age + 1))
    return bundle


def tightened(cuts: Sequence[Cut], quantities: Floats, predicted: Floats) -> list[Cut]:
    """Tighten each cut by its excess here, unless a violation was `predicted` for its outage."""

    def margin(cut: Cut) -> float:
        missed = cut.excess.at(quantities) * (predicted[cut.limit.outage] == 0)
        return float(np.clip(missed, 0, LARGEST_MARGIN))

    return [cut._replace(excess=cut.excess.plus(margin(cut))) for cut in cuts]


def linear_severity(cuts: Sequence[Cut], quantities: Floats, outages: int) -> Floats:
    """Each outage's severity at these quantities, according to the cuts."""
    excesses: dict[OutageLimit, float] = defaultdict(float)
    for limit, excess, *_ in cuts:
        excesses[limit] = max(excess.at(quantities) - NEGLIGIBLE, excesses[limit])
    severity = np.zeros(outages)
    for limit, amount in excesses.items():
        severity[limit.outage] += limit.weight * amount
    return severity


class Findings(NamedTuple):
    """What a worker's `ContingencyScreening` sends back."""

    rows: dict[int, OutageResult]
    severity: Floats
    broken: list[tuple[float, OutageLimit]]
    worst: Floats
    outage: np.ndarray


class ContingencyScreening:
    """Runs the outages' power flows at one point, and finds the limits that need cuts.

    `rows` has the outages that were analysed, by their place in the list. An outage's `severity`
    is the sum of its weighted excesses. `check` is called before each outage, and may raise.
    A long list runs on the `workers`.
    """

    def __init__(
        self,
        network: Network,
        state: State,
        contingencies: Sequence[Contingency],
        check: Callable[[], None],
        criteria: Criteria = DEFAULT_CRITERIA,
        workers: Workers = HERE,
    ) -> None:
        self._analysis = analysis = Analysis(network, state, criteria=criteria)
        self._contingencies, self._check, self._workers = contingencies, check, workers
        self.lineariser = Lineariser(analysis)
        # Arrays over the limits hold those of each kind in turn.
        self._kinds, rating = analysis.limits.kinds, np.nan_to_num(analysis.limits.rating, posinf=1)
        near = np.full(len(network.buses), NEAR_VOLTAGE)
        margins = [NEAR_RATING * rating if kind == THERMAL else near for kind in self._kinds]
        sizes, self._margins = list(map(len, margins)), np.concatenate(margins)
        self._firsts = np.cumsum([0, *sizes[:-1]])
        weights = [1.0 if kind == THERMAL else 1 / VOLTAGE_UNIT for kind in self._kinds]
        self._weights = np.repeat(weights, sizes)
        # For each limit: its largest excess, as a multiple of its margin, and the outage with it.
        self._worst = np.full(len(self._margins), -1.0)
        self._worst_outage = np.full(len(self._margins), -1)
        self._intact = _normal_excesses(analysis)
        self._broken: list[tuple[float, OutageLimit]] = []
        self._kept: dict[int, Outage] = {}
        self.severity = np.zeros(len(contingencies))
        self.rows: dict[int, OutageResult] = {}

    def analyse(self, places: Iterable[int]) -> None:
        wanted = sorted(set(places) - self.rows.keys())
        workers, work = self._workers, len(wanted) * len(self._analysis.network.buses)
        is_shared = workers.changed() and 2 * len(wanted) > len(self._contingencies)
        if workers.jobs != 1 and (is_shared or work >= WORTH_PROCESSES):
            self._analyse_on_workers(wanted)
            return
        rows = rows_of(self._analysis, map(self._after, wanted), len(self._contingencies))
        self.rows |= zip(wanted, rows, strict=True)

    def _analyse_on_workers(self, wanted: list[int]) -> None:
        """Batches are merged in the list's order, so the cuts are those of one process."""
        analysis, workers = self._analysis, self._workers
        light = analysis.network.replace(source=RulesOnly(rules_of(analysis.network)))
        state = analysis.intact.before
        screen = partial(_screened, light, state, self._contingencies, analysis.criteria)
        size = ceil(len(wanted) / max(FEWEST_TASKS, workers.jobs or 0))
        tasks = {k: partial(screen, wanted[k : k + size]) for k in range(0, len(wanted), size)}
        for batch in values_of(tasks, workers, lambda progress: self._check()).values():
            self.rows |= batch.rows
            self.severity += batch.severity
            self._broken += batch.broken
            worse = batch.worst > self._worst
            self._worst[worse], self._worst_outage[worse] = batch.worst[worse], batch.outage[worse]

    def findings(self) -> Findings:
        return Findings(self.rows, self.severity, self._broken, self._worst, self._worst_outage)

    def critical_limits(self) -> list[OutageLimit]:
        """Each near limit after its worst outage, and each outage's broken ones; worst first."""
        near, found = np.flatnonzero(self._worst_outage >= 0), []
        per_outage: Counter[tuple[int, str]] = Counter()
        for i in near[np.argsort(-self._worst[near])].tolist():
            each = OutageLimit(int(self._worst_outage[i]), self._limit(i))
            per_outage[each.outage, each.limit.kind] += 1
            if per_outage[each.outage, each.limit.kind] <= NEAR_PER_OUTAGE:
                found.append((self._worst[i], each))
        per_limit: Counter[Limit] = Counter()
        for nearness, each in sorted(self._broken, reverse=True):
            per_limit[each.limit] += 1
            if per_limit[each.limit] <= OUTAGES_PER_LIMIT:
                found.append((nearness, each))
        return list(dict.fromkeys(each for _, each in sorted(found, reverse=True)))

    def linearised(
        self, monitored: Collection[OutageLimit]
    ) -> Iterator[tuple[OutageLimit, Linear]]:
        """The excess over each of these limits, as a linear function of the intact grid.

        An outage with no power flow is applied in part, and its worst limits there are added.
        """
        limits = defaultdict(list)
        for place, limit in sorted(monitored):
            limits[place].append(limit)
        unsolved = [k for k, row in self.rows.items() if row.status == "unsolved"]
        terms = min(max(TERMS // max(len(monitored), 1), FEWEST_TERMS), MOST_TERMS)
        for k in sorted({*limits, *unsolved}):
            self._check()
            if self._contingencies[k].closes:
                continue
            outage = self._kept.get(k) or self._analysis.after(self._contingencies[k])
            wanted, rest = [limit for limit in limits[k] if limit.kind in KINDS], None
            if outage.ending.converged:
                for limit in sorted({*limits[k], *mendable_reserves(outage)} - {*wanted}):
                    # A part that was an island in an earlier round may now be cut off.
                    if limit.place < len(outage.grid.equations.slack_buses):
                        yield OutageLimit(k, limit), reserve_excess(self.lineariser, outage, limit)
            if outage.message:
                if outage.ending.converged or not (part := largest_part(self._analysis, outage)):
                    continue
                outage, rest = part.outage, part.rest
                worst = [limit for limit, _ in outage.broken()[:BROKEN_PER_OUTAGE]]
                wanted = list(dict.fromkeys([Limit("low voltage", part.weakest), *worst, *wanted]))
            wanted = [each for each in wanted if np.isfinite(outage.excess[each.kind][each.place])]
            with suppress(RuntimeError):
                excesses = list(self.lineariser.excesses(outage, wanted, terms, rest))
                if rest is not None and excesses:
                    excesses[0] = self._of_weakest_bus(excesses)
                yield from zip((OutageLimit(k, limit) for limit in wanted), excesses, strict=True)

    def _of_weakest_bus(self, excesses: Sequence[Linear]) -> Linear:
        """The first, made to ask for more voltage if no limit accounts for the collapse."""
        amounts = [each.at(self.lineariser.quantities) for each in excesses]
        is_explained = max(amounts) > NEGLIGIBLE
        return excesses[0] if is_explained else excesses[0].plus(NEAR_VOLTAGE - amounts[0])

    def _after(self, k: int) -> Outage:
        self._check()
        outage = self._analysis.after(self._contingencies[k])
        is_wanted = self._screen(k, outage)
        if is_wanted and len(self._kept) * len(self._margins) < KEPT_LIMITS:
            self._kept[k] = outage
        return outage

    def _screen(self, k: int, outage: Outage) -> bool:
        """Record the outage's severity and near limits, and return whether it may need cuts."""
        if outage.message:
            self.severity[k] = UNSOLVED_SEVERITY
            return True
        if outage.contingency.closes:  # No flow of the intact grid stands for the new branch's.
            limits = [(OutageLimit(k, limit), by) for limit, by in outage.broken(NEGLIGIBLE)]
            self.severity[k] = sum(limit.weight * (by - NEGLIGIBLE) for limit, by in limits)
            return False
        excess = np.concatenate([outage.excess[kind] for kind in self._kinds])
        beyond = self._weights * (excess - NEGLIGIBLE).clip(0)
        self.severity[k] = beyond.sum()
        # A limit that the outage brings no nearer is kept by the intact grid's own.
        is_nearer = (excess > self._intact + NEGLIGIBLE / 10) | (beyond > 0)
        nearness = np.where(is_nearer, excess / self._margins, -np.inf)
        worse = nearness > self._worst
        self._worst[worse], self._worst_outage[worse] = nearness[worse], k
        broken = np.flatnonzero(beyond)
        broken = broken[np.argsort(-beyond[broken])[:BROKEN_PER_OUTAGE]]
        self._broken += [(nearness[i], OutageLimit(k, self._limit(i))) for i in broken.tolist()]
        return bool(len(broken) or worse.any())

    def _limit(self, index: int) -> Limit:
        kind = int(np.searchsorted(self._firsts, index, "right")) - 1
        return Limit(self._kinds[kind], int(index - self._firsts[kind]))


def _screened(
    network: Network,
    state: State,
    contingencies: Sequence[Contingency],
    criteria: Criteria,
    places: list[int],
) -> Findings:
    screening = ContingencyScreening(network, state, contingencies, lambda: None, criteria)
    screening.analyse(places)
    return screening.findings()


def _normal_excesses(analysis: Analysis) -> Floats:
    """The excesses of the intact grid over its normal limits."""
    column = analysis.network.column
    normal = analysis.limits._replace(
        vmin=column("buses", "vmin"),
        vmax=column("buses", "vmax"),
        rating=column("branches", "rating"),
    )
    excess = analysis.as_it_stands(normal).excess
    return np.concatenate([excess[kind] for kind in normal.kinds])
