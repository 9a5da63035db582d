"""From the analysis of the returned point to its status, its message and the prices of security."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pyomo_imbd.common.text import counted
from pyomo_imbd.network.objectives import objective_at
from pyomo_imbd.network.outages import Contingency
from pyomo_imbd.network.outages.factors import RESERVES
from pyomo_imbd.results.outages import NOT_ANALYSED, OutageAnalysis, OutageResult, worst_first
from pyomo_imbd.results.security import Binding, Securing
from pyomo_imbd.results.solution import Solution, Status
from pyomo_imbd.studies.security.cuts import ACTIVE
from pyomo_imbd.studies.security.decomposition import OuterIterate

_MOST_NAMED = 5
_STOPS = {"time limit": "the time limit cut the search short", "interrupt": "interrupted"}
_VOLTAGE_LIMITS = {"low voltage": "lower voltage limit", "high voltage": "upper voltage limit"}
_PRICED = "Prices include what one more MW adds to the price of the violations after outages."


def already_secure(plain: Solution, iterate: OuterIterate) -> Solution:
    securing = Securing(0.0, _objective(plain), failing_before=0, rounds=0)
    return plain.with_parts(OutageAnalysis(tuple(iterate.rows)), securing)


def not_analysed(plain: Solution, contingencies: Sequence[Contingency]) -> Solution:
    rows = [OutageResult(each.label, "unsolved", message=NOT_ANALYSED) for each in contingencies]
    message = "interrupted before the outages were analysed; this point takes no account of them"
    found = replace(plain, status=unsecured(plain), message=message, stopped="interrupt")
    return found.with_parts(OutageAnalysis(tuple(rows)))


def judged(
    found: Solution,
    iterate: OuterIterate,
    plain: Solution,
    first: OuterIterate,
    rounds: int,
    stopped: str | None,
) -> Solution:
    """`iterate` is the analysis of `found`, and `first` that of the `plain` optimum."""
    if found.status == "failed":
        return found
    if found.model_objective is None and plain.model_objective is None:
        before, after = _objective(plain), _objective(found)
    else:
        before, after = first.master.objective, iterate.master.objective
    cost = first.master.outcome.program.sign * (after - before)
    binding = sorted(_binding(iterate), key=lambda pair: -pair[0])
    securing = Securing(cost, before, len(first.failing), rounds, [each for _, each in binding])
    if worst_first(iterate.rows):
        is_priced = found.prices is not None and iterate.master.predicted.any()
        notices = [*found.notices, *[_PRICED] * bool(is_priced)]
        found = replace(found, status=unsecured(found), notices=notices)
    found = replace(found, message=remarks(iterate.rows, stopped), stopped=stopped)
    return found.with_parts(OutageAnalysis(tuple(iterate.rows)), securing)


def remarks(rows: Sequence[OutageResult], stopped: str | None) -> str:
    said = [f"{_STOPS[stopped]}; this is the best analysed point so far"] if stopped else []
    if failing := worst_first(rows):
        labels = ", ".join(row.label for row in failing[:_MOST_NAMED])
        more = ", ..." if len(failing) > _MOST_NAMED else ""
        lead = "it does not secure" if stopped else "no dispatch was found that secures"
        said.append(f"{lead} {counted(len(failing), 'outage')}: {labels}{more}")
    return "; ".join(said)


def unsecured(solution: Solution) -> Status:
    """`violating` would promise available settings, which a relaxed point does not have."""
    return "relaxed" if solution.status == "relaxed" else "violating"


def _objective(solution: Solution) -> float:
    if solution.model_objective is not None:
        return solution.model_objective
    assert solution.state is not None
    return objective_at(solution.network, solution.state, solution.minimised)


def _binding(iterate: OuterIterate) -> Iterator[tuple[float, Binding]]:
    """The binding limits of secure outages. Their multipliers rank voltages and flows alike."""
    network, scale = iterate.master.network, iterate.master.outcome.program.scale
    for monitored, multiplier in iterate.master.multipliers.items():
        k, limit = monitored
        row, price = iterate.rows[k], multiplier * scale * monitored.weight
        if limit.kind == "thermal":
            kind, element = "rating", network.branches[limit.place].label
            price, unit = price / network.base_mva, "MVA"
        elif limit.kind in RESERVES:
            kind, element = limit.kind, "the units that respond"
            price, unit = price / network.base_mva, "MW"
        else:
            kind = _VOLTAGE_LIMITS.get(limit.kind, f"largest {limit.kind}")
            element, unit = network.buses[limit.place].label, "p.u."
        if multiplier > ACTIVE and row.status == "secure":
            yield multiplier, Binding(row.label, kind, element, price, unit)
