"""A remedy for each of a list of outages, in this process or on workers."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, inf

from threadpoolctl import threadpool_limits

from pyomo_imbd.network.detached import RulesOnly
from pyomo_imbd.network.grid import rules_of
from pyomo_imbd.network.outages import Contingency, Outage
from pyomo_imbd.network.outages.analysis import NO_GENERATOR
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.network.remedies.controls import Action
from pyomo_imbd.options import Workers
from pyomo_imbd.results.outages import OutageResult
from pyomo_imbd.results.remedies import Remedies, Remedy, by_name
from pyomo_imbd.studies.remedy.confirmation import confirmed
from pyomo_imbd.studies.remedy.limits import Required
from pyomo_imbd.studies.remedy.search import ActionSearch
from pyomo_imbd.workers.executors import WORKER_DIED, alone, on_workers
from pyomo_imbd.workers.screening import Interrupted, outage_results

# Outages times buses, counting a small grid as this many: about 15 s, which pays for processes.
_WORTH_PROCESSES, _FEWEST_BUSES = 30_000, 200
# Each task prepares the intact grid anew, and Ctrl-C loses the tasks that are running.
_FEWEST_TASKS, _LONGEST_TASK = 16, 8
NOT_SEARCHED = "no remedy was looked for, since the study was cut short"


def search_after(
    outage: Outage, aftermath: Aftermath, budget: int | None = None, deadline: float = inf
) -> ActionSearch | None:
    """None where no generator is left."""
    if (grid := aftermath.grid_after(outage)) is None:
        return None
    required = Required.after_outage(aftermath.analysis.limits, aftermath.network, grid.network)
    return ActionSearch(grid, required, budget, deadline)


@dataclass(frozen=True)
class Remedying:
    """`deadline` is on the clock of `time.time`, which workers share.

    A corrective dispatch sheds no load, and gives the actions that it found `earlier`, by label.
    """

    aftermath: Aftermath
    budget: int | None = None
    deadline: float = inf
    earlier: Mapping[str, Sequence[Action]] | None = None

    def remedy(self, contingency: Contingency) -> Remedy:
        if time.time() > self.deadline:
            return Remedy(contingency.label, message=NOT_SEARCHED)
        outage = self.aftermath.analysis.after(contingency)
        if (search := search_after(outage, self.aftermath, self.budget, self.deadline)) is None:
            return Remedy(contingency.label, message=NO_GENERATOR)
        if self.earlier is None:
            search.run()
        else:
            search.run_without_shedding(self.earlier.get(contingency.label, ()))
        return confirmed(contingency.label, search)

    def each(self, batch: Sequence[Contingency]) -> list[Remedy]:
        with threadpool_limits(1):
            return list(map(self.remedy, batch))

    def part(self, remedies: Sequence[Remedy], listed: Sequence[Contingency]) -> Remedies:
        own = self.aftermath
        by_area = rules_of(own.network).responds_by_area
        switchable = tuple(own.switchable)
        return Remedies(
            tuple(remedies), by_name(listed), own.scheduled, by_area, own.ramp, switchable
        )


def analysed(
    aftermath: Aftermath,
    listed: Sequence[Contingency],
    workers: Workers,
    say: Callable[[str], None],
) -> tuple[tuple[OutageResult, ...], str | None]:
    """Each outage's row, which describes it before any action, and any stop."""
    own = partial(outage_results, scheduled=aftermath.scheduled, criteria=aftermath.criteria)
    try:
        return own(aftermath.network, aftermath.state, listed, workers, say), None
    except Interrupted as interrupt:
        return interrupt.rows, "interrupt"


def remedied(
    remedying: Remedying,
    listed: Sequence[Contingency],
    rows: Sequence[OutageResult],
    workers: Workers,
    say: Callable[[str], None],
) -> tuple[tuple[OutageResult, ...], Remedies, str | None]:
    """The rows from `analysed`, with `remedied` where that applies; the remedies; and any stop."""
    failing = [each for each, row in zip(listed, rows, strict=True) if row.status != "secure"]
    remedies, stopped = _remedies_of(remedying, failing, workers, say)
    held = {each.contingency for each in remedies if each.holds}
    rows = tuple(replace(row, status="remedied") if row.label in held else row for row in rows)
    return rows, remedying.part(remedies, listed), stopped


def _remedies_of(
    remedying: Remedying,
    failing: Sequence[Contingency],
    workers: Workers,
    say: Callable[[str], None],
) -> tuple[list[Remedy], str | None]:
    """Ctrl-C keeps those that were finished."""
    remedies = [Remedy(each.label, message=NOT_SEARCHED) for each in failing]
    finished, said = 0, time.perf_counter()
    try:
        with closing(_as_they_end(remedying, failing, workers, say)) as done:
            for first, found in done:
                remedies[first : first + len(found)] = found
                finished += len(found)
                if time.perf_counter() - said > 2:
                    say(f"[{finished:,}/{len(failing):,}] remedies")
                    said = time.perf_counter()
    except KeyboardInterrupt:
        return remedies, "interrupt"
    is_late = bool(failing) and time.time() > remedying.deadline
    return remedies, "time limit" if is_late else None


def _as_they_end(
    remedying: Remedying,
    failing: Sequence[Contingency],
    workers: Workers,
    say: Callable[[str], None],
) -> Generator[tuple[int, list[Remedy]], None, None]:
    network = remedying.aftermath.network
    is_small = len(failing) * max(len(network.buses), _FEWEST_BUSES) < _WORTH_PROCESSES
    if workers.jobs == 1 or ((is_small or len(failing) < 2) and not workers.changed()):
        with threadpool_limits(1):
            yield from ((k, [remedying.remedy(each)]) for k, each in enumerate(failing))
        return
    light = replace(
        remedying.aftermath, network=network.replace(source=RulesOnly(rules_of(network)))
    )
    size = min(ceil(len(failing) / max(_FEWEST_TASKS, 2 * (workers.jobs or 0))), _LONGEST_TASK) or 1
    batches = {first: failing[first : first + size] for first in range(0, len(failing), size)}
    run = replace(remedying, aftermath=light).each
    tasks = {first: partial(alone, run, batch) for first, batch in batches.items()}
    with closing(on_workers(tasks, workers, say)) as outcomes:
        for first, outcome in outcomes:
            if isinstance(outcome, BrokenExecutor) or type(outcome).__name__ == "KilledWorker":
                outcome = [Remedy(each.label, message=WORKER_DIED) for each in batches[first]]
            if isinstance(outcome, BaseException):
                raise outcome
            yield first, outcome


def reporter(shows_progress: bool) -> Callable[[str], None]:
    return partial(print, file=sys.stderr, flush=True) if shows_progress else lambda text: None
