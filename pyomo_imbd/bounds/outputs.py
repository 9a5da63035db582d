"""Finite ranges for the outputs of generators and DC lines, which a certificate needs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Cost, DcLine, Generator, Polynomial
from pyomo_imbd.network.costs import first_price
from pyomo_imbd.network.settings import Floats

# A range that is derived here is widened by this share, so that it never binds.
_ROOM = 0.01
# Each round carries a limit across one DC line, or from real to reactive output.
_ROUNDS = 4


@dataclass
class Output:
    """A real or reactive power, of which each of `shares` goes into the bus at that place.

    `least` and `most` start as its limits, `low` and `high`, and close in on what it can be.
    """

    element: Generator | DcLine
    is_reactive: bool
    low: float
    high: float
    cost: Cost
    shares: dict[int, float]
    may_be_off: bool = False

    def __post_init__(self) -> None:
        self.least, self.most = self.low, self.high
        if self.may_be_off:
            self.least, self.most = min(self.low, 0.0), max(self.high, 0.0)

    def narrow(self, ends: tuple[float, float]) -> None:
        """A limit is never crossed here, since only a certificate may show infeasibility."""
        least, most = min(ends), max(ends)
        least, most = least - _ROOM * (1 + abs(least)), most + _ROOM * (1 + abs(most))
        if max(self.least, least) < min(self.most, most):
            self.least, self.most = max(self.least, least), min(self.most, most)
        elif self.least < self.most:
            self.least = max(self.least, min(least, self.most - 1))
            self.most = min(self.most, max(most, self.least + 1))


def outputs_of(problem: Problem, most_drawn: Floats) -> list[Output]:
    """The generators' real and reactive outputs in turn, and then the DC lines' three each.

    `most_drawn` is the most power that all else can take from each balance, or give to it.
    """
    outputs = list(_outputs(problem))
    balances: dict[Any, dict[Any, list[tuple[Output, float]]]] = defaultdict(dict)
    for output in outputs:
        shares: dict[int, float] = defaultdict(float)
        for bus, share in output.shares.items():
            shares[int(problem.nodes[bus])] += share
        for node, share in shares.items():
            if share:
                alike = balances[node, output.is_reactive].setdefault(_kind(output), [])
                alike.append((output, share))
    units = outputs[: 2 * len(problem.network.generators)]
    for _ in range(_ROUNDS):
        for real, reactive in zip(units[::2], units[1::2], strict=True):
            _narrow_by_capability(real, reactive)
        for (node, _), kinds in balances.items():
            _narrow_by_balance(list(kinds.values()), float(most_drawn[node]))
    for output in outputs:
        if not math.isfinite(output.most - output.least):
            power = "reactive" if output.is_reactive else "real"
            raise InputError(
                f"no bound can be proved: the {power} power of {output.element.label} is "
                "unlimited, and so is that of another source which could take it up. Give one of "
                "them limits"
            )
    return outputs


def _outputs(problem: Problem) -> Iterator[Output]:
    network, free = problem.network, Polynomial()

    def priced(cost: Cost) -> Cost:
        return free if problem.minimised == "losses" else cost

    for unit in network.generators:
        at, off = {network.bus_index[unit.bus]: 1.0}, unit.key in problem.committable
        yield Output(unit, False, unit.pmin, unit.pmax, priced(unit.cost), at, off)
        low, high = unit.qmin, unit.qmax
        if unit.current_limited:  # Its limits are those at 1 p.u., and may follow the voltage.
            voltages = [1.0, *(each[network.bus_index[unit.bus]] for each in problem.voltages)]
            low, high = (
                widest(limit * v for v in voltages) if math.isfinite(limit) else limit
                for widest, limit in ((min, low), (max, high))
            )
        yield Output(unit, True, low, high, priced(unit.reactive_cost), at, off)
    for link in network.dc_lines:
        start, end = network.bus_index[link.from_bus], network.bus_index[link.to_bus]
        shares = (
            {start: -1.0, end: 1 - link.loss_share} if start != end else {end: -link.loss_share}
        )
        yield Output(link, False, link.pmin, link.pmax, priced(link.cost), shares)
        yield Output(link, True, link.q_from_min, link.q_from_max, free, {start: 1.0})
        yield Output(link, True, link.q_to_min, link.q_to_max, free, {end: 1.0})


def _kind(output: Output) -> Any:
    """Outputs of one kind at one balance can stand in for each other, at no cost."""
    element, cost = output.element, output.cost
    if isinstance(element, Generator):
        is_tied = bool(element.capability) or element.q_per_p is not None
    else:
        is_tied = not output.is_reactive
    is_linear = isinstance(cost, Polynomial) and not any(cost.coefficients[2:])
    return ("price", first_price(cost)) if is_linear and not is_tied else id(output)


def _narrow_by_capability(real: Output, reactive: Output) -> None:
    unit = real.element
    assert isinstance(unit, Generator)
    sides = list(unit.capability)
    if unit.q_per_p is not None:
        sides += [(unit.q_per_p, -1.0, 0.0), (-unit.q_per_p, 1.0, 0.0)]
    for a, b, c in sides:
        for own, weight, other, others in ((real, a, reactive, b), (reactive, b, real, a)):
            rest = min(others * other.least, others * other.most) if others else 0.0
            if weight and math.isfinite(rest):
                limit = max(c, 0.0) if own.may_be_off else c
                own.narrow(((limit - rest) / weight, -math.copysign(math.inf, weight)))


def _narrow_by_balance(kinds: list[list[tuple[Output, float]]], most_drawn: float) -> None:
    """Each kind supplies what the others leave. Some best point has no two of a kind opposed."""
    least = [sum(min(s * each.least, s * each.most) for each, s in kind) for kind in kinds]
    most = [sum(max(s * each.least, s * each.most) for each, s in kind) for kind in kinds]
    for k, kind in enumerate(kinds):
        low = -most_drawn - sum(most[:k] + most[k + 1 :])
        high = most_drawn - sum(least[:k] + least[k + 1 :])
        if len(kind) > 1:
            forced = sum(abs(min(max(0.0, each.low), each.high)) for each, _ in kind)
            low, high = min(low, 0.0) - 2 * forced, max(high, 0.0) + 2 * forced
        for output, share in kind:
            output.narrow((low / share, high / share))
