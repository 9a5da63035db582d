"""Find a solver by its name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_imbd.nlp.ipopt import Ipopt
from pyomo_imbd.nlp.problem import Solver


def make_solver(solver: Any, options: Mapping[str, Any] | None = None, tee: bool = False) -> Solver:
    return Ipopt(options, tee)
