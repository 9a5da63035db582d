"""`solve`: from a case to a verified result."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_imbd import interrupts
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.homotopy.controller import Homotopy
from pyomo_imbd.homotopy.declarations import is_rescaled
from pyomo_imbd.network import Network, State, editing
from pyomo_imbd.network.faults import obvious_faults
from pyomo_imbd.nlp.solvers.choosing import make_solver
from pyomo_imbd.opf.model import build_model
from pyomo_imbd.opf.snapshot import carried_over, network_of
from pyomo_imbd.opf.transfer import load_state
from pyomo_imbd.options import Options
from pyomo_imbd.results import storage
from pyomo_imbd.results.progress import Progress
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.steps import Step
from pyomo_imbd.studies.conclusion import conclude, conclude_custom, doubt


def solve(
    case: Any,
    *,
    fixed: bool = False,
    relaxed: bool = False,
    max_moves: int | None = None,
    gap: float | None = None,
    hold_dispatch: bool = False,
    forget_priors: bool = False,
    k_adj: float = 0.1,
    start: str | Result | None = None,
    formulation: str = "polar",
    rounding: str | Callable[[Any], Any] = "guided",
    no_stage1: bool = False,
    no_stage2: bool = False,
    solver: Any = "cyipopt",
    solver_options: Mapping[str, Any] | None = None,
    corrector: bool | None = None,
    time_limit: float | None = None,
    on_interrupt: str = "warn",
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
    out: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Result:
    """Solve the AC-OPF of a `Network`, of anything that `read` takes, or of a `build_model`.

    The keywords are the command line's options, and those of `read`. Bad input raises
    `InputError`; every other ending is a `Result` with a `status`. So is Ctrl-C, unless
    `on_interrupt` is `raise`.
    """
    began = time.perf_counter()
    interrupts.checked_reaction(on_interrupt)
    with _reporting(callback, progress) as report, PauseGC():
        method: dict[str, Any] = {
            "k_adj": k_adj,
            "rounding": rounding,
            "relaxed": relaxed,
            "max_moves": max_moves,
            "gap": gap,
            "start": "case" if isinstance(start, Result) else start,
            "no_stage1": no_stage1,
            "no_stage2": no_stage2,
            "solver": solver,
            "solver_options": solver_options,
            "corrector": corrector,
            "time_limit": time_limit,
            "callback": report,
        }
        Options(**method)
        make_solver(solver, solver_options)  # so that a missing one is reported before any work
        if isinstance(case, BlockData):
            posing = (
                fixed,
                hold_dispatch,
                forget_priors,
                formulation != "polar",
                isinstance(start, Result),
            )
            _check_model(case, any(posing) or any(v is not None for v in reading.values()))
            _check_out(out, case.homotopy.network.value, reading)
            solution = _solve_model(case, method, began)
        else:
            network = editing.without_dead_islands(read(case, **reading))
            network = editing.hold_dispatch(network) if hold_dispatch else network
            network = editing.forget_priors(network) if forget_priors else network
            _check_out(out, network, reading)
            state = _starting_state(network, start)
            solution = _solve_network(network, formulation, fixed, state, method, began)
    result = Result.from_solution(replace(solution, seconds=time.perf_counter() - began))
    if out is not None:
        result.save(out)
    if result.stopped == "interrupt":
        interrupts.react(on_interrupt, result.objective is not None)
    return result


def _solve_network(
    network: Network,
    formulation: str,
    fixed: bool,
    state: State | None,
    method: dict[str, Any],
    began: float,
) -> Solution:
    if faults := obvious_faults(network):
        message = "the case cannot have a solution, whatever the settings"
        return Solution("infeasible", message, network, diagnosis=faults)
    try:
        m = build_model(network, formulation=formulation, fixed=fixed)
        if state is not None:
            load_state(m, network, state)
        run = Homotopy(m, _began=began, **method)
    except KeyboardInterrupt:
        message = "interrupted before the first sub-problem"
        return Solution("failed", message, network, stopped="interrupt")
    solution = conclude(m, network, run.solve(load=False))
    if reason := doubt(solution, fixed):
        solution = replace(solution, status="failed", message=reason, prices=None)
    return replace(solution, path=run.steps, notices=_unavailable(network) if fixed else ())


def _solve_model(m: Any, method: dict[str, Any], began: float) -> Solution:
    run = Homotopy(m, _began=began, **method)
    outcome = run.solve()
    return replace(conclude_custom(m, network_of(m), outcome), path=run.steps)


def _starting_state(network: Network, start: str | Result | None) -> State | None:
    if not isinstance(start, Result):
        return State.stored_in(network) if start == "case" else None
    if start.state is None:
        raise InputError("the result to start from has no operating point")
    return carried_over(start.state, start.network, network)


def _unavailable(network: Network) -> list[str]:
    off = [device for device in network.devices if abs(device.home - device.prior) > 1e-9]
    if not off:
        return []
    example = f"such as {off[0].label}"
    return [f"Devices held at a value that is not one of their settings: {len(off)}, {example}."]


def _check_model(m: Any, posed_again: bool) -> None:
    if is_rescaled(m):
        raise InputError(
            "a model after core.scale_model is not in its network's units: solve it with "
            'SolverFactory("imbd"), then call propagate_solution'
        )
    if not hasattr(m.component("homotopy"), "network"):
        raise InputError(
            'solve takes a model from build_model; for any other use SolverFactory("imbd")'
        )
    if posed_again:
        raise InputError("a model's problem is already posed: give solve only the method's options")


def _check_out(out: Any, network: Network, reading: Mapping[str, Any]) -> None:
    if out is not None:
        files = (reading.get(name) for name in ("controls", "costs"))
        paths = [file for file in files if isinstance(file, str | os.PathLike)]
        storage.check_folder(out, [*storage.input_files(network), *paths])


@contextmanager
def _reporting(
    callback: Callable[[Step], object] | None, progress: bool
) -> Iterator[Callable[[Step], object] | None]:
    if not progress:
        yield callback
        return
    display = Progress()

    def report(step: Step) -> None:
        display(step)
        if callback is not None:
            callback(step)

    try:
        yield report
    finally:
        display.close()
