"""What a model keeps between solves."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo_imbd.nlp.arrays import Mask
from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.nlp.problem import Point


class LastRun(NamedTuple):
    """A run's solution, with the waypoints of the solves of it and of the relaxed optimum."""

    solution: Point
    waypoint: Point | None = None
    relaxed_waypoint: Point | None = None

    def rescaled(self, factor: float) -> LastRun:
        waypoints = (point and point.rescaled(factor) for point in self[1:])
        return LastRun(self.solution.rescaled(factor), *waypoints)


class Memory:
    """A clone or a pickle of a model starts with none."""

    def __init__(self) -> None:
        self.compiled: CompiledModel | None = None
        self.last_run: LastRun | None = None
        self.objective_weight = 1.0
        self.penalties: Mask | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    @staticmethod
    def of(model: Any) -> Memory:
        return vars(model).setdefault("_imbd_memory", Memory())
