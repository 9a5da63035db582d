"""The fewest and smallest actions that meet linearised limits, as a mixed-integer linear program.

    min  sum(action_price z + size_price |d|) + the prices of shed load and of violations
    s.t. excess + slopes d <= violations,   low z <= d <= high z,   sum(z) <= budget

d is a lever's change and z whether it is moved. A discrete lever's d leads to one of its positions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import csc_array

from pyomo_imbd.common.highs import milp
from pyomo_imbd.network.powerflow.circuit import Places
from pyomo_imbd.network.settings import Floats

# In actions: a move over a lever's whole span, and a limit that is met only within its tolerance.
SIZE_PRICE, _TOLERANCE_PRICE = 0.1, 0.02
# How much dearer a violation is beyond the one that the limit began with.
_WORSENING = 5.0
# The price of breaking a limit that held: above any other, but finite so that a point exists.
_NEW_VIOLATION = 1e7
# The first good answer comes early, and the rest of a search tree would only prove it.
_MOST_NODES = 30
# Of a lever whose positions are unevenly spaced, each of which takes a binary.
_MOST_POSITIONS = 12
# As a share of a lever's span: less is the solver's rounding.
_LEAST_MOVE = 1e-6


class Offer(NamedTuple):
    """A lever, in changes from where it began. `positions` are the discrete ones, if any.

    `injects` is the real power that a unit of change adds to its `island`. Moving it takes so many
    `actions`. `near` is its change at the point of linearisation.
    """

    low: float
    high: float
    span: float
    positions: Floats
    actions: int
    injects: float
    is_shed: bool
    island: int
    near: float


class Rows(NamedTuple):
    """excess + slopes @ changes <= 0. A row may be broken by `tolerance` at little cost, and by
    `initial` more at the price of a violation.
    """

    excess: Floats
    slopes: Floats
    tolerance: Floats
    initial: Floats


class Prices(NamedTuple):
    """For each action, and each per unit of violation and of shed load."""

    action: float
    violation: float
    shed: float = 0.0


class Selected(NamedTuple):
    """Each row's `violations` are beyond its tolerance."""

    changes: Floats
    violations: Floats


def select(
    offers: Sequence[Offer],
    rows: Rows,
    prices: Prices,
    imbalance: Floats,
    *,
    budget: int | None = None,
    gap: float | None = None,
    seconds: float = np.inf,
) -> Selected | None:
    """Without a `gap` it is the linear relaxation. None where the solver found no point.

    Redispatch sums to nothing in each island, but for the power that is shed and the island's
    `imbalance`: a row of what its units lack, and one of what they have too much.
    """
    program, count = _Program(), len(offers)
    low, high, span, injects, is_shed, island = (
        np.array([getattr(offer, name) for offer in offers], float)
        for name in ("low", "high", "span", "injects", "is_shed", "island")
    )
    shed = prices.shed * is_shed * injects * span
    ways = np.array([high, -low]) / span
    # Relaxed, an action is paid for by the share of its range that it uses.
    shares = np.divide(prices.action * (gap is None), ways, out=0 * ways, where=ways > 1e-6)
    up = program.variables(SIZE_PRICE * prices.action + shed + shares[0], ways[0])
    down = program.variables(SIZE_PRICE * prices.action - shed + shares[1], ways[1])
    height, each = len(rows.excess), np.eye(len(rows.excess))
    tolerance_price = (
        _TOLERANCE_PRICE * prices.action / max(height, 1) ** 0.5 / rows.tolerance.clip(1e-5)
    )
    tolerance_price = tolerance_price.clip(max=prices.violation / 2)
    tolerated = program.variables(tolerance_price, rows.tolerance)
    left = program.variables(np.full(height, prices.violation), rows.initial)
    worse = program.variables(
        np.where(rows.initial > 0, _WORSENING * prices.violation, _NEW_VIOLATION), np.inf
    )
    slopes = rows.slopes * span
    columns = np.r_[up, down, tolerated, left, worse]
    program.rows(columns, np.hstack([slopes, -slopes, -each, -each, -each]), -np.inf, -rows.excess)
    for k in np.unique(island[injects != 0]).astype(int).tolist():
        power = injects * span * (island == k)
        sent = power * (is_shed == 0)
        program.rows(np.r_[up, down], [np.r_[sent, -sent]], -np.inf, imbalance[0, k])
        program.rows(np.r_[up, down], [np.r_[power, -power]], -imbalance[1, k], np.inf)

    moved = np.zeros(0, np.intp)
    if gap is not None:
        counts = np.array([offer.actions for offer in offers], float)
        moved = program.variables(prices.action * counts, 1.0, whole=True)
        for k, offer in enumerate(offers):
            _link(program, offer, up[k], down[k], moved[k])
        if budget is not None:
            program.rows(moved, [counts], 0, budget)
    if (x := program.solve(gap or 0.0, seconds)) is None:
        return None
    changes = x[up] - x[down]
    is_moved = (abs(changes) > _LEAST_MOVE) & (x[moved] > 0.5 if len(moved) == count else True)
    return Selected((changes * span).clip(low, high) * is_moved, x[left] + x[worse])


