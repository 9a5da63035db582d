"""The problem that bounds a user's model, if that model only adds restrictions to its case's.

The model is compared, row by row, with one that is built afresh from its network.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_types
from pyomo.core import Constraint, Objective, Var, value

from pyomo_imbd.bounds.posing import checked
from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.declarations.roles import Setting, declared, is_rescaled
from pyomo_imbd.errors import InputError
from pyomo_imbd.network.switching import with_states
from pyomo_imbd.opf.blocks import is_opf, network_of, undeformed
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.opf.model import build_model
from pyomo_imbd.opf.switching import switched_out

# The network of a model follows these parameters and these variables' bounds, wherever they go.
_PARAMETERS = "pd", "qd", "vmin", "vmax", "pmin", "pmax", "qmin", "qmax", "rating", "price"
_VARIABLES = "vm", "pg", "qg"
# It follows these rows too when they are deactivated, or the relaxation does without them.
_OPTIONAL = "thermal_from", "thermal_to", "angle_limit"
_DROPPED = "gang", "band", "switch_limit"


def problem_of_model(m: Any, *, continuous: bool = False) -> Problem:
    if not is_opf(m) or is_rescaled(m):
        raise _refusal("is not one unscaled OPF from build_model")
    if m.homotopy.posing["soft"]:
        raise _refusal("has soft limits, whose price is in its objective")
    with undeformed(m), PauseGC():
        if change := _first_change(m):
            raise _refusal(change)
        network = network_of(m)

    for device in m.homotopy.network.value.devices:
        variable = variable_of(m, device)
        if variable.fixed and getattr(device.element, "correction", None) is not None:
            available = device.prior, device.settings.nearest(variable.value)
            if all(abs(variable.value - setting) > 1e-9 for setting in available):
                raise _refusal(f"fixes {device.label}, with its correction, between two settings")
    closed, switchable = _decisions(m, "closed")
    committed, committable = _decisions(m, "committed")
    if continuous and (switchable or committable):
        raise InputError("no bound can be proved for switches or units that relaxed leaves half on")
    closed |= {branch.key: 0 for branch in switched_out(m)}
    network, minimised = with_states(network, closed, committed), m.homotopy.posing["minimised"]
    problem = Problem(network, minimised, False, continuous, switchable, committable)
    problem = checked(problem, bands=m.homotopy.posing["bands"])
    return problem.dropping("whatever was added to the model")


def _decisions(m: Any, name: str) -> tuple[dict[Any, int], set[Any]]:
    """What is in service or may be, and which of those are free to be out of it."""
    binaries = m.component(name) if getattr(m.homotopy.candidates.value, name) else {}
    free = {key for key, binary in binaries.items() if not binary.fixed}
    return {key: 1 if key in free else z.value for key, z in binaries.items()}, free


def _refusal(reason: str) -> InputError:
    return InputError(
        f"no bound can be proved for a model that {reason}. A model may only add restrictions to "
        "its case's problem"
    )


def _first_change(m: Any) -> str | None:
    """A model does not say whether it was built with `fixed`, so either will do."""
    devices = m.homotopy.network.value.devices
    change = next(_changes(m, _built_afresh(m, fixed=False)), None)
    if change and any(variable_of(m, device).fixed for device in devices):
        return next(_changes(m, _built_afresh(m, fixed=True)), None)
    return change


def _built_afresh(m: Any, fixed: bool) -> Any:
    h, candidates = m.homotopy, m.homotopy.candidates.value
    network = h.network.value
    fresh = build_model(
        network,
        formulation=h.formulation,
        fixed=fixed,
        objective="losses" if h.posing["minimised"] == "losses" else "cost",
        switchable=[b for b in network.branches if b.key in candidates.closed] or None,
        commit=[unit for unit in network.generators if unit.key in candidates.committed],
    )
    for name in _PARAMETERS:
        for key, parameter in fresh.component(name).items():
            parameter.value = value(m.component(name)[key])
    for name in ("p_injection", "q_injection"):
        for key, injection in m.component(name).items():
            if all(isinstance(token, float) for token in _tokens(injection, m)):
                fresh.component(name)[key] = value(injection)
    if h.has_switches:  # The first branch to open puts a switch into every row.
        fresh.in_service[network.branches[0].key] = 0
        for key in fresh.branches:
            fresh.in_service[key] = value(m.in_service[key])
    return fresh


def _changes(m: Any, fresh: Any) -> Iterator[str]:
    """How `m` allows a point that `fresh` does not, or prices one otherwise."""
    own, built = (list(each.component_data_objects(Objective, active=True)) for each in (m, fresh))
    if len(own) != 1 or own[0].sense != built[0].sense or not _same(own[0], m, built[0], fresh):
        yield "has an objective of its own"
    for row, twin in _twins(m, fresh, Constraint):
        name = row.parent_component().local_name
        if name in _DROPPED:
            continue
        if twin is None or not (twin.active and twin.parent_block().active):
            if name not in _OPTIONAL:
                yield f"does without {row.name}"
        elif not _same(twin.body, m, row.body, fresh) or _is_wider(twin, row):
            yield f"has changed {row.name}, or what is in it"
    settings = {id(each): role for model in (m, fresh) for each, role in declared(model, Setting)}
    for variable, twin in _twins(m, fresh, Var):
        if twin is None:
            yield f"does without {variable.name}"
        elif (allowed := settings.get(id(variable))) is not None:
            is_wider = _is_wider(twin, variable) and not twin.fixed
            if is_wider or not _keeps_to(twin, settings.get(id(twin)), allowed):
                yield f"lets {variable.name} take other values"
        elif variable.parent_component().local_name not in _VARIABLES and _is_wider(twin, variable):
            yield f"has wider bounds on {variable.name}"
        elif variable.fixed and not (twin.fixed and twin.value == variable.value):
            yield f"has freed or moved {variable.name}"


def _twins(m: Any, fresh: Any, kind: type) -> Iterator[tuple[Any, Any]]:
    """Each member of `fresh`, with the one of its name in `m` or None."""
    for component in fresh.component_objects(kind):
        twin = m.find_component(component.name)
        for key, member in component.items():
            is_there = twin is not None and twin.ctype is kind and key in twin
            yield member, twin[key] if is_there else None


def _keeps_to(variable: Any, own: Setting | None, allowed: Setting) -> bool:
    if variable.fixed:  # The network has a device wherever it is fixed.
        return not allowed.bounded or variable.value in allowed.values
    if own is None:
        return False
    if allowed.continuous:
        return allowed.values[0] <= own.values[0] and own.values[-1] <= allowed.values[-1]
    return not own.continuous and set(own.values) <= set(allowed.values)


def _is_wider(one: Any, other: Any) -> bool:
    low, other_low = (-math.inf if each.lb is None else each.lb for each in (one, other))
    high, other_high = (math.inf if each.ub is None else each.ub for each in (one, other))
    return low < other_low or high > other_high


def _same(one: Any, m: Any, other: Any, fresh: Any) -> bool:
    return list(_tokens(one, m)) == list(_tokens(other, fresh))


def _tokens(expression: Any, model: Any) -> Iterator[Any]:
    """An expression in prefix order, with the variables by name and all else by value."""
    stack = [expression]
    while stack:
        node = stack.pop()
        if type(node) in native_types or not node.is_potentially_variable():
            yield float(value(node))
        elif node.is_variable_type():
            yield node.parent_component().getname(True, relative_to=model), node.index()
        elif node.is_named_expression_type():
            stack.append(node.expr)
        else:
            yield node.getname(), node.nargs()
            stack += node.args
