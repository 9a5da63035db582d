"""Write a model's declarations as integer variables and linear rows, for other solvers."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core import Binary, Block, ConstraintList, Integers, Reals, VarList, quicksum

from pyomo_imbd.declarations.roles import (
    Connectivity,
    OperationLimit,
    OperationLimits,
    Setting,
    applied_scale,
    declared,
    role_of,
)
from pyomo_imbd.errors import InputError


class _Position(NamedTuple):
    """`index` is an expression for the place of a variable's value among its `values`."""

    values: tuple[float, ...]
    index: Any


def add_integers(model: Any) -> None:
    """They go on a new block, `imbd_integers`. A fixed variable keeps its value."""
    block = Block(concrete=True)
    block.variable, block.row = VarList(), ConstraintList()
    settings = list(declared(model, Setting, anywhere=True))
    model.add_component(unique_component_name(model, "imbd_integers"), block)
    positions = ComponentMap()
    for variable, role in settings:
        if not variable.fixed and (position := _restrict(block, variable, role.of(variable))):
            positions[variable] = position
    for _, limits in declared(model, OperationLimits):
        for limit in limits.items:
            _limit_operations(block, limit, positions)
    for edges, graph in declared(model, Connectivity):
        _connect(block, edges, graph)


def _new(block: Any, domain: Any, lower: float, upper: float, value: float) -> Any:
    variable = block.variable.add()
    variable.domain, variable.bounds, variable.value = domain, (lower, upper), value
    return variable


def _restrict(block: Any, variable: Any, setting: Setting) -> _Position | None:
    """x = first + step * integer,  or where the steps differ,  x = sum(value * binary)."""
    values = setting.values
    if setting.continuous:
        block.row.add((values[0], variable, values[-1]))
        return None
    if variable.is_binary() and values == (0, 1):
        return _Position(values, variable)
    now = int(abs(np.array(values) - (variable.value or 0.0)).argmin())
    step = (values[-1] - values[0]) / max(len(values) - 1, 1)
    if np.allclose(np.diff(values), step, rtol=1e-9, atol=0):
        index = _new(block, Integers, 0, len(values) - 1, now)
        block.row.add(variable == values[0] + step * index)
        return _Position(values, index)
    binaries = [_new(block, Binary, 0, 1, int(k == now)) for k in range(len(values))]
    block.row.add(quicksum(binaries) == 1)
    block.row.add(variable == quicksum(v * b for v, b in zip(values, binaries, strict=True)))
    return _Position(values, quicksum(k * binary for k, binary in enumerate(binaries)))


def _limit_operations(block: Any, limit: OperationLimit, positions: Any) -> None:
    """|change| <= count  by steps, or else  |change| <= range * binary;  sum(count) <= most."""
    indices, reach = _indices(limit, positions)
    counts, reach = [], min(reach, limit.max_step)
    if math.isinf(reach) and not limit.by_steps:
        raise InputError(f"{limit.variables[0].name} has a limit on operations, and needs bounds")
    for before, after in pairwise(indices):
        count = _new(
            block, Reals if limit.by_steps else Binary, 0, reach if limit.by_steps else 1, 0
        )
        room = count if limit.by_steps else reach * count
        block.row.add(after - before - room <= 0)
        block.row.add(before - after - room <= 0)
        counts.append(count)
    if counts and limit.most < math.inf:
        block.row.add(quicksum(counts) <= limit.most)


def _indices(limit: OperationLimit, positions: Any) -> tuple[list[Any], float]:
    """The position at the start, if there is one, and in each period; and the longest change."""
    first = limit.variables[0]
    setting = (role := role_of(first, Setting)) and role.of(first)
    start = setting.prior if setting else None
    start = start if limit.start is None else limit.start * applied_scale(first)
    starts = [] if start is None else [start]
    if setting is None:  # an integer is its own position
        bounds = [b for v in limit.variables for b in ((v.value,) if v.fixed else v.bounds)]
        reach = math.inf if None in bounds else float(np.ptp([*bounds, *starts]))
        return [*map(round, starts), *limit.variables], reach

    def index_of(value: float) -> int:
        return int(abs(np.array(setting.values) - value).argmin())

    indices: list[Any] = [*map(index_of, starts)]
    for variable in limit.variables:
        if variable.fixed:
            indices.append(index_of(variable.value))
        elif variable in positions and positions[variable].values == setting.values:
            indices.append(positions[variable].index)
        else:
            raise InputError(f"{variable.name} must have the same values as {first.name}")
    return indices, len(setting.values) - 1


def _connect(block: Any, edges: Any, graph: Connectivity) -> None:
    """A single-commodity flow: one node of each part sends a unit to each of the others."""
    possible = nx.MultiGraph()
    for key, ends in graph.ends.items():
        if ends[0] != ends[1] and not (edges[key].fixed and not edges[key].value):
            possible.add_edge(*ends, present=edges[key])
    for part in nx.connected_components(possible):
        most, inflows = len(part) - 1, {node: list[Any]() for node in sorted(part)}
        for start, end, present in possible.edges(part, data="present"):
            flow = _new(block, Reals, -most, most, 0)
            block.row.add(flow <= most * present)
            block.row.add(-flow <= most * present)
            inflows[start].append(-flow)
            inflows[end].append(flow)
        for flows in list(inflows.values())[1:]:
            block.row.add(quicksum(flows) == 1)
