"""A branch's settings, cut into the pieces whose convex hull the relaxation takes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Branch, Control
from pyomo_imbd.network.verification import TOLERANCE

Span = tuple[float, float]

# A branch with no more settings than this has a piece for each. Each costs as much as a branch.
_FEW_SETTINGS = 7
# Other ranges are cut into up to this many pieces, while that makes no more than so many in all.
_MOST_CUTS, _SPARE_PIECES = 4, 200
# No setting is ruled out that a verified point, which may break limits a little, could have.
_ROOM = 1 + 10 * TOLERANCE


class Pieces(NamedTuple):
    """A number in each field for one piece, or an array for all.

    A piece has a range of ratios, of shifts, and of factors on the impedance. `current` is the
    most that its series impedance carries.
    """

    branch: Any
    ratio_low: Any
    ratio_high: Any
    shift_low: Any
    shift_high: Any
    factor_low: Any
    factor_high: Any
    current: Any


def pieces_of(problem: Problem) -> Pieces:
    network = problem.network
    limits = list(zip(*(each.tolist() for each in problem.voltages), strict=True))
    voltages = dict(zip(network.bus_index, limits, strict=True))
    transformers = sum(device.kind != "shunt" for device in network.devices)
    cuts = min(max(_SPARE_PIECES // max(transformers, 1), 1), _MOST_CUTS)
    found = [
        (place, *piece)
        for place, each in enumerate(network.branches)
        for piece in _pieces(problem, each, voltages[each.from_bus], voltages[each.to_bus], cuts)
    ]
    branch, *others = np.array(found, float).reshape(-1, len(Pieces._fields)).T
    return Pieces(branch.astype(np.intp), *others)


def _pieces(
    problem: Problem, branch: Branch, at_from: Span, at_to: Span, cuts: int
) -> Iterator[tuple[float, ...]]:
    current = _most_current(branch, at_to)
    ratios = _settings(problem, branch.tap_changer, branch.ratio)
    shifts = _settings(problem, branch.phase_shifter, branch.shift)
    if ratios[0][0] <= 0:
        raise InputError(f"no bound can be proved: {branch.label} has a ratio that is not positive")
    if branch.tap_changer is not None:
        ratios = _reachable(ratios, branch, current, at_from, at_to)
    if len(ratios) * len(shifts) > _FEW_SETTINGS or _is_range(ratios) or _is_range(shifts):
        table = branch.correction  # Over a narrower range, its factor is known better.
        by_tap = table.by == "tap" if table else shifts[0][0] == shifts[-1][1]
        cuts = _FEW_SETTINGS if table else cuts
        ratios, shifts = _cut(ratios, cuts if by_tap else 1), _cut(shifts, 1 if by_tap else cuts)
    for ratio, shift in itertools.product(ratios, shifts):
        yield *ratio, *shift, *_factors(problem, branch, ratio, shift), current


def _settings(problem: Problem, control: Control | None, own: float) -> list[Span]:
    if control is None or control.locked or problem.fixed:
        return [(own, own)]
    if control.continuous or problem.continuous:
        return [(control.values[0], control.values[-1])]
    return [(value, value) for value in control.values]


def _is_range(spans: list[Span]) -> bool:
    return spans[0][0] < spans[0][1]


def _cut(spans: list[Span], count: int) -> list[Span]:
    """At most `count` ranges that hold a continuous range, or a list of settings."""
    if _is_range(spans):
        return list(itertools.pairwise(np.linspace(*spans[0], count + 1).tolist()))
    ends = sorted({len(spans) * k // count for k in range(count + 1)})
    return [(spans[first][0], spans[after - 1][1]) for first, after in itertools.pairwise(ends)]


def _most_current(branch: Branch, at_to: Span) -> float:
    """What the rating allows at the to end, and what goes to ground there."""
    low, high = at_to
    if not (branch.current_limited or low):
        return math.inf
    rated = branch.rating * branch.rating_factors[1] / (1.0 if branch.current_limited else low)
    return abs(rated) + (abs(branch.to_shunt) + abs(branch.charging) / 2) * high


def _reachable(
    ratios: list[Span], branch: Branch, current: float, at_from: Span, at_to: Span
) -> list[Span]:
    """The ratios that the voltage limits leave, given the most that the impedance can drop."""
    factor = max(map(abs, branch.correction.factors)) if branch.correction else 1.0
    drop = 0.0 if branch.is_tie else factor * math.hypot(branch.r, branch.x) * current
    least, most = at_to[0] / _ROOM - drop * _ROOM, (at_to[1] + drop) * _ROOM
    lowest = at_from[0] / most if most > 0 else 0.0
    highest = at_from[1] / least if least > 0 else math.inf
    left = [(max(low, lowest), min(high, highest)) for low, high in ratios]
    # If none is left, it is for a certificate to say so.
    return [(low, high) for low, high in left if low <= high] or ratios


def _factors(problem: Problem, branch: Branch, ratio: Span, shift: Span) -> Span:
    table = branch.correction
    if table is None or branch.is_tie:
        return 1.0, 1.0
    by_tap = table.by == "tap"
    control, (low, high) = (branch.tap_changer, ratio) if by_tap else (branch.phase_shifter, shift)
    corners = [low, high, *(setting for setting in table.settings if low < setting < high)]
    factors = np.interp(corners, table.settings, table.factors)
    least, most = float(factors.min()), float(factors.max())
    if problem.continuous and control is not None and not control.continuous and low < high:
        # Between settings the model rounds each corner off, by under a tenth of bend times step.
        slopes = np.r_[0.0, np.diff(table.factors) / np.diff(table.settings), 0.0]
        step = np.diff(control.values).max()
        near = abs(np.clip(table.settings, low, high) - table.settings) < step
        rounding = float(abs(np.diff(slopes))[near].sum() * step / 10)
        least, most = least - rounding, most + rounding
    if least <= 0:
        raise InputError(
            f"no bound can be proved: the impedance correction of {branch.label} is not positive"
        )
    return least, most
