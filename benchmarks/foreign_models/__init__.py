"""Models that others designed. Each family's module has `PROBLEMS`, by name."""

from collections.abc import Callable
from typing import NamedTuple

import pyomo.environ as pyo


class Problem(NamedTuple):
    build: Callable[[], pyo.ConcreteModel]
    published: float | None = None
