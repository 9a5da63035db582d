"""The OPFs in a user's model, and whether one of them can be solved apart from the rest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import Constraint, Objective
from pyomo.core.expr.visitor import IdentifyVariableVisitor

from pyomo_imbd.errors import InputError


def is_opf(block: Any) -> bool:
    return hasattr(block.component("homotopy"), "network")


def opf_blocks(model: Any) -> list[Any]:
    """The model itself if `build_model` built on it, or else each active block that it did."""
    if is_opf(model):
        return [model]
    return [block for block in model.block_data_objects(active=True) if is_opf(block)]


def rows_of(block: Any) -> list[Any]:
    """The active objectives and constraints."""
    return list(block.component_data_objects((Objective, Constraint), active=True))


def variables_in(rows: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each row with each of its variables, fixed ones too."""
    visitor = IdentifyVariableVisitor(include_fixed=True, named_expression_cache={})
    for row in rows:
        for variable in visitor.walk_expression(row.expr):
            yield row, variable


def refuse_a_part(block: Any) -> None:
    """Solving a block that the rest of its model depends on would leave that rest broken."""
    if block.parent_block() is None:
        return
    rows = rows_of(block)
    if any(row.ctype is Objective for row in rows):
        own = set(map(id, rows))
        free = {id(variable) for _, variable in variables_in(rows) if not variable.fixed}
        others = (row for row in rows_of(block.model()) if id(row) not in own)
        shared = (pair for pair in variables_in(others) if id(pair[1]) in free)
        if (found := next(shared, None)) is None:
            return
        reason = f"shares {found[1].name} with {found[0].name}"
    else:
        reason = "has no objective of its own"
    raise InputError(
        f"{block.name} is one block of a larger model, and {reason}: solve the whole model, "
        "or get the tables of a solved block from imbd.result_of"
    )
