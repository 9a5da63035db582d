"""From a case and its options to the problem that is bounded. Nothing is left out in silence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network, State, editing, physics
from pyomo_imbd.network.objectives import minimised_in
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.opf.candidates import Candidates, bridges
from pyomo_imbd.options import Posing

OBJECTIVES = "cost", "losses"
# What becomes of each option of `Posing`. One that is not here is refused.
OPTIONS = {
    **dict.fromkeys(("fixed", "objective", "soft", "switchable", "commit"), "relaxed"),
    **dict.fromkeys(("hold_dispatch", "forget_priors"), "in the network already"),
    **dict.fromkeys(("bands", "gang_parallel", "max_switches"), "dropped"),
    "formulation": "the same problem",
}
_SOFT = "Limits are soft, so the bound is for points that may break ratings and voltage limits."
_AS_BROKEN = "The bound is for points that break no rating or voltage limit by more than this one."


def problem_of(network: Network, posing: Posing, *, continuous: bool = False) -> Problem:
    """`network` has been posed, and `posing.switchable` read. Soft limits are still hard here."""
    for name in posing.changed():
        if name not in OPTIONS:
            raise InputError(f"no bound can be proved with {name}")
    if posing.objective not in OBJECTIVES:
        raise InputError(f"no bound can be proved for the objective {posing.objective}")
    candidates = Candidates.of(network, posing.switchable, posing.commit)
    network = candidates.network
    # As in the model, no switching splits the grid, and an unlimited unit is the grid beyond.
    closed = bridges(candidates.contracted()) if candidates.closed else ()
    limited = {unit.key for unit in network.generators if math.isfinite(unit.pmax - unit.pmin)}
    problem = Problem(
        network,
        minimised_in(network, posing.objective),
        posing.fixed,
        continuous,
        frozenset(candidates.closed).difference(closed),
        frozenset(candidates.committed) & limited,
    )
    return checked(problem, bands=posing.bands, max_switches=posing.max_switches)


def checked(problem: Problem, *, bands: bool = False, max_switches: Any = None) -> Problem:
    """With the restrictions that the relaxation drops. Refuse what it cannot hold."""
    for bus in problem.network.buses:
        if not math.isfinite(bus.vmax):
            raise InputError(f"no bound can be proved: {bus.label} has no upper voltage limit")
    dropped = [
        *_unheld(problem),
        *["bands"] * bands,
        *["max_switches"] * (max_switches is not None),
    ]
    return problem.dropping(*dropped)


def _unheld(problem: Problem) -> Iterator[str]:
    network = problem.network
    if network.gangs and not problem.fixed:
        yield "gangs"
    if problem.switchable:
        yield "that switching keeps the grid whole"
    low, high = (network.column("branches", end) for end in ("angle_min", "angle_max"))
    if ((high >= low + math.pi) & ((low > -math.pi) | (high < math.pi))).any():
        yield "angle limits that span 180 degrees or more"


def softened(problem: Problem) -> Problem:
    """With room for whatever soft limits allow."""
    return replace(problem, network=editing.without_soft_limits(problem.network), remark=_SOFT)


def with_room_for(problem: Problem, solved: Network, state: State) -> Problem:
    """With each rating and voltage limit that a solution breaks eased to just what it needs.

    `state` is of the network `solved`, which may have other branches in service. If it breaks
    nothing, this is `problem` itself.
    """
    network, flows = problem.network, physics.flows(solved, state)
    ends = [solved.places("branches", end) for end in ("from_bus", "to_bus")]
    carried = np.abs([flows.from_end, flows.to_end])
    carried /= solved.column("branches", "rating_factors").reshape(-1, 2).T
    carried /= np.where(
        solved.column("branches", "current_limited", bool), state.vm[np.array(ends)], 1.0
    )
    needs: dict[Any, float]
    needs = dict(zip((e.key for e in solved.branches), carried.max(axis=0).tolist(), strict=True))
    needs |= zip(solved.bus_index, state.vm.tolist(), strict=True)
    buses = [
        replace(bus, vmin=min(bus.vmin, vm), vmax=max(bus.vmax, vm))
        if max(bus.vmin - (vm := needs.get(bus.key, bus.vmin)), vm - bus.vmax) > TOLERANCE
        else bus
        for bus in network.buses
    ]
    branches = [
        replace(e, rating=needs[e.key]) if needs.get(e.key, 0.0) > e.rating + TOLERANCE else e
        for e in network.branches
    ]
    eased = network.replace(buses=buses, branches=branches)
    return problem if eased == network else replace(problem, network=eased, remark=_AS_BROKEN)
