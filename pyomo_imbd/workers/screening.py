"""A list of outages to a row for each, in this process or on workers."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from math import ceil
from pathlib import Path

import numpy as np

from pyomo_imbd.network import Network, State
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.grid import PowerFlowRules, rules_of
from pyomo_imbd.network.outages import SECURE_WITHIN, Analysis, Contingency, Outage
from pyomo_imbd.network.violations import VOLTAGE_UNIT
from pyomo_imbd.options import Workers
from pyomo_imbd.results.outages import NOT_ANALYSED, OutageResult
from pyomo_imbd.workers.executors import WORKER_DIED, on_workers

# Outages times buses. Less work than this, about 15 s, does not pay for starting processes.
_WORTH_PROCESSES = 5_000_000
# Each task factorises the intact grid anew. More tasks would share the work out more evenly.
_FEWEST_TASKS, _LONGEST_TASK = 8, 500
# Of each kind of violation, for each outage.
_MOST_KEPT = 5


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with a row for each outage: those that were not reached are unsolved."""

    def __init__(self, rows: tuple[OutageResult, ...]) -> None:
        super().__init__()
        self.rows = rows


@dataclass(frozen=True)
class _RulesOnly:
    """Stands in for a network's source on a worker, which has no use for the files' text."""

    rules: PowerFlowRules
    format: str = ""
    paths: tuple[Path, ...] = ()

    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        return {}


def outage_results(
    network: Network,
    state: State,
    contingencies: Sequence[Contingency],
    workers: Workers,
    say: Callable[[str], None],
    *,
    scheduled: bool = False,
) -> tuple[OutageResult, ...]:
    """In the list's order. `say` hears of the progress; `scheduled` is that of `Analysis`."""
    count = len(contingencies)
    size = min(max(ceil(count / max(_FEWEST_TASKS, 2 * (workers.jobs or 0))), 1), _LONGEST_TASK)
    batches = {first: contingencies[first : first + size] for first in range(0, count, size)}
    is_small = count * len(network.buses) < _WORTH_PROCESSES
    done: Generator[tuple[int, list[OutageResult]], None, None]
    if workers.jobs == 1 or (is_small and not workers.changed()):
        done = _one_by_one(network, state, scheduled, contingencies)
    else:
        light = network.replace(source=_RulesOnly(rules_of(network)))
        done = _on_workers(partial(_screen, light, state, scheduled), batches, workers, say)
    rows = [OutageResult(each.label, "unsolved", message=NOT_ANALYSED) for each in contingencies]
    is_shown, finished = count > _LONGEST_TASK or not is_small or workers.changed(), 0
    try:
        with closing(done):
            for first, found in done:
                rows[first : first + len(found)] = found
                finished += len(found)
                if is_shown and (len(found) > 1 or finished % size == 0 or finished == count):
                    say(f"[{finished:,}/{count:,}] outages")
    except KeyboardInterrupt:
        raise Interrupted(tuple(rows)) from None
    return tuple(rows)


def rows_of(analysis: Analysis, outages: Iterable[Outage]) -> list[OutageResult]:
    return list(_each_row(analysis, outages))


def _each_row(analysis: Analysis, outages: Iterable[Outage]) -> Iterator[OutageResult]:
    intact = analysis.after(Contingency("", ())).excess
    held = {kind: amounts <= SECURE_WITHIN for kind, amounts in intact.items()}
    return (_row(analysis.network, outage, held) for outage in outages)


def _one_by_one(
    network: Network, state: State, scheduled: bool, contingencies: Sequence[Contingency]
) -> Generator[tuple[int, list[OutageResult]], None, None]:
    analysis = Analysis(network, state, scheduled=scheduled)
    for k, row in enumerate(_each_row(analysis, map(analysis.after, contingencies))):
        yield k, [row]


def _screen(
    network: Network, state: State, scheduled: bool, batch: Sequence[Contingency]
) -> list[OutageResult]:
    analysis = Analysis(network, state, scheduled=scheduled)
    return rows_of(analysis, map(analysis.after, batch))


def _on_workers(
    run: Callable[[Sequence[Contingency]], list[OutageResult]],
    batches: dict[int, Sequence[Contingency]],
    workers: Workers,
    say: Callable[[str], None],
) -> Generator[tuple[int, list[OutageResult]], None, None]:
    """A batch that kills every worker that it meets is unsolved, and the others are kept."""
    tasks = {first: partial(run, batch) for first, batch in batches.items()}
    with closing(on_workers(tasks, workers, say)) as outcomes:
        for first, outcome in outcomes:
            if isinstance(outcome, BrokenExecutor) or type(outcome).__name__ == "KilledWorker":
                lost = batches[first]
                outcome = [OutageResult(one.label, "unsolved", message=WORKER_DIED) for one in lost]
            if isinstance(outcome, BaseException):
                raise outcome
            yield first, outcome


def _row(network: Network, outage: Outage, held: dict[str, np.ndarray]) -> OutageResult:
    """`held` marks the limits that the intact grid keeps."""
    grid, excess = outage.grid, outage.excess
    broken = {kind: np.flatnonzero(amounts > SECURE_WITHIN) for kind, amounts in excess.items()}
    new = {kind: places[held[kind][places]] if held else places for kind, places in broken.items()}
    new_severity, worst_new = max(_findings(network, outage, new, 1), default=(0.0, None))
    worst = sorted(_findings(network, outage, broken, _MOST_KEPT), reverse=True)
    return OutageResult(
        outage.contingency.label,
        outage.status,
        outage.splits,
        tuple(finding for _, finding in worst),
        count=sum(map(len, broken.values())),
        new=sum(map(len, new.values())),
        worst=outage.worst,
        total=float(sum(amounts.clip(0).sum() for amounts in excess.values())),
        buses_cut_off=len(grid.cut_off),
        load_lost_mw=grid.load_lost * network.base_mva,
        generation_lost_mw=grid.generation_lost * network.base_mva,
        message=outage.message,
        worst_new=worst_new,
        new_severity=new_severity,
    )


def _findings(
    network: Network, outage: Outage, among: dict[str, np.ndarray], most: int
) -> Iterator[tuple[float, Finding]]:
    """The worst few of each kind, each with its severity."""
    for kind, places in among.items():
        amounts = outage.excess[kind]
        for k in places[np.argsort(-amounts[places])[:most]].tolist():
            amount = float(amounts[k])
            if kind == "thermal":
                label = network.branches[k].label
                yield amount, Finding("overload", label, amount * network.base_mva, "MVA")
            else:
                yield amount / VOLTAGE_UNIT, Finding(kind, network.buses[k].label, amount, "p.u.")
