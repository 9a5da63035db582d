"""The recipe that every study of an OPF follows.

A case is posed as a network and built as a model. The homotopy gives an outcome, the network's own
equations confirm it as a solution, and that is delivered as a result.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData

from pyomo_imbd.common.steps import Step
from pyomo_imbd.declarations.roles import is_rescaled
from pyomo_imbd.engine import Outcome
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.formats.switchable import read_switchable
from pyomo_imbd.method import Homotopy
from pyomo_imbd.network import Network, State, editing
from pyomo_imbd.network.faults import band_faults, obvious_faults
from pyomo_imbd.network.parallel import gang_parallel
from pyomo_imbd.network.powerflow import solve_power_flow
from pyomo_imbd.network.violations import Violation, broken_limits, severity
from pyomo_imbd.opf.blocks import is_opf
from pyomo_imbd.opf.candidates import Candidates
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.limits import excesses_of, harden
from pyomo_imbd.opf.model import build_model
from pyomo_imbd.opf.transfer import carried_over, load_decisions, load_random_start, load_state
from pyomo_imbd.options import Posing
from pyomo_imbd.recipe.conclusion import (
    conclude,
    left_undone,
    network_error,
    solution_on,
    with_marginals,
)
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.results import storage
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import VERIFIED, Solution

# The first price of a violation is as high as a solve from scratch can bear. From its solution,
# one this many times higher is within reach.
_SECOND_PRICE = 100.0
_TRY_SOFT = "With --soft, voltage limits, ratings and bands break where they must."


class Optimum(NamedTuple):
    """A study may go on from the `outcome` on the model `m`. Without them, nothing was solved."""

    solution: Solution
    m: Any = None
    outcome: Outcome | None = None


def solve_network(network: Network, request: Request, seed: Sequence[int] | None = None) -> Optimum:
    """With a `seed`, from a random point."""
    start = starting_state(network, request) if seed is None else None
    network, request = _with_switchable_read(network, request)
    if hopeless := ruled_out(network, request):
        return Optimum(hopeless)
    try:
        m = model_of(network, request, start)
        if seed is not None:
            load_random_start(m, seed)
        run = Homotopy(request.engine(m))
    except KeyboardInterrupt:
        message = "interrupted before the first sub-problem"
        return Optimum(Solution("failed", message, network, stopped="interrupt"))
    outcome = run.solve(load=False)
    first = Optimum(verified(m, network, outcome, run.steps, request), m, outcome)
    is_open = first.solution.status == "violating" and not (outcome.stopped or request.method.paper)
    return _at_the_second_price(first, request) if is_open else first


def _with_switchable_read(network: Network, request: Request) -> tuple[Network, Request]:
    posing = request.posing
    if request.method.relaxed:
        refuse_decisions(network, request, "relaxed", "a branch or unit that is half on is no grid")
    if posing.switchable is None:
        return network, request
    posing = replace(posing, switchable=read_switchable(posing.switchable, network))
    notices = Candidates.of(network, posing.switchable).network.notices
    return editing.with_notices(network, notices), replace(request, posing=posing)


def refuse_decisions(case: Any, request: Request, option: str, advice: str) -> None:
    """For an option that needs the branches and units in service to be settled."""
    names = {"switchable": request.posing.switchable is not None, "commit": request.posing.commit}
    if isinstance(case, BlockData) and is_opf(case):
        candidates = case.homotopy.candidates.value
        names = {"switchable": candidates.closed, "commit": candidates.committed}
    for name, is_given in names.items():
        if is_given:
            raise InputError(f"{name} does not work with {option}: {advice}")


def solve_model(m: Any, request: Request) -> Optimum:
    """A user's model keeps its own prices, and is left holding the solution."""
    run = Homotopy(request.engine(m))
    outcome = run.solve()
    return Optimum(replace(solution_on(m, outcome), path=run.steps), m, outcome)


def posed(case: Any, request: Request) -> Network:
    """The network of a case, as the request wants it solved."""
    network = editing.without_dead_islands(read(case, **vars(request.reading)))
    if request.posing.objective == "redispatch":
        network = _at_its_power_flow(network)
    if request.posing.hold_dispatch:
        network = editing.hold_dispatch(network)
    if request.posing.forget_priors:
        network = editing.forget_priors(network)
    if request.posing.gang_parallel:
        network = gang_parallel(network)
    check_out(network, request)
    return network


