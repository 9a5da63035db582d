"""What a schedule found, and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.network import Device, Generator, Network, State, links, physics
from pyomo_imbd.network.devices import operations as operations_of
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.results import tables
from pyomo_imbd.results.moves import scales
from pyomo_imbd.results.solution import Solution, Status
from pyomo_imbd.results.table import Table


@dataclass(frozen=True)
class Plan:
    """`solutions` has a verified one for each period, or none. `times` may be empty.

    `move_cost` is an operation's part in the cost. `curtailable` has the keys of the units whose
    `pmax` is what is available. A new field needs a default, which the schedules
    of earlier releases then load with.
    """

    status: Status
    message: str
    name: str
    hours: Sequence[float]
    times: Sequence[str] = ()
    solutions: Sequence[Solution] = ()
    move_cost: float = 0.0
    diagnosis: Sequence[Finding] = ()
    notices: Sequence[str] = ()
    seconds: float = 0.0
    stopped: str | None = None
    curtailable: Sequence[tuple[int, str]] = ()

    @property
    def minimises_losses(self) -> bool:
        return any(solution.minimised == "losses" for solution in self.solutions)

    @property
    def devices(self) -> Sequence[Device]:
        return self.solutions[0].network.devices if self.solutions else ()

    @cached_property
    def states(self) -> list[tuple[Network, State]]:
        return [(each.network, each.state) for each in self.solutions if each.state is not None]

    @cached_property
    def paths(self) -> Floats:
        """Devices by periods, in the network's units."""
        periods = [
            {(d.kind, d.key): state.setting(d) for d in n.devices} for n, state in self.states
        ]
        return np.array([[each[d.kind, d.key] for each in periods] for d in self.devices])

    @cached_property
    def operations(self) -> dict[str, NDArray[np.intp]]:
        """Of each device, in each period."""
        pairs = zip(self.devices, self.paths, strict=True)
        return {device.label: operations_of(device, path) for device, path in pairs}

    @cached_property
    def stores(self) -> list[Generator]:
        return links.storage_units([network for network, _ in self.states])

    @cached_property
    def energy(self) -> dict[str, Floats]:
        """Of each storage unit, in MWh at the end of each period."""
        outputs = links.outputs_of(self.stores, self.states)
        held = links.energies(self.stores, outputs, self.hours).clip(0)
        return {
            u.label: self.states[0][0].base_mva * e
            for u, e in zip(self.stores, held.T, strict=True)
        }

    @cached_property
    def curtailment(self) -> dict[str, Floats]:
        """Of each curtailable unit, in MWh in each period."""
        keys, unused = set(self.curtailable), dict[str, Floats]()
        for period, (network, state) in enumerate(self.states if keys else ()):
            for unit, output in zip(network.generators, state.pg.tolist(), strict=True):
                if unit.key in keys:
                    if unit.label not in unused:
                        unused[unit.label] = np.zeros(len(self.hours))
                    unused[unit.label][period] = network.base_mva * max(unit.pmax - output, 0.0)
        return {label: power * self.hours for label, power in unused.items()}


def energy(plan: Plan) -> Table:
    return Table({"period": np.arange(len(plan.solutions)), **plan.energy})


def curtailment(plan: Plan) -> Table:
    return Table({"period": np.arange(len(plan.solutions)), **plan.curtailment})


def settings(plan: Plan) -> Table:
    columns = {
        device.label: path * scales(plan.solutions[0].network)[device.kind]
        for device, path in zip(plan.devices, plan.paths, strict=True)
    }
    return Table({"period": np.arange(len(plan.solutions)), **columns})


def operations(plan: Plan) -> Table:
    return Table({"period": np.arange(len(plan.solutions)), **plan.operations})


def periods(plan: Plan) -> Table:
    states, count = plan.states, len(plan.states)
    bases = np.array([network.base_mva for network, _ in states])
    voltages = [state.vm[~network.column("buses", "star", bool)] for network, state in states]
    columns = {
        "period": np.arange(count),
        "time": list(plan.times[:count]) or [""] * count,
        "hours": np.array(plan.hours[:count]),
        "status": [solution.status for solution in plan.solutions],
        "cost": np.array([physics.cost(*pair) for pair in states]) * plan.hours[:count],
        "load_mw": bases * [physics.demand(n, state.vm).real.sum() for n, state in states],
        "losses_mw": bases * [physics.losses(*pair) for pair in states],
        "vm_low": np.array([vm.min() for vm in voltages]),
        "vm_high": np.array([vm.max() for vm in voltages]),
        "operations": sum(plan.operations.values(), np.zeros(count, int)),
    }
    totals = {"stored_mwh": plan.energy, "curtailed_mwh": plan.curtailment}
    return Table(columns | {name: sum(each.values()) for name, each in totals.items() if each})


def of(plan: Plan) -> dict[str, Table]:
    """The schedule's own tables, and those of its periods, one period after another."""
    if not plan.solutions:
        return {}
    parts: dict[str, dict[int, Table]] = {}
    for period, solution in enumerate(plan.solutions):
        for name, table in tables.of(solution).items():
            parts.setdefault(name, {})[period] = table
    present = [energy] * bool(plan.energy) + [curtailment] * bool(plan.curtailment)
    own = {table.__name__: table(plan) for table in (periods, settings, operations, *present)}
    return own | {name: _stacked(by_period) for name, by_period in parts.items()}


def _stacked(parts: dict[int, Table]) -> Table:
    """A column that a period lacks is empty there."""

    def cells(part: Table, name: str) -> NDArray[np.object_]:
        return np.asarray(part[name] if name in part.columns else [np.nan] * len(part), object)

    first = next(iter(parts.values()))
    names = dict.fromkeys(name for part in parts.values() for name in part.columns)
    columns = {name: np.concatenate([cells(p, name) for p in parts.values()]) for name in names}
    numbers = np.repeat(list(parts), [len(part) for part in parts.values()])
    return Table({"period": numbers, **columns}, first.keys + 1, first.counts)
