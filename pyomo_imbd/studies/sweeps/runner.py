"""`sweep`: plan the runs, reuse the saved ones, solve the rest."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_imbd.common.text import money, printable
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network
from pyomo_imbd.options import SWEEP, Starts, Workers
from pyomo_imbd.results import storage
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.manifest import RUN_FOLDER, manifest_of
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.results.sweep import Run, Sweep, load_run
from pyomo_imbd.studies.sweeps.plan import Job, plan
from pyomo_imbd.workers import executors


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
    """Solve `case` for each `k_adj`, each scenario, or each pair of the two, and from `starts`.

    `case` may also be a model from `build_model`, which is left as it is, or a function that
    builds one. `scenarios` maps a name to a case, or to a dictionary of keywords for that function
    and for `solve`. Runs take place on `jobs` local processes, on an `executor` or at a
    `scheduler`. Other keywords go to every run.

    A run that raises, or that Ctrl-C cuts off, is reported as failed and the others are kept.
    With `out`, each run is saved as it ends, and a later sweep reuses those of the same network
    and options.
    """
    workers, starts = Workers.among(keywords), Starts.among(keywords)
    options = {k: v for k, v in keywords.items() if k not in vars(workers) | vars(starts)}
    store = _RunStore(plan(case, k_adj, scenarios, starts, options, out is not None), out, progress)
    with suppress(KeyboardInterrupt):
        tasks = {job: _task(job) for job in store.resume()}
        with closing(executors.on_workers(tasks, workers, store.say)) as outcomes:
            for job, outcome in outcomes:
                store.enter(job, outcome)
    varied = {"k_adj": k_adj, "scenarios": scenarios and list(scenarios)}
    given = {name: value for name, value in varied.items() if value is not None}
    return store.close(storage.as_call("sweep", given | keywords))


def _task(job: Job) -> Callable[[], Any]:
    case = job.subject if isinstance(job.subject, Network) else job.subject.build
    return partial(executors.alone, _solve, case, job.seed, job.options)


def _solve(case: Any, seed: tuple[int, int] | None, options: dict[str, Any]) -> Any:
    from pyomo_imbd.studies.solve import solve_from

    quietly = {"progress": False, "on_interrupt": "return"}
    return solve_from(case if isinstance(case, Network) else case(), seed, options | quietly)


class _RunStore:
    """The runs that have ended, in memory and in the sweep's folder."""

    def __init__(self, jobs: list[Job], out: str | os.PathLike[str] | None, progress: bool) -> None:
        self._jobs, self._progress = jobs, progress
        self._folder = None if out is None else Path(out)
        self._runs: dict[Job, Run] = {}
        self._refusals: list[Exception] = []
        networks = (network for job in jobs for network in job.networks)
        inputs = {path for network in networks for path in storage.input_files(network)}
        if self._folder is not None:
            for folder in (self._folder, *(self._folder / job.folder for job in jobs)):
                storage.check_folder(folder, inputs, ("sweep.csv", Sweep.figures_file))

    def resume(self) -> list[Job]:
        """Take over the saved runs that still apply, and return the jobs that are left."""
        for job in self._jobs:
            with suppress(InputError):
                saved = load_run(self._folder / job.folder) if self._folder else None
                if saved is not None and saved.fingerprint == job.fingerprint:
                    self._add(job, saved, reused=True)
        return [job for job in self._jobs if job not in self._runs]

    def enter(self, job: Job, outcome: Result | BlockResults | BaseException) -> None:
        if isinstance(outcome, InputError | TypeError):
            self._refusals.append(outcome)
        result = _failure(job, _cause(outcome)) if isinstance(outcome, BaseException) else outcome
        self._add(job, result)
        # A mistyped option must not cost the runs that an earlier sweep saved.
        if self._folder is not None and not isinstance(outcome, InputError | TypeError):
            unfinished = result.status == "failed" or result.stopped == "interrupt"
            result.fingerprint = "" if unfinished else job.fingerprint
            try:
                storage.save_member(result, self._folder, job.folder, Sweep.kind)
            except InputError as error:
                result.notices.append(f"this run was not saved: {error}")

    def close(self, asked: str) -> Sweep:
        if len(self._refusals) == len(self._jobs):
            raise self._refusals[0]
        unfinished = "the sweep was interrupted before this run ended"
        done = Sweep(
            self._runs.get(job) or _run(job, _failure(job, unfinished)) for job in self._jobs
        )
        done.asked = asked
        if self._folder is not None:
            # An earlier sweep's other runs stay, since this one resumes or extends it.
            runs = filter(RUN_FOLDER.fullmatch, manifest_of(self._folder).folders)
            storage.save(done, self._folder, saved_members=list(runs))
        return done

    def say(self, text: str) -> None:
        if self._progress:
            with suppress(OSError):
                print(printable(text), file=sys.stderr, flush=True)

    def _add(self, job: Job, result: Result | BlockResults, reused: bool = False) -> None:
        run = self._runs[job] = _run(job, result, reused)
        unit = " per hour" if isinstance(result, Result) else ""
        cost = "" if result.objective is None else f", {money(result.objective)}{unit}"
        effort = "saved earlier" if reused else f"{result.seconds:.1f} s"
        count = f"[{len(self._runs)}/{len(self._jobs)}]"
        self.say(f"{count} {run.label}: {result.status}{cost} ({effort})")


def _run(job: Job, result: Result | BlockResults, reused: bool = False) -> Run:
    run = Run(job.scenario, job.k_adj, result, reused)
    run.start = job.start
    if not isinstance(job.subject, Network):
        run.sense = -1 if job.subject.maximises else 1
    return run


def _cause(error: BaseException) -> str:
    if isinstance(error, BrokenExecutor):
        return executors.WORKER_DIED
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _failure(job: Job, message: str) -> Result | BlockResults:
    results = [Result(Solution("failed", message, network)) for network in job.networks]
    if isinstance(job.subject, Network) or not job.subject.has_blocks:
        return results[0]
    return BlockResults(dict(zip(job.subject.networks, results, strict=True)), None)
