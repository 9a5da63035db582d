"""A user's model as the subject of a sweep: copied for each run, and known again by its content."""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import cloudpickle
from pyomo.core import Objective, Param, Var, maximize

from pyomo_imbd.declarations.roles import Setting, declared
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.rows import scaling_factors
from pyomo_imbd.opf.blocks import is_opf, network_of, opf_blocks, refuse_coupled_block, rows_of


class ModelFactory:
    """How a worker gets a model of its own, and what the sweep must know of it.

    `builder` makes it anew; without one it is pickled. The `digest` takes a while to work out, so
    there is one only if the sweep is `saved`.
    """

    def __init__(self, model: Any, builder: Callable[[], Any] | None, saved: bool) -> None:
        blocks = opf_blocks(model)
        if not blocks:
            raise InputError("a sweep takes a model that build_model built, or built a block of")
        refuse_coupled_block(model)
        self.networks = {block.name: network_of(block) for block in blocks}
        self.has_blocks = not is_opf(model)
        objectives = model.component_data_objects(Objective, active=True)
        self.maximises = any(objective.sense == maximize for objective in objectives)
        self.digest = hashlib.sha256(
            "\n".join(_content(model) if saved else ()).encode()
        ).hexdigest()
        try:
            self.build = partial(_unpacked, cloudpickle.dumps(builder or model), bool(builder))
        except (pickle.PicklingError, TypeError, RecursionError) as error:
            advice = "give the sweep a function that builds the model from plain data"
            raise InputError(f"the model cannot be sent to a worker ({error}); {advice}") from error


def arguments_of(function: Callable[..., Any], options: Mapping[str, Any], ours: Any) -> list[str]:
    """The options that a function names, and if it takes `**keywords` all that are not `ours`."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    return [name for name in options if name in parameters or (takes_any and name not in ours)]


def _unpacked(packed: bytes, is_builder: bool) -> Any:
    found = pickle.loads(packed)
    return found() if is_builder else found


def _content(model: Any) -> Iterator[str]:
    """All that a solve depends on. A pickle would not do: it differs from process to process."""
    rows = rows_of(model)
    for row in rows:
        yield f"{row.name} {getattr(row, 'sense', '')} {row.expr}"
    yield str(scaling_factors(model, [row for row in rows if row.ctype is not Objective]))
    for v in model.model().component_data_objects(Var):
        yield f"{v.name} {v.value} {v.fixed} {v.bounds} {v.is_integer()}"
    for parameter in model.model().component_objects(Param):
        # A member that has only been read is stored too, at its default.
        default, members = parameter.default(), parameter.extract_values_sparse()
        given = {key: number for key, number in members.items() if number != default}
        yield f"{parameter.name} {given} {getattr(default, '__qualname__', default)}"
    for variable, setting in declared(model, Setting, anywhere=True):
        yield f"{variable.name} {setting}"
