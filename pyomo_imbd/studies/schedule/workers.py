"""Where the periods are solved: here, or on workers that each keep a compiled model."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import cycle, groupby
from typing import Any

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.engine import Handover, Solved, Stopped, Stopper
from pyomo_imbd.network import Network
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.options import Reading, Reporting, Workers
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.rounding.trajectories.oracle import CostSample
from pyomo_imbd.studies.schedule.periods import OracleCall, PeriodJob, PeriodProblem, SharedModel
from pyomo_imbd.workers import executors

# A worker compiles and relaxes the model before it is of any use. That pays from about this many
# buses times periods, and with this many cores. More workers are not started unasked, for memory.
_LEAST_WORK, _UNASKED_WORKERS = 50_000, 4
# The batches that a round is split into, for an executor whose size we do not know.
_BATCHES = 8

_RecordedSolve = tuple[Stage, float, float, Solved]
# A job's answer, the period's next start, and the solves that it took.
_JobResult = tuple[CostSample | None, Point, list[_RecordedSolve]]


class _LocalWorkers(Executor):
    """Local workers that take tasks in turn. Each is a pool of its own, as in a sweep."""

    def __init__(self, count: int) -> None:
        self._pools = [executors.new_pool() for _ in range(count)]
        self._turns = cycle(self._pools)

    def submit(self, task: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return next(self._turns).submit(task, *arguments, **keywords)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._pools:
            pool.shutdown(kill_workers=True)


class PeriodSolver:
    """Solves periods in this process, or on workers that last until `stack` is closed."""

    def __init__(
        self,
        networks: Sequence[Network],
        workers: Workers,
        request: Request,
        stopper: Stopper,
        stack: ExitStack,
    ) -> None:
        method = replace(request.method, callback=None)
        self._request = replace(request, method=method, reading=Reading(), reporting=Reporting())
        self._stopper, self._pickled = stopper, dict[SharedModel, bytes]()
        self._batches = min(_batch_count(networks, workers, request), len(networks))
        executor = workers.executor
        if workers.scheduler is not None:
            client = stack.enter_context(executors.dask_client(workers.scheduler))
            executor = client.get_executor(pure=False)
        elif executor is None and self._batches > 1:
            executor = stack.enter_context(_LocalWorkers(self._batches))
        self._workers = None if executor is None else Workers(executor=executor)

    def samples(
        self, periods: Sequence[PeriodProblem], calls: Sequence[OracleCall]
    ) -> Iterator[CostSample | None]:
        """Each call's answer, in order. A period with no point yet starts from the one before."""
        for model, pairs in groupby(zip(periods, calls, strict=True), lambda pair: pair[0].model):
            some, jobs = zip(*((period, period.job(call)) for period, call in pairs), strict=True)
            is_shared_out = self._workers is not None and len(jobs) > 1
            run = self._on_workers if is_shared_out else self._in_process
            for period, (sample, point) in zip(some, run(model, some, jobs), strict=True):
                period.point = point
                yield sample

    def _in_process(
        self, model: SharedModel, periods: Sequence[PeriodProblem], jobs: Sequence[PeriodJob]
    ) -> Iterator[tuple[CostSample | None, Point]]:
        last = model.start
        for period, job in zip(periods, jobs, strict=True):
            with model.engine.recording(period.path.record):
                sample, last = job.run(model, last)
            yield sample, last

    def _on_workers(
        self, model: SharedModel, periods: Sequence[PeriodProblem], jobs: Sequence[PeriodJob]
    ) -> Iterator[tuple[CostSample | None, Point]]:
        assert self._workers is not None
        if self._stopper.due():  # what is left to do needs no solve
            yield from self._in_process(model, periods, jobs)
            return
        if model not in self._pickled:
            parts = model.network.replace(source=None), model.groups, self._request
            self._pickled[model] = pickle.dumps(parts)
        size = -(-len(jobs) // self._batches)
        work = partial(executors.alone, _run_batch, self._pickled[model], model.engine.handover())
        tasks = {k: partial(work, jobs[k : k + size]) for k in range(0, len(jobs), size)}
        for first, (batch, handover) in executors.values_of(tasks, self._workers).items():
            model.engine.take_back(handover)
            for period, (sample, point, recorded) in zip(periods[first:], batch, strict=False):
                for step in recorded:
                    period.path.record(*step)
                yield sample, point
            if len(batch) < len(jobs[first : first + size]):
                raise Stopped


def _batch_count(networks: Sequence[Network], workers: Workers, request: Request) -> int:
    if workers.changed():
        return workers.jobs or _BATCHES
    is_large = len(networks) * len(networks[0].buses) >= _LEAST_WORK
    if not (is_large and isinstance(request.method.solver, str)):
        return 1
    import loky

    return _UNASKED_WORKERS if loky.cpu_count() >= _UNASKED_WORKERS else 1


def _run_batch(
    pickled: bytes, handover: Handover, jobs: Sequence[PeriodJob]
) -> tuple[list[_JobResult], Handover]:
    """On a worker. The jobs that the time limit leaves undone are left out."""
    done, model = [], _unpickled_model(pickled)
    engine, last = model.engine, model.start
    recorded: list[_RecordedSolve] = []
    engine.take_over(handover)
    recording = engine.recording(lambda *solve: recorded.append(solve))
    with suppress(Stopped), engine.stopper.running(), recording:
        for job in jobs:
            sample, last = job.run(model, last)
            done.append((sample, last, recorded.copy()))
            recorded.clear()
    return done, engine.handover()


@lru_cache(1)
def _unpickled_model(pickled: bytes) -> SharedModel:
    network, groups, request = pickle.loads(pickled)
    model = SharedModel(network, groups, request, Stopper())
    with model.engine.stopper.running():
        model.relax()
    return model
