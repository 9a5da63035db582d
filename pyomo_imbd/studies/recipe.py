"""The steps that studies are made of: case, network, model, outcome, solution, result."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo_imbd.common import interrupts
from pyomo_imbd.common.steps import Step
from pyomo_imbd.declarations.roles import is_rescaled
from pyomo_imbd.engine import Outcome
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.network import Network, State, editing
from pyomo_imbd.network.faults import band_faults, obvious_faults
from pyomo_imbd.network.parallel import gang_parallel
from pyomo_imbd.opf.limits import harden
from pyomo_imbd.opf.model import build_model
from pyomo_imbd.opf.transfer import carried_over, load_state
from pyomo_imbd.options import Posing
from pyomo_imbd.results import storage
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.studies.conclusion import conclude, doubt, with_marginal_losses
from pyomo_imbd.studies.notices import left_undone
from pyomo_imbd.studies.request import Request

_TRY_SOFT = "With --soft, voltage limits, ratings and bands break where they must."


def posed(case: Any, request: Request) -> Network:
    """The network of a case, as the request wants it solved."""
    network = editing.without_dead_islands(read(case, **vars(request.reading)))
    if request.posing.hold_dispatch:
        network = editing.hold_dispatch(network)
    if request.posing.forget_priors:
        network = editing.forget_priors(network)
    if request.posing.gang_parallel:
        network = gang_parallel(network)
    check_out(network, request)
    return network


def check_model(m: Any, request: Request) -> None:
    """What stands in for `posed` where the user has built the model."""
    if is_rescaled(m):
        raise InputError(
            "a model after core.scale_model is not in its network's units: solve it with "
            'SolverFactory("imbd"), then call propagate_solution'
        )
    if not hasattr(m.component("homotopy"), "network"):
        raise InputError(
            'solve takes a model from build_model; for any other use SolverFactory("imbd")'
        )
    if request.posing.changed() or request.reading.changed() or request.start is not None:
        raise InputError("a model's problem is already posed: give solve only the method's options")
    check_out(m.homotopy.network.value, request)


def check_out(network: Network, request: Request) -> None:
    """Refuse a folder in which the result could not be saved, or would replace an input."""
    if request.reporting.out is not None:
        storage.check_folder(request.reporting.out, storage.input_files(network, request.reading))


def starting_state(network: Network, request: Request) -> State | None:
    """None is a flat start."""
    if request.start is None:
        return State.stored_in(network) if request.method.start == "case" else None
    if request.start.state is None:
        raise InputError("the result to start from has no operating point")
    return carried_over(request.start.state, request.start.network, network)


def ruled_out(network: Network, request: Request | None = None) -> Solution | None:
    """The answer for a network whose faults can be seen without solving."""
    posing = Posing() if request is None else request.posing
    faults = obvious_faults(network) or (band_faults(network) if posing.bands else [])
    lasting = faults and obvious_faults(editing.without_soft_limits(network))
    if not (faults := lasting if posing.soft else faults):
        return None
    message = "the case cannot have a solution, whatever the settings"
    message = message if lasting else f"{message}. {_TRY_SOFT}"
    return Solution("infeasible", message, network, diagnosis=faults)


def model_of(network: Network, request: Request, start: State | None = None, **placing: Any) -> Any:
    """`placing` is `build_model`'s `block` and `share_devices`."""
    posing = request.posing
    m = build_model(
        network,
        formulation=request.formulation,
        fixed=posing.fixed,
        objective=posing.objective,
        soft=posing.soft,
        bands=posing.bands,
        **placing,
    )
    if request.breakable is not None:
        harden(m, but=request.breakable)
    if start is not None:
        load_state(m, network, start)
    return m


def verified(
    m: Any, network: Network, outcome: Outcome, path: Sequence[Step], request: Request
) -> Solution:
    """The outcome on a model or block, as `failed` unless the network's equations confirm it."""
    fixed = request.posing.fixed
    solution = conclude(m, network, outcome)
    if reason := doubt(solution, fixed):
        solution = replace(solution, status="failed", message=reason, prices=None)
    if solution.status == "infeasible" and not solution.soft:
        solution = replace(solution, message=f"{solution.message.rstrip('.')}. {_TRY_SOFT}")
    solution = with_marginal_losses(solution)
    return replace(solution, path=path, notices=list(left_undone(solution, fixed)))


def delivered(solution: Solution, request: Request) -> Result:
    """Timed and saved, before a Ctrl-C that ended the run is heeded."""
    result = Result(replace(solution, seconds=time.perf_counter() - request.began))
    if request.reporting.out is not None:
        result.save(request.reporting.out)
    if result.stopped == "interrupt":
        interrupts.react(request.reporting.on_interrupt, result.objective is not None)
    return result
