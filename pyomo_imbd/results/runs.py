"""One run of a sweep, and how far two runs are apart."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.summaries import verdict

# Two runs that end on one optimum still differ by the solver's tolerance.
_SAME_COST, _SAME_SETTING = 1e-5, 1e-4


class _Fields(NamedTuple):
    scenario: str | None
    k_adj: float | None
    result: Any
    reused: bool = False


class Run(_Fields):
    """One solve of a sweep. `reused` says that it was read from the sweep's folder.

    `start` numbers the random starts from 1, and is 0 for the usual start beside them. `sense` is
    1 for a user's model that minimises, and -1 for one that maximises. Neither is in the tuple,
    which programs unpack.
    """

    start: int | None = None
    sense: int | None = None

    @property
    def label(self) -> str:
        weight = None if self.k_adj is None else f"k_adj {self.k_adj:g}"
        start = None if self.start is None else f"start {self.start}"
        return ", ".join(part for part in (self.scenario, weight, start) if part is not None)

    @property
    def parts(self) -> list[Result]:
        """The result, or that of each block."""
        return [*self.result.values()] if isinstance(self.result, BlockResults) else [self.result]

    @property
    def cost(self) -> float:
        """Per hour, added up over any blocks. NaN without a solution."""
        return float(np.array([part.objective for part in self.parts], float).sum())

    @property
    def own_objective(self) -> float:
        """What was minimised or maximised."""
        blocks = isinstance(self.result, BlockResults)
        own = self.result.objective if blocks else self.result.model_objective
        return self.cost if own is None or _same_cost(own, self.cost) else float(own)

    @property
    def remark(self) -> str:
        return str(self.result.message or max(map(verdict, self.parts), key=len))


def alike(one: Run, other: Run) -> bool:
    """Whether two runs ended on the same objective and settings."""
    if not _same_cost(one.own_objective, other.own_objective) or len(one.parts) != len(other.parts):
        return False
    pairs = [
        (getattr(a.state, kind), getattr(b.state, kind))
        for a, b in zip(one.parts, other.parts, strict=True)
        for kind in ("tap", "shift", "shunt")
    ]
    return all(a.shape == b.shape and np.allclose(a, b, 0, _SAME_SETTING) for a, b in pairs)


def redispatch(best: Run, run: Run) -> float:
    """MW that move from some generators to others between the two runs."""
    if math.isnan(best.cost + run.cost):
        return math.nan
    change: dict[Any, float] = {}
    for sign, side in ((1, run), (-1, best)):
        for block, part in enumerate(side.parts):
            assert part.state is not None
            for unit, p in zip(part.network.generators, part.state.pg.tolist(), strict=True):
                key = block, unit.key
                change[key] = change.get(key, 0.0) + sign * p * part.network.base_mva
    return sum(map(abs, change.values())) / 2


def _same_cost(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME_COST, abs_tol=1e-8)
