"""Branch flows and their limits."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import Constraint, Param, Set, Var

from pyomo_imbd.homotopy.declarations import Lazy, Rigid, declare
from pyomo_imbd.network import Branch, Network
from pyomo_imbd.opf.correction import impedance_factor
from pyomo_imbd.opf.deformation import Deformation
from pyomo_imbd.opf.devices import Settings
from pyomo_imbd.opf.formulation import Element, Formulation, Pair, times

# Below this impedance a branch's flow is a variable. Written in voltages alone, its flow and
# limit would be too badly conditioned to solve; a variable for every branch would be slow.
LIFTED_BELOW = 1e-3
_TIE_SCALE = 1e3
_THERMAL_MARGIN = 0.3
_ANGLE_MARGIN = 0.1


def expression_flow(
    m: Any, network: Network, form: Formulation, nu: Deformation, settings: Settings
) -> None:
    h = m.homotopy
    m.branches = Set(initialize=[branch.key for branch in network.branches], dimen=3)
    lifted = [b.key for b in network.branches if math.hypot(b.r, b.x) < LIFTED_BELOW]
    h.lifted = Set(initialize=lifted, dimen=3)
    h.flow = Var(h.lifted, (0, 1), initialize=0.0)
    from_flows, to_flows, ohm = {}, {}, {}
    for branch in network.branches:
        key, element = branch.key, _element(branch, nu, settings)
        if key in h.lifted:
            at_from, at_to, drop = form.lifted_flows(m, element, (h.flow[key, 0], h.flow[key, 1]))
            # In units of flow, so that the solver's tolerance holds for the balance too.
            scale = _TIE_SCALE if branch.is_tie else 1 / math.hypot(branch.r, branch.x)
            ohm[(*key, 0)], ohm[(*key, 1)] = scale * drop[0] == 0, scale * drop[1] == 0
        else:
            at_from, at_to = form.series_flows(m, element)
        from_flows[key], to_flows[key] = _with_shunts(m, form, element, at_from, at_to)
    m.ohm = Constraint(h.lifted, (0, 1), rule=ohm)
    declare(m.ohm, Rigid())
    h.flow_names = [
        [part.local_name for part in form.publish(m, side, flows)]
        for side, flows in (("from", from_flows), ("to", to_flows))
    ]


def constraint_thermal(m: Any, network: Network, form: Formulation) -> None:
    rated = [branch for branch in network.branches if branch.rating < math.inf]
    m.rated = Set(initialize=[branch.key for branch in rated], dimen=3)
    m.rating = Param(m.rated, initialize={b.key: b.rating for b in rated}, mutable=True)
    m.thermal_from = Constraint(m.rated, rule={b.key: form.loading(m, b, "from") <= 0 for b in rated})
    m.thermal_to = Constraint(m.rated, rule={b.key: form.loading(m, b, "to") <= 0 for b in rated})
    declare(m.thermal_from, Lazy(_THERMAL_MARGIN))
    declare(m.thermal_to, Lazy(_THERMAL_MARGIN))


def constraint_angle(m: Any, network: Network, form: Formulation) -> None:
    limits = {
        branch.key: (branch.angle_min, form.angle_across(m, branch), branch.angle_max)
        for branch in network.branches
        if branch.angle_min > -math.inf or branch.angle_max < math.inf
    }
    m.angle_limit = Constraint(Set(initialize=list(limits), dimen=3), rule=limits)
    declare(m.angle_limit, Lazy(_ANGLE_MARGIN))


def _element(branch: Branch, nu: Deformation, settings: Settings) -> Element:
    ratio, shift = settings.tap.get(branch.key), settings.shift.get(branch.key)
    stiffness = nu.shorting
    if branch.correction is not None:
        setting = ratio if branch.correction.by == "tap" else shift
        stiffness = stiffness / impedance_factor(branch, setting)
    ratio = nu.toward(1.0, branch.ratio) if ratio is None else ratio
    shift = nu.toward(0.0, branch.shift) if shift is None else shift
    return Element(branch, ratio, shift, stiffness, nu.fading)


def _with_shunts(
    m: Any, form: Formulation, element: Element, at_from: Pair, at_to: Pair
) -> tuple[Pair, Pair]:
    branch, half = element.branch, element.branch.charging / 2

    def add(flow: Pair, bus: int, shunt: complex, charging: Any) -> Pair:
        if not (shunt or half):
            return flow
        g, b = times(element.fading, shunt.real), times(element.fading, shunt.imag + charging)
        to_ground = form.shunt_flow(m, bus, g, b)
        return flow[0] + to_ground[0], flow[1] + to_ground[1]

    return (
        add(at_from, branch.from_bus, branch.from_shunt, half and half / element.ratio**2),
        add(at_to, branch.to_bus, branch.to_shunt, half),
    )
