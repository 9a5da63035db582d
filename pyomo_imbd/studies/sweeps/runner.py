"""`sweep`: plan the runs, reuse the saved ones, solve the rest."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import write_atomically
from pyomo_imbd.network import Network
from pyomo_imbd.options import SWEEP, Workers
from pyomo_imbd.results import storage
from pyomo_imbd.results.comparison import Run, Sweep
from pyomo_imbd.results.result import Result, load_result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies import executors
from pyomo_imbd.studies.sweeps.plan import Job, plan
from pyomo_imbd.text import money, printable


@SWEEP.shown_on
def sweep(
    case: Any = None,
    *,
    k_adj: float | Iterable[float] | None = None,
    scenarios: Mapping[Any, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Sweep:
    """Solve `case` for each `k_adj`, each scenario, or each pair of the two.

    `scenarios` maps a name to a case, or to a dictionary of `solve` keywords. Runs take place on
    `jobs` local processes, on an `executor` or at a `scheduler`. Other keywords go to every solve.

    A run that raises, or that Ctrl-C cuts off, is reported as failed and the others are kept.
    With `out`, each run is saved as it ends, and a later sweep reuses those of the same network
    and options.
    """
    workers = Workers.among(keywords)
    options = {name: value for name, value in keywords.items() if name not in vars(workers)}
    ledger = _Ledger(plan(case, k_adj, scenarios, options), out, progress)
    with suppress(KeyboardInterrupt):
        tasks = {job: partial(_solve, job.network, job.options) for job in ledger.resume()}
        with closing(executors.on_workers(tasks, workers, ledger.say)) as outcomes:
            for job, outcome in outcomes:
                ledger.enter(job, outcome)
    return ledger.close()


def _solve(network: Network, options: dict[str, Any]) -> Result:
    from pyomo_imbd.studies.solve import solve

    return executors.alone(solve, network, progress=False, on_interrupt="return", **options)


class _Ledger:
    """The runs that have ended, in memory and in the sweep's folder."""

    def __init__(self, jobs: list[Job], out: str | os.PathLike[str] | None, progress: bool) -> None:
        self._jobs, self._progress = jobs, progress
        self._folder = None if out is None else Path(out)
        self._runs: dict[Job, Run] = {}
        self._refusals: list[Exception] = []
        self._inputs = {path for job in jobs for path in storage.input_files(job.network)}
        if self._folder is not None:
            for folder in (self._folder, *(self._folder / job.folder for job in jobs)):
                storage.check_folder(folder, self._inputs)

    def resume(self) -> list[Job]:
        """Take over the saved runs that still apply, and return the jobs that are left."""
        for job in self._jobs:
            if self._folder and storage.saved_tag(self._folder / job.folder) == job.fingerprint:
                with suppress(InputError):
                    self._add(job, load_result(self._folder / job.folder), reused=True)
        return [job for job in self._jobs if job not in self._runs]

    def enter(self, job: Job, outcome: Result | BaseException) -> None:
        if isinstance(outcome, InputError | TypeError):
            self._refusals.append(outcome)
        result = outcome if isinstance(outcome, Result) else _failure(job, _cause(outcome))
        self._add(job, result)
        # A mistyped option must not cost the runs that an earlier sweep saved.
        if self._folder is not None and outcome not in self._refusals:
            unfinished = result.status == "failed" or result.stopped == "interrupt"
            tag = "" if unfinished else job.fingerprint
            try:
                storage.save_result(result, self._folder / job.folder, tag=tag)
            except InputError as error:
                result.notices.append(f"this run was not saved: {error}")

    def close(self) -> Sweep:
        if len(self._refusals) == len(self._jobs):
            raise self._refusals[0]
        unfinished = "the sweep was interrupted before this run ended"
        done = Sweep(
            self._runs.get(job) or Run(job.scenario, job.k_adj, _failure(job, unfinished))
            for job in self._jobs
        )
        if self._folder is not None:
            write = partial(write_atomically, inputs=self._inputs)
            write(self._folder / "sweep.csv", done._table.csv())
            write(self._folder / "sweep.json", storage.json_text(done.to_dict()).encode())
        return done

    def say(self, text: str) -> None:
        if self._progress:
            with suppress(OSError):
                print(printable(text), file=sys.stderr, flush=True)

    def _add(self, job: Job, result: Result, reused: bool = False) -> None:
        run = self._runs[job] = Run(job.scenario, job.k_adj, result, reused)
        cost = "" if result.objective is None else f", {money(result.objective)} per hour"
        effort = "saved earlier" if reused else f"{result.seconds:.1f} s"
        count = f"[{len(self._runs)}/{len(self._jobs)}]"
        self.say(f"{count} {run.label}: {result.status}{cost} ({effort})")


def _cause(error: BaseException) -> str:
    if isinstance(error, BrokenExecutor):
        return executors.WORKER_DIED
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _failure(job: Job, message: str) -> Result:
    return Result(Solution("failed", message, job.network))
