"""Running tasks so that one that fails, or kills its worker, does not take the others along.

A task is any picklable function of no arguments. `values_of` waits for them all. Each `on_...`
yields `(name, outcome)` as tasks end; an outcome is a value or an exception.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.options import Workers

Tasks = Mapping[Any, Callable[[], Any]]
Outcomes = Generator[tuple[Any, Any], None, None]

# A worker looks for its parent this often. On Windows it cannot, and ends once it has been idle.
_WATCH_SECONDS, _IDLE_SECONDS = 0.5, 30
_CONNECT_SECONDS = 10
_ONE_TASK_A_PROCESS = threading.Lock()
_KEPT_POOLS: ContextVar[list[Any] | None] = ContextVar("kept pools", default=None)

WORKER_DIED = "the worker died twice on this run; if memory ran out, use fewer jobs"


def _silent(text: str) -> None:
    pass


def values_of(
    tasks: Tasks, workers: Workers, say: Callable[[str], None] = _silent
) -> dict[Any, Any]:
    """Each task's value, in the tasks' order. The first that raises ends them all."""
    values = {}
    with closing(on_workers(tasks, workers, say)) as outcomes:
        for name, outcome in outcomes:
            if isinstance(outcome, BrokenExecutor):
                raise BrokenExecutor(f"{name}: {WORKER_DIED}") from outcome
            if isinstance(outcome, BaseException):
                raise outcome
            values[name] = outcome
            say(f"[{len(values)}/{len(tasks)}] {name}")
    return {name: values[name] for name in tasks}


def alone(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """For a task that solves: Pyomo and MUMPS are not thread-safe, and workers have threads."""
    with _ONE_TASK_A_PROCESS:
        return function(*arguments, **keywords)


def on_workers(tasks: Tasks, workers: Workers, say: Callable[[str], None] = _silent) -> Outcomes:
    """Each task's outcome as it ends, wherever `workers` says to run them."""
    if workers.scheduler is not None and tasks:
        with dask_client(workers.scheduler) as client:
            if not client.nthreads():
                say(f"Waiting for a worker to join {workers.scheduler}")
            yield from on_executor(tasks, client.get_executor(pure=False))
    elif workers.executor is not None:
        yield from on_executor(tasks, workers.executor)
    else:
        yield from on_processes(tasks, workers.jobs)


def on_processes(tasks: Tasks, jobs: int | None = None) -> Outcomes:
    """Each worker is a pool of its own, because a pool that loses one worker drops every task.

    A task whose worker dies is tried once more. loky's workers do not import the main script,
    so scripts need no `__main__` guard and notebooks work.
    """
    import loky

    most = jobs or loky.cpu_count()
    waiting, retried = deque(tasks), set()
    running: dict[Future[Any], tuple[Any, Any]] = {}
    kept = _KEPT_POOLS.get()
    idle = [] if kept is None else kept
    try:
        while waiting or running:
            while waiting and len(running) < most:
                pool = idle.pop() if idle else new_pool()
                name = waiting.popleft()
                running[_submit(pool, tasks[name])] = name, pool
            for future in _next_done(running):
                name, pool = running.pop(future)
                outcome = _outcome(future)
                died = isinstance(outcome, BrokenExecutor)
                if died:
                    pool.shutdown(kill_workers=True)
                else:
                    idle.append(pool)
                if died and name not in retried:
                    retried.add(name)
                    waiting.append(name)
                else:
                    yield name, outcome
    finally:
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)
        for pool in idle if kept is None else ():
            pool.shutdown()


@contextmanager
def processes_kept() -> Iterator[None]:
    """Local processes wait for more tasks until the block ends, since starting takes seconds."""
    pools: list[Any] = []
    token = _KEPT_POOLS.set(pools)
    try:
        yield
    finally:
        _KEPT_POOLS.reset(token)
        for pool in pools:
            pool.shutdown()


def on_executor(tasks: Tasks, executor: Executor) -> Outcomes:
    """Should the executor break, as a process pool does, the rest run on local processes."""
    running: dict[Future[Any], Any] = {}
    stranded = {}
    try:
        for name, task in tasks.items():
            running[_submit(executor, task)] = name
        while running:
            for future in _next_done(running):
                name, outcome = running.pop(future), _outcome(future)
                if isinstance(outcome, BrokenExecutor):
                    stranded[name] = tasks[name]
                else:
                    yield name, outcome
    finally:
        for future in running:
            future.cancel()
    # Memory may be what broke it, so they go one at a time.
    yield from on_processes(stranded, jobs=1)


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a Dask scheduler needs the "dask" extra: run pip install distributed, or '
            'pip install ".[dask]" in the project\'s folder'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def new_pool() -> Any:
    import loky

    parent = os.getpid()

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    def prepare() -> None:
        if os.name == "posix":
            threading.Thread(target=end_with_parent, daemon=True).start()
        # Ctrl-C reaches the whole process group; the parent alone decides what it means.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # Pyomo makes locks on import. Under any other method they have names, and a worker
        # that is killed leaves them behind with a warning.
        if "fork" in multiprocessing.get_all_start_methods():
            multiprocessing.set_start_method("fork", force=True)

    return loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=prepare)


def _submit(executor: Executor, task: Callable[[], Any]) -> Future[Any]:
    try:
        return executor.submit(task)
    except Exception as error:
        refused: Future[Any] = Future()
        refused.set_exception(error)
        return refused


def _next_done(running: Mapping[Future[Any], Any]) -> list[Future[Any]]:
    """The time-out lets Ctrl-C through on Windows."""
    wait(running, timeout=1, return_when=FIRST_COMPLETED)
    return [future for future in running if future.done()]


def _outcome(future: Future[Any]) -> Any:
    if future.cancelled():
        return CancelledError("the run was cancelled")
    error = future.exception()
    return future.result() if error is None else error
