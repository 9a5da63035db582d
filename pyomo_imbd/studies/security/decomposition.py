"""The two halves of a round: the proximal master problem, and the outages' power flows."""

from __future__ import annotations

import gc
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_imbd.common.steps import Step
from pyomo_imbd.engine import Engine, Outcome, Stopped, Stopper
from pyomo_imbd.method import Settings, solve_again
from pyomo_imbd.network import Network
from pyomo_imbd.network.outages import Contingency
from pyomo_imbd.network.outages.factors import quantities_of
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.opf import security
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.transfer import state_in
from pyomo_imbd.options import Options
from pyomo_imbd.results.outages import OutageResult
from pyomo_imbd.studies.security.cuts import (
    ACTIVE,
    Cut,
    OutageLimit,
    Screening,
    linear_severity,
    tightened,
    updated_bundle,
)

VOLTAGE_STEP = 0.1  # p.u.: in the proximal term, equal to 1 p.u. of power or a device's range
FULL_EVERY = 3  # rounds: the analysis takes the most time, so those between may skip outages
WORTH_COLLECTING = 10.0  # seconds in a round, beside which a full garbage collection is short


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """`predicted` is each outage's severity at this point, according to the problem's `cuts`."""

    outcome: Outcome
    network: Network
    predicted: Floats
    cuts: Sequence[Cut] = ()
    multipliers: dict[OutageLimit, float] = field(default_factory=dict)

    @property
    def objective(self) -> float:
        assert self.outcome.objective is not None
        return self.outcome.objective

    @property
    def settings(self) -> dict[str, float]:
        """The discrete settings, by name."""
        assert self.outcome.point is not None
        choices = self.outcome.program.choices
        pairs = zip(choices.items, choices.at(self.outcome.point).tolist(), strict=True)
        return {choice.name: setting for choice, setting in pairs if not choice.continuous}

    def is_confirmed(self, rows: Sequence[OutageResult], before: Sequence[OutageResult]) -> bool:
        """Whether each outage that fails was predicted to, or had no power flow `before` either."""
        return all(
            row.status == "secure" or predicted > 0 or row.status == last.status == "unsolved"
            for row, last, predicted in zip(rows, before, self.predicted, strict=True)
        )


@dataclass(eq=False)
class OuterIterate:
    """A master solution with its contingency analysis, and the `cuts` for the next step.

    Unless it `is_complete`, the rows of outages that had no cuts are from an earlier iterate.
    """

    master: MasterSolution
    rows: Sequence[OutageResult]
    severity: Floats
    quantities: Floats
    cuts: Sequence[Cut]
    is_complete: bool

    @cached_property
    def failing(self) -> list[int]:
        return [k for k, row in enumerate(self.rows) if row.status != "secure"]

    @cached_property
    def modelled(self) -> Floats:
        """The part of each outage's severity that is in limits with cuts."""
        return linear_severity(self.cuts, self.quantities, len(self.rows))

    def has_unexpected_collapse(self, last: OuterIterate) -> bool:
        """Whether an outage still has no power flow, though the step from `last` met its cuts."""
        was_met = (last.modelled > 0) & (self.master.predicted == 0)
        return any(was_met[k] and self.rows[k].status == "unsolved" for k in self.failing)