def _link(program: _Program, offer: Offer, up: int, down: int, moved: int) -> None:
    """A lever changes only where it is moved, and then to one of its positions."""
    low, high = offer.low / offer.span, offer.high / offer.span
    program.rows([up, down, moved], [[1, 0, -high], [0, 1, low]], -np.inf, 0)
    if not len(positions := offer.positions / offer.span):
        return
    steps = np.diff(positions)
    if len(steps) > 2 and np.ptp(steps) < 1e-6 * steps[0]:
        home = int(abs(positions).argmin())
        (turned,) = program.variables([0.0], len(steps) - home, lower=-home, whole=True)
        program.rows([up, down, moved, turned], [[1, -1, -positions[home], -steps[0]]], 0, 0)
        return
    positions = positions[positions != 0]
    if len(positions) > _MOST_POSITIONS:
        nearest = np.argsort(abs(positions - offer.near / offer.span))[: _MOST_POSITIONS // 2]
        spread = np.linspace(0, len(positions) - 1, _MOST_POSITIONS // 2).astype(int)
        positions = positions[np.union1d(nearest, spread)]
    chosen = program.variables(np.zeros(len(positions)), 1.0, whole=True)
    program.rows([up, down, *chosen], [[1, -1, *-positions]], 0, 0)
    program.rows([moved, *chosen], [[-1, *np.ones(len(chosen))]], 0, 0)


class _Program:
    def __init__(self) -> None:
        self._columns: list[Any] = []
        self._entries: list[Any] = []
        self._sides: list[Any] = []
        self._width = self._height = 0

    def variables(self, prices: Any, upper: Any, lower: float = 0.0, whole: bool = False) -> Places:
        self._columns.append(np.broadcast_arrays(prices, lower, upper, whole))
        self._width += len(prices)
        return np.arange(self._width - len(prices), self._width)

    def rows(self, columns: Any, dense: Any, lower: Any, upper: Any) -> None:
        dense = np.asarray(dense, float)
        rows, places = np.nonzero(abs(dense) > 1e-8)
        self._entries.append(
            (self._height + rows, np.asarray(columns)[places], dense[rows, places])
        )
        self._sides.append(np.broadcast_arrays(lower, upper, np.zeros(len(dense)))[:2])
        self._height += len(dense)

    def solve(self, gap: float, seconds: float) -> Floats | None:
        prices, lower, upper, integrality = np.hstack(self._columns)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = csc_array((values, places), (self._height, self._width))
        found = milp(
            prices,
            integrality=integrality,
            bounds=Bounds(lower, upper),
            constraints=LinearConstraint(matrix, *np.hstack(self._sides)),
            options={"node_limit": _MOST_NODES, "mip_rel_gap": gap, "time_limit": seconds},
        )
        x: Floats | None = found.x
        return x
