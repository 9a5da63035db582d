"""The method's options."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.steps import Step

ROUNDINGS = "guided", "sensitivity", "nearest"


@dataclass(frozen=True)
class Options:
    """`start` is `flat` for Stage I in full, or `case` to begin at the variables' own values.
    None begins at the model's last solution where it has one, and is `flat` otherwise.
    `corrector` puts Newton steps in front of the solver: by default, for cyipopt with no options.
    """

    k_adj: float = 0.1
    rounding: str | Callable[[Any], Any] = "guided"
    relaxed: bool = False
    max_moves: int | None = None
    gap: float | None = None
    start: str | None = None
    no_stage1: bool = False
    no_stage2: bool = False
    solver: Any = "cyipopt"
    solver_options: Mapping[str, Any] | None = None
    corrector: bool | None = None
    tee: bool = False
    time_limit: float | None = None
    callback: Callable[[Step], object] | None = None

    def __post_init__(self) -> None:
        moves, limit = self.max_moves, self.time_limit
        rules = {
            "k_adj": (
                isinstance(self.k_adj, Real) and 0 <= self.k_adj < math.inf,
                "a number, 0 or more",
            ),
            "rounding": (
                callable(self.rounding) or self.rounding in ROUNDINGS,
                f"{', '.join(ROUNDINGS)} or a function",
            ),
            "max_moves": (
                moves is None or (isinstance(moves, Integral) and moves >= 0),
                "a whole number, 0 or more",
            ),
            "gap": (
                self.gap is None or (isinstance(self.gap, Real) and 0 <= self.gap < math.inf),
                "a share of the cost, 0 or more",
            ),
            "start": (self.start in (None, "flat", "case"), "flat or case"),
            "time_limit": (
                limit is None or (isinstance(limit, Real) and limit >= 0),
                "a number of seconds",
            ),
            "callback": (self.callback is None or callable(self.callback), "a function"),
        }
        for name, (holds, expected) in rules.items():
            if not holds:
                raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")

    @property
    def corrects(self) -> bool:
        is_default = isinstance(self.solver, str) and self.solver == "cyipopt"
        return is_default and not self.solver_options if self.corrector is None else self.corrector
