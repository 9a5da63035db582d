"""The one recipe for an OPF: model, homotopy, verification, and a second price for soft limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_imbd.engine import Outcome
from pyomo_imbd.method import Homotopy
from pyomo_imbd.network import Network, State
from pyomo_imbd.network.violations import Broken, broken_limits, severity
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.limits import excesses_of
from pyomo_imbd.opf.transfer import load_random_start
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.checking import solution_on
from pyomo_imbd.studies.request import Request

# The first price of a violation is as high as a solve from scratch can bear. From its solution,
# one this many times higher is within reach.
_SECOND_PRICE = 100.0


class Optimum(NamedTuple):
    """A study may go on from the `outcome` on the model `m`. Without them, nothing was solved."""

    solution: Solution
    m: Any = None
    outcome: Outcome | None = None


def solve_network(network: Network, request: Request, seed: Sequence[int] | None = None) -> Optimum:
    """With a `seed`, from a random point."""
    start = recipe.starting_state(network, request) if seed is None else None
    if hopeless := recipe.ruled_out(network, request):
        return Optimum(hopeless)
    try:
        m = recipe.model_of(network, request, start)
        if seed is not None:
            load_random_start(m, seed)
        run = Homotopy(request.engine(m))
    except KeyboardInterrupt:
        message = "interrupted before the first sub-problem"
        return Optimum(Solution("failed", message, network, stopped="interrupt"))
    outcome = run.solve(load=False)
    first = Optimum(recipe.verified(m, network, outcome, run.steps, request), m, outcome)
    is_open = first.solution.status == "violating" and not (outcome.stopped or request.method.paper)
    return _at_the_second_price(first, request) if is_open else first


def solve_model(m: Any, request: Request) -> Optimum:
    """A user's model keeps its own prices, and is left holding the solution."""
    run = Homotopy(request.engine(m))
    outcome = run.solve()
    return Optimum(replace(solution_on(m, outcome), path=run.steps), m, outcome)


def _at_the_second_price(optimum: Optimum, request: Request) -> Optimum:
    """Keep the soft limits that were broken only because that was cheap."""
    first, m, outcome = optimum
    assert outcome is not None and outcome.point is not None
    outcome.load()
    # Other settings are worth a second search only where the rounding is to blame.
    is_held = bool(_broken(first, first.relaxed_state))
    method = replace(request.method, start="case", no_stage1=False, nu1_schedule=None)
    try:
        with _price_raised(m, first.network, is_held):
            run = Homotopy(replace(request, method=method).engine(m, falls_back=False))
            again, path = run.solve(), [*first.path, *run.steps]
            second = recipe.verified(m, first.network, again, path, request)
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


def _broken(solution: Solution, state: State | None) -> list[Broken]:
    if state is None:
        return []
    return list(broken_limits(solution.network, state, bands=solution.bands))
