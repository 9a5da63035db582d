"""Generators and DC lines: their limits, their commitment, and convex costs below their own."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial

from pyomo_imbd.bounds.affine import Affine
from pyomo_imbd.bounds.outputs import Output, outputs_of
from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.bounds.program import Builder
from pyomo_imbd.network import Cost, Piecewise, Polynomial
from pyomo_imbd.network.settings import Floats

# A curve is replaced by this many chords, which lose 1/4,096 of a parabola's sag over its range.
_CHORDS = 64
# What evaluating a cost may lose, as a share of the size of its terms.
_COST_ERROR = 1e-13


def supply(builder: Builder, problem: Problem, most_drawn: Floats) -> tuple[Affine, Affine]:
    """The power that goes into each bus, and the generators' real outputs."""
    network, outputs = problem.network, outputs_of(problem, most_drawn)
    units = len(network.generators)
    may_be_off = np.array([output.may_be_off for output in outputs], bool)
    committed = builder.variables(1.0 - may_be_off[: 2 * units : 2], 1.0, enforced=True)
    always = Affine.constant(np.ones(len(outputs) - 2 * units))
    on = Affine.stacked([committed[np.arange(2 * units) // 2], always])

    is_quadratic = np.array([_is_quadratic(output) for output in outputs], bool)
    smooth, others = np.flatnonzero(is_quadratic), np.flatnonzero(~is_quadratic)
    power = _quadratic(builder, [outputs[k] for k in smooth]).summed(smooth, len(outputs))
    power += _in_blocks(builder, [outputs[k] for k in others], on[others]).summed(
        others, len(outputs)
    )
    real, reactive = power[: 2 * units : 2], power[1 : 2 * units : 2]
    _constraint_capability(builder, problem, real, reactive, committed)

    feeds = [(k, *share) for k, output in enumerate(outputs) for share in output.shares.items()]
    source, bus, share = np.array(feeds, float).reshape(-1, 3).T
    source = source.astype(np.intp)
    direction = np.array([1j if output.is_reactive else 1 for output in outputs], complex)
    supplied = (power[source] * (share * direction[source])).summed(bus, len(network.buses))
    lost = Affine.constant(network.column("dc_lines", "loss_fixed"))
    return supplied - lost.summed(network.places("dc_lines", "to_bus"), len(network.buses)), real


def _is_quadratic(output: Output) -> bool:
    if not isinstance(output.cost, Polynomial) or output.may_be_off:
        return False
    higher = output.cost.coefficients[2:]
    return not any(higher[1:]) and all(c >= 0 for c in higher)


def _quadratic(builder: Builder, outputs: list[Output]) -> Affine:
    rows = [
        (each.least, each.most, *(*each.cost.coefficients, 0, 0, 0)[:3])
        for each in outputs
        if isinstance(each.cost, Polynomial)
    ]
    least, most, constant, linear, square = np.array(rows, float).reshape(-1, 5).T
    power = builder.variables(least, most, enforced=True, square=square)
    builder.minimise(power * linear + constant)
    return power


def _in_blocks(builder: Builder, outputs: list[Output], on: Affine) -> Affine:
    """Each output is its least, and a share of each block above that, all times `on`."""
    ranges = [(max(each.low, each.least), min(each.high, each.most)) for each in outputs]
    curves = [
        lower_hull(each.cost, *sorted(ends)) for each, ends in zip(outputs, ranges, strict=True)
    ]
    owner = np.repeat(np.arange(len(curves)), [len(powers) - 1 for powers, _ in curves])
    may_be_off = np.array([each.may_be_off for each in outputs], bool)[owner]
    widths = np.concatenate([[], *(np.diff(powers) for powers, _ in curves)])
    rises = np.concatenate([[], *(np.diff(costs) for _, costs in curves)])
    blocks = builder.variables(0.0, widths, enforced=True)
    builder.nonnegative((on[owner] * widths - blocks)[may_be_off])
    builder.minimise(on * np.array([costs[0] for _, costs in curves]))
    builder.minimise(blocks * (rises / widths))
    builder.zero(on[np.array([low > high for low, high in ranges], bool)])
    return on * np.array([powers[0] for powers, _ in curves]) + blocks.summed(owner, len(curves))


def lower_hull(cost: Cost, low: float, high: float) -> tuple[Floats, Floats]:
    """The corners of a convex piecewise-linear curve that is nowhere above `cost`."""
    largest = max(abs(low), abs(high))
    if isinstance(cost, Piecewise):
        powers = np.unique([low, high, *(p for p, _ in cost.points if low < p < high)])
        reach, sag = largest + max(abs(p) for p, _ in cost.points), 0.0
        size = max(abs(c) for _, c in cost.points) + reach * max(map(abs, cost.slopes))
    else:
        sizes = np.abs([*cost.coefficients, 0.0, 0.0, 0.0])
        powers = np.unique(np.linspace(low, high, _CHORDS + 1 if sizes[2:].any() else 2))
        size = float(polynomial.polyval(largest, sizes))
        # A curve falls below its chord by at most width² / 8 times its greatest second derivative.
        bending = polynomial.polyder([*cost.coefficients, 0.0, 0.0, 0.0], 2)
        most = bending[0] + polynomial.polyval(largest, np.r_[0.0, abs(bending[1:])])
        sag = max(most, 0.0) * np.diff(powers).max(initial=0.0) ** 2 / 8
    costs = np.array([cost(p) for p in powers.tolist()], float)
    hull = [0]
    for k in range(1, len(powers)):
        while len(hull) > 1 and not _bends_up(powers[[*hull[-2:], k]], costs[[*hull[-2:], k]]):
            hull.pop()
        hull.append(k)
    above = (np.interp(powers, powers[hull], costs[hull]) - costs).max()
    return powers[hull], costs[hull] - (above + sag + _COST_ERROR * size)


def _bends_up(powers: Floats, costs: Floats) -> bool:
    before, after = np.diff(costs) / np.diff(powers)
    return bool(before < after)


def _constraint_capability(
    builder: Builder, problem: Problem, real: Affine, reactive: Affine, committed: Affine
) -> None:
    units = problem.network.generators
    sides = [(k, *side) for k, unit in enumerate(units) for side in unit.capability]
    place, a, b, c = np.array(sides, float).reshape(-1, 4).T
    at = place.astype(np.intp)
    builder.nonnegative(committed[at] * c - real[at] * a - reactive[at] * b)
    is_tied = np.array([unit.q_per_p is not None for unit in units], bool)
    builder.zero((reactive - real * np.array([unit.q_per_p or 0.0 for unit in units]))[is_tied])
