"""A list of outages to a row for each, in this process or on workers."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from pyomo_imbd.network import Network, State
from pyomo_imbd.network.criteria import DEFAULT_CRITERIA, Criteria
from pyomo_imbd.network.detached import RulesOnly
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.grid import rules_of
from pyomo_imbd.network.outages import Analysis, Contingency, Outage
from pyomo_imbd.network.outages.outage import KINDS, THERMAL
from pyomo_imbd.network.outages.violations import NEW, STANDING, WORSE, LimitViolations
from pyomo_imbd.network.violations import VOLTAGE_UNIT
from pyomo_imbd.options import Workers
from pyomo_imbd.results.outages import KIND_WORDS, NOT_ANALYSED, OutageResult
from pyomo_imbd.workers.executors import WORKER_DIED, on_workers

# Outages times buses. Less work than this, about 15 s, does not pay for starting processes.
_WORTH_PROCESSES = 5_000_000
# Each task factorises the intact grid anew. More tasks would share the work out more evenly.
_FEWEST_TASKS, _LONGEST_TASK = 8, 500
# Of each kind of violation, for each outage.
_MOST_KEPT = 5
# Rows of the table that only repeat the intact grid's violations. Saving this many takes 0.6 GB.
MOST_REPEATED = 1_000_000


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with a row for each outage: those that were not reached are unsolved."""

    def __init__(self, rows: tuple[OutageResult, ...]) -> None:
        super().__init__()
        self.rows = rows


def outage_results(
    network: Network,
    state: State,
    contingencies: Sequence[Contingency],
    workers: Workers,
    say: Callable[[str], None],
    *,
    scheduled: bool = False,
    criteria: Criteria = DEFAULT_CRITERIA,
    regulate: bool = False,
) -> tuple[OutageResult, ...]:
    """In the list's order. `say` hears of the progress; the keywords are `Analysis`'s."""
    count = len(contingencies)
    size = min(max(ceil(count / max(_FEWEST_TASKS, 2 * (workers.jobs or 0))), 1), _LONGEST_TASK)
    batches = {first: contingencies[first : first + size] for first in range(0, count, size)}
    is_small = count * len(network.buses) < _WORTH_PROCESSES
    done: Generator[tuple[int, list[OutageResult]], None, None]
    analysis_of = partial(
        Analysis, state=state, scheduled=scheduled, criteria=criteria, regulate=regulate
    )
    if workers.jobs == 1 or (is_small and not workers.changed()):
        done = _one_by_one(partial(analysis_of, network), contingencies)
    else:
        light = network.replace(source=RulesOnly(rules_of(network)))
        screen = partial(_screen, partial(analysis_of, light), count)
        done = _on_workers(screen, batches, workers, say)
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


def rows_of(analysis: Analysis, outages: Iterable[Outage], count: int = 0) -> list[OutageResult]:
    """`count` is the length of the whole list. See `_each_row`."""
    return list(_each_row(analysis, outages, count))


def _each_row(analysis: Analysis, outages: Iterable[Outage], count: int) -> Iterator[OutageResult]:
    """Where they would be too many, violations that an outage leaves as they are are not listed."""
    intact = analysis.limits.intact
    standing = sum(map(np.count_nonzero, intact.tolerated.values())) if intact else 0
    lists_all = bool(standing * count <= MOST_REPEATED)
    return (_row(analysis, outage, lists_all) for outage in outages)


def _one_by_one(
    prepared: Callable[[], Analysis], contingencies: Sequence[Contingency]
) -> Generator[tuple[int, list[OutageResult]], None, None]:
    analysis = prepared()
    outages = map(analysis.after, contingencies)
    for k, row in enumerate(_each_row(analysis, outages, len(contingencies))):
        yield k, [row]


def _screen(
    prepared: Callable[[], Analysis], count: int, batch: Sequence[Contingency]
) -> list[OutageResult]:
    analysis = prepared()
    return rows_of(analysis, map(analysis.after, batch), count)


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


def _row(analysis: Analysis, outage: Outage, lists_all: bool) -> OutageResult:
    network, grid, found = analysis.network, outage.grid, LimitViolations.after_outage(outage)
    is_new, is_worse = found.effect == NEW, found.effect == WORSE
    new_severity, worst_new = _worst(network, outage, found, is_new)
    worst = sorted(_findings(network, outage, found.kind, found.place, _MOST_KEPT), reverse=True)
    counting = [outage.gross_excess[kind][amounts > 0] for kind, amounts in outage.excess.items()]
    return OutageResult(
        outage.contingency.label,
        outage.status,
        outage.splits,
        tuple(finding for _, finding in worst),
        count=len(found),
        new=int(is_new.sum()),
        worst=float(max(each.max(initial=0) for each in counting)) if len(found) else outage.worst,
        total=float(sum(each.sum() for each in counting)),
        buses_cut_off=len(grid.cut_off),
        load_lost_mw=grid.load_lost * network.base_mva,
        generation_lost_mw=grid.generation_lost * network.base_mva,
        message=outage.message,
        worst_new=worst_new,
        new_severity=new_severity,
        worse=int(is_worse.sum()),
        worst_worse=_worst(network, outage, found, is_worse)[1],
        moved=analysis.moves(outage),
        hunting=tuple(device.label for device in outage.hunting),
        listed=_placed(network, outage, found if lists_all else found[found.effect != STANDING]),
    )


def _placed(network: Network, outage: Outage, found: LimitViolations) -> LimitViolations:
    """A branch that was closed is counted on through the network's open ones."""
    if not (closed := outage.contingency.closes):
        return found
    count, keys = len(network.branches), [branch.key for branch in network.open_branches]
    places = found.place.copy()
    for k, branch in enumerate(closed, count):
        places[found.is_thermal & (found.place == k)] = count + keys.index(branch.key)
    return replace(found, place=places)


def _worst(
    network: Network, outage: Outage, found: LimitViolations, among: np.ndarray
) -> tuple[float, Finding | None]:
    findings = _findings(network, outage, found.kind[among], found.place[among], 1)
    return max(findings, default=(0.0, None))


def _findings(
    network: Network, outage: Outage, kinds: np.ndarray, places: np.ndarray, most: int
) -> Iterator[tuple[float, Finding]]:
    """The worst few of each kind, each with its severity."""
    for kind, amounts in outage.gross_excess.items() if len(kinds) else ():
        own, word = places[kinds == KINDS.index(kind)], KIND_WORDS[kind]
        for k in own[np.argsort(-amounts[own])[:most]].tolist():
            amount = float(amounts[k])
            if kind == THERMAL:
                beyond = k - len(network.branches)
                label = (
                    network.branches[k] if beyond < 0 else outage.contingency.closes[beyond]
                ).label
                yield amount, Finding(word, label, amount * network.base_mva, "MVA")
            else:
                yield amount / VOLTAGE_UNIT, Finding(word, network.buses[k].label, amount, "p.u.")
