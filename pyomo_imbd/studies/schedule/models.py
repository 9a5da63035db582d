"""One compiled model for all the periods that differ only in its mutable parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, fields
from operator import attrgetter
from typing import Any

import numpy as np

from pyomo_imbd.engine import Engine, Stopper
from pyomo_imbd.homotopy.stage1 import relax
from pyomo_imbd.network import Generator, Network
from pyomo_imbd.network.costs import first_price, with_first_price
from pyomo_imbd.network.grid import TABLES
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.rounding.paths.sampler import Axes
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.request import Request
from pyomo_imbd.studies.schedule.movers import Mover

_GENERATOR_LIMITS = "pmin", "pmax", "qmin", "qmax"
# For each table, the fields that are parameters of the model, or only a stored state.
_MAY_DIFFER = {
    "buses": ("vmin", "vmax", "vm", "va"),
    "generators": (*_GENERATOR_LIMITS, "p", "q", "cost", "voltage_set_point"),
    "loads": ("p", "q"),
    "dc_lines": ("p", "q_from", "q_to"),
}


class SharedModel:
    """It has an axis for each mover."""

    def __init__(
        self, network: Network, movers: Sequence[Mover], request: Request, stopper: Stopper
    ) -> None:
        self.network, self.movers = network, movers
        self.m = recipe.model_of(network, request)
        self.engine = Engine(self.m, request.method, stopper)
        self.program = program = self.engine.program
        leaders, rows = set(program.choices.columns.tolist()), []
        for mover in movers:
            columns = program.model.columns_of(variable_of(self.m, unit) for unit in mover.units)
            place = next(k for k, column in enumerate(columns.tolist()) if column in leaders)
            rows.append((columns[place], *mover.scale(mover.units[place])))
        columns, origins, steps = np.reshape(rows, (-1, 3)).T
        self.axes = Axes(columns.astype(np.intp), origins, steps)

    def relax(self) -> None:
        """Stage I on the model's own network, which also settles the objective's scale."""
        relaxation = relax(self.engine)
        self.start, self.variables = relaxation.start, relaxation.variables
        self.size = relaxation.size * self.program.scale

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
    priced = (with_first_price(unit.cost, 0.0) for unit in (one, other))
    first, second = (np.ravel(astuple(cost)) for cost in priced)
    is_same_kind = type(one.cost) is type(other.cost) and len(first) == len(second)
    return is_same_kind and np.allclose(first, second, rtol=1e-10, atol=1e-9)
