"""Models that others designed. Each family's module has `PROBLEMS`, by name."""

from collections.abc import Callable
from typing import NamedTuple

import pyomo.environ as pyo


class Problem(NamedTuple):
    """With a `reference`, which builds the same problem, SCIP's optimum of that is the peer."""

    build: Callable[[], pyo.ConcreteModel]
    published: float | None = None
    reference: Callable[[], pyo.ConcreteModel] | None = None
