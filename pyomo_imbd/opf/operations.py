"""`limit_operations`: a schedule's cap, for a model whose periods its user has linked."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_imbd.declarations.discrete import declare_limit, in_order
from pyomo_imbd.errors import InputError
from pyomo_imbd.opf.blocks import is_opf
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.options import Switching


def limit_operations(
    periods: Iterable[Any],
    max_operations: int | None = None,
    *,
    max_step: int | None = None,
    start: float | None = None,
    by_steps: bool | None = None,
) -> None:
    """Cap the operations of a discrete variable over time, given one for each period in order.

    Or give the periods' blocks, to cap each of their stepped devices that has no cap of its own.
    The first period counts from `start`, by default the first variable's prior. An operation is one
    step if `by_steps`, and otherwise any change; by default it is a step, but for a grid's shunts.
    """
    Switching(max_operations, max_step)
    given = in_order(periods)
    if not all(isinstance(each, BlockData) for each in given):
        by_steps = not _is_shunt(given[0]) if by_steps is None else by_steps
        declare_limit(given, max_operations, max_step, start, by_steps)
        return
    if start is not None:
        raise InputError("start belongs to one device: give its variables, and not the blocks")
    for block in given:
        if not is_opf(block):
            raise InputError(f"{block.name} is not a block that build_model built on")
    for device in given[0].homotopy.network.value.devices:
        if not device.settings.continuous:
            own = device.settings.max_operations
            having = (block for block in given if device.key in block.component(device.kind))
            variables = [variable_of(block, device) for block in having]
            most = max_operations if own is None else own
            limit_operations(variables, most, max_step=max_step, by_steps=by_steps)


def _is_shunt(variable: Any) -> bool:
    block = variable.parent_block() if hasattr(variable, "parent_block") else None
    return block is not None and is_opf(block) and variable.parent_component() is block.shunt