def _at_its_power_flow(network: Network) -> Network:
    flow = solve_power_flow(network)
    if flow.state is None:
        notice = f"Redispatch counts from the outputs in the case, since {flow.message}."
        return editing.with_notices(network, [notice])
    return flow.state.store_in(network)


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
        inputs = [*storage.input_files(network, request.reading), *request.posing.files()]
        storage.check_folder(request.reporting.out, inputs)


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
    whole = _at_its_most(network, posing)
    has_bands = posing.bands and posing.switchable is None  # Opening a transformer ends its band.
    faults = obvious_faults(whole) or (band_faults(whole) if has_bands else [])
    lasting = faults and obvious_faults(editing.without_soft_limits(whole))
    if not (faults := lasting if posing.soft else faults):
        return None
    message = "the case cannot have a solution, whatever the settings"
    message = message if lasting else f"{message}. {_TRY_SOFT}"
    return Solution("infeasible", message, network, diagnosis=faults)


def _at_its_most(network: Network, posing: Posing) -> Network:
    """With all in service that may be, and no output demanded of a unit that may be shut down."""
    candidates = Candidates.of(network, posing.switchable, posing.commit)
    if not candidates.committed:
        return candidates.network
    units = [
        replace(unit, pmax=max(unit.pmax, 0.0), qmax=max(unit.qmax, 0.0))
        if unit.key in candidates.committed
        else unit
        for unit in candidates.network.generators
    ]
    return candidates.network.replace(generators=units)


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
        switchable=posing.switchable,
        max_switches=posing.max_switches,
        commit=posing.commit,
        **placing,
    )
    if request.breakable is not None:
        harden(m, but=request.breakable)
    if request.start is not None:
        load_decisions(m, request.start.network)
    if start is not None:
        load_state(m, network, start)
    return m


def verified(
    m: Any, network: Network, outcome: Outcome, path: Sequence[Step], request: Request
) -> Solution:
    """The outcome on a model or block, as `failed` unless the network's equations confirm it."""
    fixed = request.posing.fixed
    solution = conclude(m, network, outcome)
    if reason := network_error(solution, fixed):
        solution = replace(solution, status="failed", message=reason, prices=None)
    if solution.status == "infeasible" and not solution.soft:
        solution = replace(solution, message=f"{solution.message.rstrip('.')}. {_TRY_SOFT}")
    solution = with_marginals(solution)
    return replace(solution, path=path, notices=list(left_undone(solution, fixed)))


def delivered(solution: Solution, request: Request) -> Result:
    return request.deliver(Result(replace(solution, seconds=request.seconds)))


def _at_the_second_price(optimum: Optimum, request: Request) -> Optimum:
    """Keep the soft limits that were broken only because that was cheap."""
    first, m, outcome = optimum
    assert outcome is not None and outcome.point is not None
    outcome.load()
    # Other settings are worth a second search only where the rounding is to blame.
    candidates = m.homotopy.candidates.value
    is_decided = not (candidates.closed or candidates.committed)
    is_held = is_decided and bool(_broken(first, first.relaxed_state))
    method = replace(request.method, start="case", no_stage1=False, nu1_schedule=None)
    try:
        with _price_raised(m, first.network, is_held):
            run = Homotopy(replace(request, method=method).engine(m, falls_back=False))
            again, path = run.solve(), [*first.path, *run.steps]
            second = verified(m, first.network, again, path, request)
    except KeyboardInterrupt:
        return optimum._replace(solution=replace(first, stopped="interrupt"))
    before, after = _broken(first, first.state), _broken(second, second.state)
    is_fewer = len(after) < len(before) and severity(after) < severity(before)
    if not (second.status in VERIFIED and is_fewer):
        return optimum._replace(solution=replace(first, path=path, stopped=second.stopped))
    second = replace(second, relaxed_state=first.relaxed_state) if is_held else second
    point = outcome.point.replace(x=outcome.program.model.values())
    return Optimum(second, m, replace(outcome, point=point, ending=again.ending))


@contextmanager
def _price_raised(m: Any, network: Network, hold_settings: bool) -> Iterator[None]:
    def multiply_price(factor: float) -> None:
        m.violation_price.value *= factor
        for excess in excesses_of(m):  # each is measured in what it costs
            excess.set_value(factor * max(excess.value, 0.0))

    discrete = (variable_of(m, each) for each in network.devices if not each.settings.continuous)
    held = [variable for variable in discrete if hold_settings and not variable.fixed]
    multiply_price(_SECOND_PRICE)
    for variable in held:
        variable.fix()
    try:
        yield
    finally:
        multiply_price(1 / _SECOND_PRICE)
        for variable in held:
            variable.unfix()


def _broken(solution: Solution, state: State | None) -> list[Violation]:
    if state is None:
        return []
    return list(broken_limits(solution.network, state, bands=solution.bands))
