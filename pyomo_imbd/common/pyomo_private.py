"""Every private name of Pyomo's that we use. Look here first when a new Pyomo breaks something."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any


def attach_symbols(results: Any, symbols: Any) -> None:
    """`model.solutions.load_from(results)` finds a legacy solution's variables by this map."""
    results._smap, results._smap_id = symbols, None


def is_half_of_a_complementarity(constraint: Any) -> bool:
    """`mpec.nl` and `mpec.standard_form` leave a plain constraint, and the condition in a mark."""
    return any(hasattr(constraint, mark) for mark in ("_complementarity", "_complementarity_type"))


def last_log(solver: Any) -> str:
    """What a legacy solver's executable printed, which is where it counts its iterations."""
    return getattr(solver, "_log", None) or ""


def operands(nodes: Sequence[Any]) -> list[Sequence[Any]]:
    """The first operand of every node, then the second, and so on.

    Going by the slots takes a quarter of the time that `args` does.
    """
    for slots in (("_l_arg", "_r_arg"), ("_arg",)):
        with suppress(AttributeError):
            return [list(map(attrgetter(slot), nodes)) for slot in slots]
    return list(zip(*map(attrgetter("args"), nodes), strict=True))


def mutable_parameter(index: Any, values: Iterable[float]) -> Any:
    """A `Param` with a value for each index in turn, in a fifth of the time that checks take."""
    from pyomo.core.base.param import Param, ParamData

    parameter = Param(index, mutable=True)
    parameter.construct()
    for key, number in zip(index, values, strict=True):
        member = parameter._data[key] = ParamData(parameter)
        member._index, member._value = key, number
    return parameter


def import_scipy_alone() -> None:
    """Pyomo has a hook that follows SciPy's import with `scipy.stats`, which takes a second.

    Without the hook, Pyomo still imports it when it first needs SciPy itself.
    """
    import pyomo.common.dependencies

    hook = getattr(pyomo.common.dependencies, "DeferredImportCallbackFinder", ())
    hooks = [(k, finder) for k, finder in enumerate(sys.meta_path) if isinstance(finder, hook)]
    for _, finder in hooks:
        sys.meta_path.remove(finder)
    try:
        import scipy  # noqa: F401
    finally:
        for place, finder in hooks:
            sys.meta_path.insert(place, finder)


def shared_value(node: Any, known: dict[int, Any]) -> Any:
    """`value(node)`, where each part that many expressions share is worked out once, in `known`."""
    if type(node) in (float, int):
        return node
    if id(node) not in known:
        if hasattr(node, "is_expression_type") and node.is_expression_type():
            known[id(node)] = node._apply_operation([shared_value(a, known) for a in node.args])
        else:
            known[id(node)] = node() if callable(node) else node
    return known[id(node)]