class Decomposition:
    """Solves master problems on the model `m`, and analyses the outages at their solutions.

    `studied()` gives the network as the model now has it. `steps` has a row of the path for each
    of the `rounds`, and `round_seconds` is how long the last one took.
    """

    def __init__(
        self,
        m: Any,
        studied: Callable[[], Network],
        contingencies: Sequence[Contingency],
        options: Options,
        stopper: Stopper,
        screening: Callable[..., Screening],
    ) -> None:
        self._m, self._studied, self._contingencies = m, studied, contingencies
        self._options, self.stopper, self._screening = options, stopper, screening
        self.steps: list[Step] = []
        self.rounds = self._iterations = 0
        self.round_seconds = self._round_began = self._analysis_seconds = 0.0

    def start_at(self, plain: Outcome) -> OuterIterate:
        """Analyse the plain optimum, which the model holds, even past the time limit."""
        self._scale = plain.program.scale
        master = MasterSolution(plain, self._studied(), np.zeros(len(self._contingencies)))
        iterate = self._screen(master, None, lambda: None)
        self.round_seconds = time.perf_counter() - self.stopper.began
        return iterate

    def solve_master(
        self,
        centre: OuterIterate,
        settings: Settings,
        prices: Floats,
        weight: float,
        *,
        tighten: bool = False,
        coarsening: float = 1.0,
        noise: float = 0.0,
    ) -> MasterSolution | None:
        """Solve with the cuts of `centre` and a proximal term about it, or return None on failure.

        The `prices` of the outages' severities and the proximal `weight` are in units of the
        scaled objective. The solver sees all of these divided by `coarsening`, which spares it
        huge multipliers where the cost need not be exact. The rounding ignores gaps within the
        `noise`. The model is left holding the solution.
        """
        # A study pauses the collector, and each solve leaves a compiled model.
        gc.collect(2 if self.round_seconds > WORTH_COLLECTING else 0)
        self._round_began, left = time.perf_counter(), self.stopper.seconds_left
        if left is not None and (left := left - self._analysis_seconds) <= 0:
            raise Stopped
        m, last, cuts = self._m, centre.master, centre.cuts
        last.outcome.load()
        posed = tightened(cuts, centre.quantities, last.predicted) if tighten else cuts
        places = {limit: k for k, limit in enumerate(dict.fromkeys(cut.limit for cut in cuts))}
        rows = [(places[cut.limit], cut.excess.times(cut.limit.weight)) for cut in posed]
        limit_prices = [float(prices[limit.outage]) / coarsening for limit in places]
        scale, weight = self._scale * coarsening, weight / coarsening
        with security.security_block(m) as block:
            security.add_cuts(block, last.network, rows, limit_prices, scale)
            security.add_proximal_term(block, list(_proximal_weights(m, last.network, weight)))
            engine = Engine(m, replace(self._options, time_limit=left, callback=None), noise=noise)
            outcome = solve_again(engine, settings, scale)
            self._iterations += engine.iterations
            if outcome.stopped == "interrupt":
                raise KeyboardInterrupt
            self.stopper.cut_short |= outcome.stopped == "time limit"
            if outcome.point is None or not outcome.succeeded:
                return None
            multipliers = abs(outcome.duals(block.cut.values())) / self._scale
            # With the slacks at zero, the outcome's objective is the model's own.
            x = outcome.point.x.copy()
            x[outcome.program.model.columns_of(block.slack.values())] = 0.0
        return self._solution(replace(outcome, point=outcome.point.replace(x=x)), cuts, multipliers)

    def analyse(self, master: MasterSolution, last: OuterIterate, in_full: bool) -> OuterIterate:
        """End the round that led from `last` to `master`, which the model still holds."""
        in_full |= self.rounds % FULL_EVERY == 0 or self.stopper.seconds is not None
        iterate = self._screen(master, None if in_full else last, self.stopper.check)
        self.rounds, self.round_seconds = self.rounds + 1, time.perf_counter() - self._round_began
        self.record(iterate)
        return iterate

    def record(self, iterate: OuterIterate) -> None:
        """Add a step with the iterations since the last one, and the worst violation."""
        worst = max((row.worst for row in iterate.rows), default=0.0)
        objective, seconds = iterate.master.objective, time.perf_counter() - self.stopper.began
        step = Step("security", 0.0, 0.0, True, objective, worst, self._iterations, seconds)
        self.steps.append(step)
        self._iterations = 0
        if self._options.callback is not None:
            self._options.callback(step)

    def _solution(self, outcome: Outcome, cuts: Sequence[Cut], duals: Floats) -> MasterSolution:
        multipliers: dict[OutageLimit, float] = defaultdict(float)
        aged = []
        for cut, multiplier in zip(cuts, duals.tolist(), strict=True):
            multipliers[cut.limit] += multiplier
            aged.append(cut._replace(idle=0 if multiplier > ACTIVE else cut.idle + 1))
        network = self._studied()
        quantities = quantities_of(network, state_in(self._m, network))
        predicted = linear_severity(cuts, quantities, len(self._contingencies))
        return MasterSolution(outcome, network, predicted, aged, multipliers)

    def _screen(
        self, master: MasterSolution, last: OuterIterate | None, check: Callable[[], None]
    ) -> OuterIterate:
        """Given the `last` iterate, begin with the outages that failed there or have cuts.

        If one of those fails unexpectedly, another round must follow, and the rest are skipped.
        """
        began, network, listed = time.perf_counter(), master.network, self._contingencies
        state = state_in(self._m, network)
        screening = self._screening(network, state, listed, check)
        if last is not None:
            screening.analyse([*last.failing, *(cut.limit.outage for cut in master.cuts)])
            rows = [screening.rows.get(k, row) for k, row in enumerate(last.rows)]
        if last is None or master.is_confirmed(rows, last.rows):
            screening.analyse(range(len(listed)))
            rows = [screening.rows[k] for k in range(len(listed))]
        needs_no_search = not self.round_seconds and all(row.status == "secure" for row in rows)
        is_last = needs_no_search or self.stopper.due()
        cuts = [] if is_last else updated_bundle(master.cuts, screening)
        self._analysis_seconds = time.perf_counter() - began
        quantities, is_complete = screening.lineariser.quantities, len(screening.rows) == len(rows)
        return OuterIterate(master, rows, screening.severity, quantities, cuts, is_complete)


def _proximal_weights(m: Any, network: Network, weight: float) -> Iterator[tuple[Any, float]]:
    for variables, unit in ((m.pg, 1.0), (m.dc_p, 1.0), (m.qg, 1.0), (m.vm, VOLTAGE_STEP)):
        yield from ((variable, weight / unit**2) for variable in variables.values())
    for device in network.devices:
        span = device.settings.values[-1] - device.settings.values[0]
        yield variable_of(m, device), weight / (span or 1.0) ** 2
