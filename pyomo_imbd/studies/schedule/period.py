"""One period: its data, its last point, and the solves that can be asked of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pyomo_imbd.engine import Outcome, Path, Solved
from pyomo_imbd.network import Network
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import Data
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.rounding.paths.sampler import Sample, Sampler
from pyomo_imbd.studies.schedule.models import SharedModel

# One of a sampler's methods, with its arguments.
Call = Callable[[Sampler], Sample | None]


class Job(NamedTuple):
    """A solve, with all that a worker needs for it. Costs are of the whole period."""

    data: Data
    hours: float
    start: Point | None
    call: Call

    def run(self, model: SharedModel, last: Point) -> tuple[Sample | None, Point]:
        """The answer, and the period's next start. With none of its own, it takes the `last`."""
        problem, start = model.program.relaxed.replace(data=self.data), self.start or last
        sampler = Sampler(
            model.engine, problem, model.axes, start, model.size, model.variables, self.hours
        )
        return self.call(sampler), sampler.point


class Period:
    """`ends` are the lowest levels that its movers can reach, and the highest."""

    def __init__(self, network: Network, model: SharedModel, ends: Floats, path: Path) -> None:
        self.network, self.model, self.path = network, model, path
        self.size = model.size * network.interval_hours
        self.point: Point | None = None
        bounds = map(model.axes.settings, ends)
        self._data = model.problem_of(network).bounded(model.axes.columns, *bounds).data

    def job(self, call: Call) -> Job:
        return Job(self._data, self.network.interval_hours, self.point, call)

    def outcome(self, solved: Solved) -> Outcome:
        """The model is left with this period's parameters."""
        program, choices = self.model.program, self.model.program.choices
        self.path.end_on("stage2", solved)
        point = choices.moved_to(solved.point, choices.nearest(choices.at(solved.point)))
        self.model.load(self.network)
        return Outcome("solved", "", program, point, optimality_error=solved.optimality_error)
