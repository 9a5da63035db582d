"""Real processes, and a real Dask cluster on loopback, with workers that are killed."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import pytest

from pyomo_imbd.errors import InputError
from pyomo_imbd.options import Workers
from pyomo_imbd.workers import executors

TASKS = {
    "before": partial(pow, 2, 3),
    "raises": partial(int, "x"),
    "dies": partial(signal.raise_signal, signal.SIGTERM),
    "after": partial(pow, 3, 2),
}


def check(outcomes):
    outcomes = dict(outcomes)
    assert (outcomes["before"], outcomes["after"]) == (8, 9)
    assert isinstance(outcomes["raises"], ValueError)
    assert isinstance(outcomes["dies"], BrokenExecutor)


@pytest.mark.slow
def test_a_task_that_raises_or_kills_its_process_loses_only_itself():
    check(executors.on_processes(TASKS, jobs=2))


@pytest.mark.slow
def test_a_users_pool_that_breaks_loses_only_the_culprit():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        check(executors.on_executor(TASKS, pool))


@pytest.mark.slow
def test_a_task_whose_worker_is_killed_once_is_tried_again(tmp_path):
    def task():
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            os._exit(1)
        return "done"

    assert dict(executors.on_processes({"only": task})) == {"only": "done"}


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
def test_a_busy_worker_ends_when_its_parent_is_killed():
    script = (
        "import time\n"
        "from pyomo_imbd.workers import executors\n"
        "task = lambda: (print('busy', flush=True), time.sleep(60))\n"
        "list(executors.on_processes({'only': task}))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as parent:
        assert parent.stdout.readline() == "busy\n"
        parent.terminate()
        assert parent.communicate(timeout=20)[0] == ""  # the worker holds the pipe open


def test_workers_are_reused_and_end_with_the_sweep():
    outcomes = executors.on_processes(dict.fromkeys(range(4), os.getpid), jobs=1)
    (worker,) = {pid for _, pid in outcomes}
    with pytest.raises(OSError):
        os.kill(worker, 0)


def test_values_come_in_order_with_progress_or_raise():
    said, tasks = [], {n: partial(executors.alone, pow, n, 2) for n in (3, 1, 2)}
    with ThreadPoolExecutor(2) as pool:
        values = executors.values_of(tasks, Workers(executor=pool), said.append)
        assert list(values.items()) == [(3, 9), (1, 1), (2, 4)]
        assert [line[:5] for line in said] == ["[1/3]", "[2/3]", "[3/3]"]
        with pytest.raises(ValueError, match="invalid literal"):
            executors.values_of({"bad": TASKS["raises"]}, Workers(executor=pool))


def test_a_closed_executor_fails_its_tasks():
    pool = ThreadPoolExecutor()
    pool.shutdown()
    assert isinstance(dict(executors.on_executor({1: int}, pool))[1], RuntimeError)


@pytest.mark.slow
def test_a_scheduler_that_is_not_there_is_bad_input(monkeypatch):
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot reach"), executors.dask_client(address):
            pass


def test_missing_dask_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\.\[dask\]"), executors.dask_client("unused"):
        pass
