"""A model's `nu1` and `nu2`: add them, find them, and set them for a moment."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.core import Param

from pyomo_imbd.declarations.roles import ForOtherSolvers, declared
from pyomo_imbd.errors import InputError
from pyomo_imbd.nlp.compile.model import refuse_kernel

# The `doc` of the factors that we add. Unlike their names, it tells them from a user's own.
FACTOR_DOC = "A factor of the homotopy, which is 0 in the real problem"


def factors(model: Any, stage: int) -> list[Any]:
    """The homotopy's `nu1`, or `nu2`, on the model and its blocks.

    A mutable parameter of that name is one if `add_factors` made it, or if it is 0, where the
    homotopy ends. Any other means something else to the user.
    """
    refuse_kernel(model)
    blocks = [model, *model.block_data_objects(active=True)]
    while (parent := blocks[0].parent_block()) is not None:
        blocks.insert(0, parent)
    found = (block.component(f"nu{stage}") for block in blocks)
    return list({id(p): p for p in found if p is not None and is_factor(p)}.values())


def is_factor(component: Any) -> bool:
    if component.ctype is not Param or not component.mutable or component.is_indexed():
        return False
    is_zero = component.is_constructed() and component(exception=False) == 0
    return bool(is_zero or component.doc == FACTOR_DOC)


@contextmanager
def factors_at(stages: Sequence[Sequence[Any]], nu1: float, nu2: float = 0.0) -> Iterator[None]:
    """`stages` holds the `factors` of each. Afterwards they are as the user left them."""
    found = [(factor, factor.value) for stage in stages for factor in stage]
    try:
        for stage, nu in zip(stages, (nu1, nu2), strict=True):
            for factor in stage:
                factor.value = nu
        yield
    finally:
        for factor, nu in found:
            factor.value = nu


@contextmanager
def without_priced_penalties(model: Any) -> Iterator[None]:
    """The controller adds the penalties itself, in its own scale and to any objective."""
    found = [(term, term.expr) for term, _ in declared(model, ForOtherSolvers, anywhere=True)]
    try:
        for term, _ in found:
            term.expr = 0.0
        yield
    finally:
        for term, body in found:
            term.expr = body


def add_factors(block: Any) -> Any:
    """Give the block's model its `nu1` and `nu2` unless it has them, and return that model."""
    model = block.model()
    model = block if model is None else model
    nu1 = model.component("nu1")
    if nu1 is not None:
        if not is_factor(nu1):
            raise InputError(
                f"{model.name} has a nu1 of its own, and the OPF needs that name for its "
                "homotopy factor; rename yours"
            )
        nu1.doc = FACTOR_DOC
    for name in ("nu1", "nu2"):
        if model.component(name) is None:
            model.add_component(name, Param(initialize=0.0, mutable=True, doc=FACTOR_DOC))
    return model
