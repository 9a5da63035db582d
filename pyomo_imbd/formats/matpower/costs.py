"""Rows of `gencost` and `dclinecost`."""

from __future__ import annotations

from math import isfinite

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.matpower.case import HUGE, Table
from pyomo_imbd.formats.matpower.columns import PIECEWISE, POLYNOMIAL
from pyomo_imbd.network import Cost, Piecewise, Polynomial


def read_cost(table: Table, row: int, base_mva: float) -> Cost:
    model, _, _, count, *data = table.values[row].tolist()
    if model not in (PIECEWISE, POLYNOMIAL):
        cause = f"the cost model is 1 (piecewise linear) or 2 (polynomial), not {model:g}"
        raise table.error(cause, row, "MODEL")
    needed = count * (2 if model == PIECEWISE else 1)
    if not (count.is_integer() and 0 <= needed <= len(data)):
        raise table.error(f"{count:g} does not fit the {len(data)} values after it", row, "NCOST")
    data = data[: int(needed)]
    if not all(abs(value) < HUGE for value in data):
        raise table.error("a cost must be made of finite numbers", row, "COST")
    try:
        if model == POLYNOMIAL:
            return _polynomial(data[::-1], base_mva)
        listed = zip((mw / base_mva for mw in data[::2]), data[1::2], strict=True)
        points = tuple(dict.fromkeys(listed))  # Rows are padded by repeating a point.
        return Polynomial((points[0][1],)) if len(points) == 1 else Piecewise(points)
    except InputError as error:
        raise table.error(error.cause, row, "COST") from None


def _polynomial(per_mw: list[float], base_mva: float) -> Polynomial:
    while per_mw and per_mw[-1] == 0:
        per_mw.pop()
    coefficients, scale = [], 1.0
    for coefficient in per_mw:
        coefficients.append(coefficient * scale)
        scale *= base_mva
    if not all(map(isfinite, coefficients)):
        raise InputError("the polynomial is too large to evaluate")
    return Polynomial(tuple(coefficients))


def cost_row(cost: Cost, base_mva: float) -> list[float]:
    if isinstance(cost, Piecewise):
        points = np.multiply(cost.points, (base_mva, 1))
        return [PIECEWISE, 0, 0, len(points), *points.ravel().tolist()]
    per_mw = [c / base_mva**k for k, c in enumerate(cost.coefficients)] or [0.0]
    return [POLYNOMIAL, 0, 0, len(per_mw), *per_mw[::-1]]
