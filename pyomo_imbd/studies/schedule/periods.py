"""The periods' problems: the device groups to schedule, and the models that periods share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, fields
from functools import cache
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd import recipe
from pyomo_imbd.engine import Engine, Outcome, Path, Solved, Stopper
from pyomo_imbd.homotopy.stage1 import relax
from pyomo_imbd.network import Device, Generator, Network
from pyomo_imbd.network.costs import first_price, with_first_price
from pyomo_imbd.network.grid import TABLES
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.compile.model import Data
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.options import Switching
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.rounding.trajectories.dynamic_programming import PositionGraph, mean_step
from pyomo_imbd.rounding.trajectories.oracle import CostOracle, CostSample, LevelMap

# A continuous device whose changes are counted is offered this many settings, and its own.
_SAMPLED_SETTINGS = 33
_GENERATOR_LIMITS = "pmin", "pmax", "qmin", "qmax"
# For each table, the fields that are parameters of the model, or only a stored state.
_MAY_DIFFER = {
    "buses": ("vmin", "vmax", "vm", "va"),
    "generators": (*_GENERATOR_LIMITS, "p", "q", "cost", "voltage_set_point", "storage"),
    "loads": ("p", "q"),
    "dc_lines": ("p", "q_from", "q_to"),
}
# One of the oracle's methods, with its arguments.
OracleCall = Callable[[CostOracle], CostSample | None]


class DeviceGroup(NamedTuple):
    """A single device, or a gang of devices that share a position."""

    units: Sequence[Device]
    graph: PositionGraph
    steps: float

    def scale(self, unit: Device) -> tuple[float, float]:
        """One unit's setting at level 0, and its change for each level."""
        values = unit.settings.values
        return values[0], (values[-1] - values[0]) / self.steps


def device_groups(network: Network, switching: Switching, most: float = inf) -> list[DeviceGroup]:
    """The devices to schedule. A continuous one with no cap and no price is left to the OPF.

    No cap is above `most`.
    """
    graph_of, found = cache(PositionGraph.of), []
    alone = ([device] for device in network.devices if not device.settings.gang)
    for units in (*alone, *network.gangs.values()):
        caps = tuple(min(cap_of(unit, switching), most) for unit in units)
        settings = units[0].settings
        max_step = inf if switching.max_step is None else switching.max_step
        is_counted = min(caps) < inf or switching.move_cost > 0 or max_step == 0
        if len(settings.values) < 2 or (settings.continuous and not is_counted):
            continue
        homes = [_share(unit, unit.home) for unit in units]
        shares = _share(units[0], np.array(settings.values))
        if settings.continuous:
            shares, max_step = np.linspace(0, 1, _SAMPLED_SETTINGS), max_step and inf
        if settings.continuous or abs(shares - homes[0]).min() > 1e-9:
            shares = np.unique(np.r_[shares, homes])  # a large bank offers only a sample
        starts = tuple(int(abs(shares - home).argmin()) for home in homes)
        by_steps = units[0].kind != "shunt" and not settings.continuous
        values = tuple(shares.round(13).tolist())
        graph = graph_of(values, starts, caps, by_steps, max_step)
        found.append(DeviceGroup(units, graph, 1 / mean_step(values)))
    return found


def cap_of(device: Device, switching: Switching) -> float:
    caps = device.settings.max_operations, switching.max_operations
    return next((cap for cap in caps if cap is not None), inf)


def _share(device: Device, setting: Any) -> Any:
    values = device.settings.values
    return (setting - values[0]) / (values[-1] - values[0])


