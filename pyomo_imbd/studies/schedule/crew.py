"""Where the periods are solved: here, or on workers that each keep a compiled model."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import cycle, groupby
from typing import Any, NamedTuple

from pyomo_imbd.common.steps import Stage
from pyomo_imbd.engine import Handover, Solved, Stopped, Stopper
from pyomo_imbd.network import Network
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.options import Reading, Reporting, Workers
from pyomo_imbd.rounding.paths.sampler import Sample
from pyomo_imbd.studies import executors
from pyomo_imbd.studies.request import Request
from pyomo_imbd.studies.schedule.models import SharedModel
from pyomo_imbd.studies.schedule.period import Call, Job, Period

# A worker compiles and relaxes the model before it is of any use. That pays from about this many
# buses times periods, and with this many cores. More workers are not started unasked, for memory.
_LEAST_WORK, _UNASKED_WORKERS = 50_000, 4
# The shares of a round for an executor whose size we do not know.
_SHARES = 8

Heard = tuple[Stage, float, float, Solved]


class _Done(NamedTuple):
    """A job's answer, and the solves that it took."""

    sample: Sample | None
    point: Point
    heard: list[Heard]


class _Pools(Executor):
    """Local workers that take tasks in turn. Each is a pool of its own, as in a sweep."""

    def __init__(self, count: int) -> None:
        self._pools = [executors.new_pool() for _ in range(count)]
        self._turns = cycle(self._pools)

    def submit(self, task: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return next(self._turns).submit(task, *arguments, **keywords)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._pools:
            pool.shutdown(kill_workers=True)


class Crew:
    """Workers last until the `stack` is closed."""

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
        self._stopper, self._blueprints = stopper, dict[SharedModel, bytes]()
        self._shares = min(_shares(networks, workers, request), len(networks))
        executor = workers.executor
        if workers.scheduler is not None:
            client = stack.enter_context(executors.dask_client(workers.scheduler))
            executor = client.get_executor(pure=False)
        elif executor is None and self._shares > 1:
            executor = stack.enter_context(_Pools(self._shares))
        self._workers = None if executor is None else Workers(executor=executor)

    def samples(self, periods: Sequence[Period], calls: Sequence[Call]) -> Iterator[Sample | None]:
        """In order. A period that has no point yet starts from the one before it."""
        for model, group in groupby(zip(periods, calls, strict=True), lambda pair: pair[0].model):
            some, jobs = zip(*((period, period.job(call)) for period, call in group), strict=True)
            is_shared_out = self._workers is not None and len(jobs) > 1
            way = self._on_workers if is_shared_out else self._here
            for period, (sample, point) in zip(some, way(model, some, jobs), strict=True):
                period.point = point
                yield sample

    def _here(
        self, model: SharedModel, periods: Sequence[Period], jobs: Sequence[Job]
    ) -> Iterator[tuple[Sample | None, Point]]:
        last = model.start
        for period, job in zip(periods, jobs, strict=True):
            with model.engine.recording(period.path.record):
                sample, last = job.run(model, last)
            yield sample, last

    def _on_workers(
        self, model: SharedModel, periods: Sequence[Period], jobs: Sequence[Job]
    ) -> Iterator[tuple[Sample | None, Point]]:
        assert self._workers is not None
        if self._stopper.due():  # what is left to do needs no solve
            yield from self._here(model, periods, jobs)
            return
        if model not in self._blueprints:
            parts = model.network.replace(source=None), model.movers, self._request
            self._blueprints[model] = pickle.dumps(parts)
        size = -(-len(jobs) // self._shares)
        work = partial(executors.alone, _work, self._blueprints[model], model.engine.handover())
        tasks = {k: partial(work, jobs[k : k + size]) for k in range(0, len(jobs), size)}
        for first, (share, handover) in executors.values_of(tasks, self._workers).items():
            model.engine.take_back(handover)
            for period, (sample, point, heard) in zip(periods[first:], share, strict=False):
                for step in heard:
                    period.path.record(*step)
                yield sample, point
            if len(share) < len(jobs[first : first + size]):
                raise Stopped


def _shares(networks: Sequence[Network], workers: Workers, request: Request) -> int:
    if workers.changed():
        return workers.jobs or _SHARES
    is_large = len(networks) * len(networks[0].buses) >= _LEAST_WORK
    if not (is_large and isinstance(request.method.solver, str)):
        return 1
    import loky

    return _UNASKED_WORKERS if loky.cpu_count() >= _UNASKED_WORKERS else 1


def _work(
    blueprint: bytes, handover: Handover, jobs: Sequence[Job]
) -> tuple[list[_Done], Handover]:
    """On a worker. The jobs that the time limit leaves undone are left out."""
    done, model = [], _model(blueprint)
    engine, last = model.engine, model.start
    heard: list[Heard] = []
    engine.take_over(handover)
    with suppress(Stopped), engine.stopper.running(), engine.recording(lambda *s: heard.append(s)):
        for job in jobs:
            sample, last = job.run(model, last)
            done.append(_Done(sample, last, heard.copy()))
            heard.clear()
    return done, engine.handover()


@lru_cache(1)
def _model(blueprint: bytes) -> SharedModel:
    network, movers, request = pickle.loads(blueprint)
    model = SharedModel(network, movers, request, Stopper())
    with model.engine.stopper.running():
        model.relax()
    return model
