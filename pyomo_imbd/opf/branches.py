"""Branch flows and their limits."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import Constraint, Param, Set, Var

from pyomo_imbd.network import Branch, Network
from pyomo_imbd.network.correction import impedance_factor
from pyomo_imbd.network.phases import angles_across, limited_shifts, whole_turns
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.opf.deformation import Deformation
from pyomo_imbd.opf.devices import Settings
from pyomo_imbd.opf.formulation import Element, Formulation, Pair, times
from pyomo_imbd.opf.phasing import Phasing
from pyomo_imbd.opf.switching import parameter_switch
from pyomo_imbd.subproblems.roles import Lazy, NeverElastic, ProxyBound, declare

_TIE_SCALE = 1e3
_THERMAL_MARGIN = 0.6
_ANGLE_MARGIN = 0.2
_PROXY_FACTOR = 1.2


def variable_flow(m: Any, network: Network) -> None:
    """The flow through each series impedance.

    Written in voltages alone, flows would halve the KKT system, but stiff branches then give
    its Hessian so much negative curvature that Newton's method stalls.
    """
    m.branches = Set(initialize=[branch.key for branch in network.branches], dimen=3)
    m.homotopy.flow_real = Var(m.branches, initialize=0.0)
    m.homotopy.flow_imaginary = Var(m.branches, initialize=0.0)


def constraint_ohm(
    m: Any, network: Network, form: Formulation, nu: Deformation, settings: Settings, idle: Floats
) -> None:
    """Ohm's law in impedance form, which holds for a tie too, and the flows at the two ends."""
    h = m.homotopy
    from_flows, to_flows, real, imaginary = {}, {}, {}, {}
    flows = zip(h.flow_real.values(), h.flow_imaginary.values(), strict=True)
    for branch, flow, idle_shift in zip(network.branches, flows, idle.tolist(), strict=True):
        key, element = branch.key, _element(branch, nu, settings, idle_shift)
        at_from, at_to, error = form.series_flows(m, element, flow)
        # In units of flow, so that the solver's tolerance holds for the balance too.
        scale = _TIE_SCALE if branch.is_tie else 1 / math.hypot(branch.r, branch.x)
        real[key], imaginary[key] = scale * error[0] == 0, scale * error[1] == 0
        from_flows[key], to_flows[key] = _with_shunts(m, form, element, at_from, at_to)
    m.ohm_real = Constraint(m.branches, rule=real)
    m.ohm_imaginary = Constraint(m.branches, rule=imaginary)
    declare(m.ohm_real, NeverElastic())
    declare(m.ohm_imaginary, NeverElastic())
    parameter_switch(m)
    h.flow_names = [
        [part.local_name for part in form.publish(m, side, flows)]
        for side, flows in (("from", from_flows), ("to", to_flows))
    ]


def constraint_thermal(m: Any, network: Network, form: Formulation) -> None:
    rated = [branch for branch in network.branches if branch.rating < math.inf]
    m.rated = Set(initialize=[branch.key for branch in rated], dimen=3)
    m.rating = Param(m.rated, initialize={b.key: b.rating for b in rated}, mutable=True)
    m.thermal_from = Constraint(
        m.rated, rule={b.key: form.loading(m, b, "from") <= 0 for b in rated}
    )
    m.thermal_to = Constraint(m.rated, rule={b.key: form.loading(m, b, "to") <= 0 for b in rated})
    declare(m.thermal_from, Lazy(_THERMAL_MARGIN))
    declare(m.thermal_to, Lazy(_THERMAL_MARGIN))
    to_ground = {b.key: abs(b.charging) + abs(b.from_shunt) + abs(b.to_shunt) for b in rated}
    proxy = ProxyBound(m.thermal_from, m.rating, _PROXY_FACTOR, to_ground)
    declare(m.homotopy.flow_real, proxy)
    declare(m.homotopy.flow_imaginary, proxy)


def constraint_angle(
    m: Any, network: Network, form: Formulation, nu: Deformation, phasing: Phasing
) -> None:
    shifts = limited_shifts(network, phasing.shifts)
    no_load = angles_across(network, phasing.angles)
    turns = whole_turns(shifts - no_load)
    limits = {}
    for k, branch in enumerate(network.branches):
        low, high = branch.angle_min, branch.angle_max
        if low > -math.inf or high < math.inf:
            angle = form.angle_across(m, branch, float(no_load[k])) + float(turns[k])
            idle = no_load[k] + turns[k]
            if not low <= idle <= high:
                # Limits that lie about a shift must follow it as it fades.
                angle = angle + nu.flattened(float(shifts[k] - idle), 0.0)
            limits[branch.key] = low, angle, high
    m.angle_limit = Constraint(Set(initialize=list(limits), dimen=3), rule=limits)
    declare(m.angle_limit, Lazy(_ANGLE_MARGIN))


def _element(branch: Branch, nu: Deformation, settings: Settings, idle_shift: float) -> Element:
    ratio, shift = settings.tap.get(branch.key), settings.shift.get(branch.key)
    stiffness = nu.shorting
    if branch.correction is not None:
        setting = ratio if branch.correction.by == "tap" else shift
        stiffness = stiffness / impedance_factor(branch, setting)
    ratio = nu.flattened(1.0, branch.ratio) if ratio is None else ratio
    shift = nu.flattened(idle_shift, branch.shift) if shift is None else shift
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
