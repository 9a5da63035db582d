"""Cost per hour as a function of power in per unit."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

from pyomo_imbd.errors import InputError

# Tables are printed with a few digits, so equal slopes come out slightly unequal.
_SLOPE_ROUNDING = 1e-4


@dataclass(frozen=True, slots=True)
class Polynomial:
    """`coefficients[k]` multiplies `p**k`."""

    coefficients: tuple[float, ...] = ()

    def __call__(self, p: float) -> float:
        return sum(c * p**k for k, c in enumerate(self.coefficients))


@dataclass(frozen=True, slots=True)
class Piecewise:
    """A convex curve through `(p, cost)` points. Its end segments go on without end."""

    points: tuple[tuple[float, float], ...]

    def __post_init__(self) -> None:
        if len(self.points) < 2 or any(a[0] >= b[0] for a, b in pairwise(self.points)):
            raise InputError("a piecewise-linear cost needs two or more points of rising power")
        slopes = self.slopes
        allowance = _SLOPE_ROUNDING * max(map(abs, slopes))
        if any(b < a - allowance for a, b in pairwise(slopes)):
            raise InputError("a piecewise-linear cost must be convex, but its price falls")

    @property
    def slopes(self) -> list[float]:
        return [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(self.points)]

    def __call__(self, p: float) -> float:
        segment = bisect_left([power for power, _ in self.points[1:-1]], p)
        start, cost = self.points[segment]
        return cost + self.slopes[segment] * (p - start)


Cost = Polynomial | Piecewise


def first_price(cost: Cost) -> float:
    if isinstance(cost, Piecewise):
        return cost.slopes[0]
    return cost.coefficients[1] if len(cost.coefficients) > 1 else 0.0


def with_first_price(cost: Cost, price: float) -> Cost:
    """The whole curve, tilted so that its `first_price` is this one."""
    change = price - first_price(cost)
    if isinstance(cost, Piecewise):
        return Piecewise(tuple((p, c + change * p) for p, c in cost.points))
    return Polynomial((cost(0.0), price, *cost.coefficients[2:]))