class SharedModel:
    """One compiled model for all the periods that differ only in its mutable parameters."""

    def __init__(
        self, network: Network, groups: Sequence[DeviceGroup], request: Request, stopper: Stopper
    ) -> None:
        self.network, self.groups = network, groups
        self.m = recipe.model_of(network, request)
        self.engine = Engine(self.m, request.method, stopper)
        self.program = program = self.engine.program
        leaders, rows = set(program.choices.columns.tolist()), []
        for group in groups:
            columns = program.model.columns_of(variable_of(self.m, unit) for unit in group.units)
            place = next(k for k, column in enumerate(columns.tolist()) if column in leaders)
            rows.append((columns[place], *group.scale(group.units[place])))
        columns, origins, steps = np.reshape(rows, (-1, 3)).T
        self.level_map = LevelMap(columns.astype(np.intp), origins, steps)

    def relax(self) -> None:
        """Stage I on the model's own network, which also settles the objective's scale."""
        relaxation = relax(self.engine)
        self.start, self.variables = relaxation.start, relaxation.variables
        self.size = relaxation.size * self.program.scale

    def output_columns(self, units: Iterable[tuple[int, str]]) -> Indices:
        return self.program.model.columns_of(self.m.pg[key] for key in units)

    def fits(self, network: Network) -> bool:
        own = self.network
        return (
            own.base_mva == network.base_mva
            and all(_alike(getattr(own, t), getattr(network, t), t) for t in TABLES)
            and all(map(_alike_but_for_price, own.generators, network.generators))
        )

    def load(self, network: Network) -> list[Any]:
        """Give the model's parameters a network's values, and return them."""
        base, count, at = network.base_mva, len(network.buses), network.places("loads")
        columns = {
            "pd": np.bincount(at, network.column("loads", "p"), count),
            "qd": np.bincount(at, network.column("loads", "q"), count),
            "price": np.array([first_price(unit.cost) / base for unit in network.generators]),
            **{name: network.column("buses", name) for name in ("vmin", "vmax")},
            **{name: network.column("generators", name) for name in _GENERATOR_LIMITS},
        }
        parameters = []
        for name, numbers in columns.items():
            members = list(self.m.component(name).values())
            for member, number in zip(members, numbers.tolist(), strict=True):
                member.value = number
            parameters += members
        return parameters

    def problem_of(self, network: Network) -> Subproblem:
        relaxed = self.program.relaxed
        return relaxed.replace(data=self.program.model.reread(relaxed.data, self.load(network)))


def _alike(ones: Sequence[Any], others: Sequence[Any], table: str) -> bool:
    if ones is others or not (ones or others):
        return True
    if len(ones) != len(others):
        return False
    names = (each.name for each in fields(ones[0]) if each.compare)
    rest = attrgetter(*(name for name in names if name not in _MAY_DIFFER.get(table, ())))
    return all(rest(one) == rest(other) for one, other in zip(ones, others, strict=True))


def _alike_but_for_price(one: Generator, other: Generator) -> bool:
    if one.cost == other.cost:
        return True
    evaluate = (with_first_price(unit.cost, 0.0) for unit in (one, other))
    first, second = (np.ravel(astuple(cost)) for cost in evaluate)
    is_same_kind = type(one.cost) is type(other.cost) and len(first) == len(second)
    return is_same_kind and np.allclose(first, second, rtol=1e-10, atol=1e-9)


class Pull(NamedTuple):
    """A proximal term on the variables in these `columns`."""

    columns: Indices
    weights: Floats
    centres: Floats

    def on(self, problem: Subproblem) -> Subproblem:
        weight, centre = np.zeros((2, len(problem.free)))
        weight[self.columns], centre[self.columns] = self.weights, self.centres
        return problem.replace(proximal_weight=weight * problem.free, proximal_centre=centre)


class PeriodJob(NamedTuple):
    """One solve of a period, with all that a worker needs for it."""

    data: Data
    hours: float
    start: Point | None
    call: OracleCall
    pull: Pull | None

    def run(self, model: SharedModel, last: Point) -> tuple[CostSample | None, Point]:
        """The sample, and the period's next start. Without a `start`, it begins from `last`."""
        problem, start = model.program.relaxed.replace(data=self.data), self.start or last
        problem = self.pull.on(problem) if self.pull else problem
        oracle = CostOracle(
            model.engine, problem, model.level_map, start, model.size, model.variables, self.hours
        )
        return self.call(oracle), oracle.point


class PeriodProblem:
    """One period's data and last point. `ends` are each group's lowest and highest levels.

    Where the periods are linked, the `pull` on its outputs stands in for the others.
    """

    def __init__(self, network: Network, model: SharedModel, ends: Floats, path: Path) -> None:
        self.network, self.model, self.path = network, model, path
        self.size = model.size * network.interval_hours
        self.point: Point | None = None
        self.pull: Pull | None = None
        bounds = map(model.level_map.settings, ends)
        self._data = model.problem_of(network).bounded(model.level_map.columns, *bounds).data

    def job(self, call: OracleCall) -> PeriodJob:
        return PeriodJob(self._data, self.network.interval_hours, self.point, call, self.pull)

    def problem(self, levels: Floats | None = None) -> Subproblem:
        """With the settings fixed at these levels, or else continuous."""
        problem, level_map = (
            self.model.program.relaxed.replace(data=self._data),
            self.model.level_map,
        )
        return (
            problem
            if levels is None
            else problem.fixing(level_map.columns, level_map.settings(levels))
        )

    def outcome(self, solved: Solved) -> Outcome:
        """Also loads this period's parameters into the shared model, for the verification."""
        program, choices = self.model.program, self.model.program.choices
        self.path.end_on("stage2", solved)
        point = choices.moved_to(solved.point, choices.nearest(choices.at(solved.point)))
        self.model.load(self.network)
        return Outcome("solved", "", program, point, optimality_error=solved.optimality_error)
