"""Bus voltages, loads and the two balances."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from pyomo.core import Constraint, Expression, Param, Set, Var

from pyomo_imbd.network import Network
from pyomo_imbd.opf.deformation import Deformation
from pyomo_imbd.opf.devices import Settings
from pyomo_imbd.opf.formulation import Formulation, Pair, times
from pyomo_imbd.subproblems.roles import RoundingChecked, declare


def variable_voltage(m: Any, network: Network, nu: Deformation) -> None:
    buses = network.buses
    m.buses = Set(initialize=[bus.number for bus in buses], dimen=1)
    m.vmin = Param(m.buses, initialize={bus.number: bus.vmin for bus in buses}, mutable=True)
    m.vmax = Param(m.buses, initialize={bus.number: bus.vmax for bus in buses}, mutable=True)
    m.vm = Var(m.buses, bounds={i: nu.voltage_limits(m.vmin[i], m.vmax[i]) for i in m.buses})
    for bus, vm in zip(buses, m.vm.values(), strict=True):
        vm.set_value(min(max(1.0, bus.vmin), bus.vmax), skip_validation=True)
    declare(m.vm, RoundingChecked())


def constraint_balance(
    m: Any, network: Network, form: Formulation, nu: Deformation, settings: Settings
) -> None:
    """What is supplied at a bus, less what leaves it, is zero."""
    h = m.homotopy
    supplied, leaving = _supplied(m, network, nu), _leaving(m, network, form, nu, settings)
    real, imaginary = {}, {}
    for bus in m.buses:
        supply = form.flow_of(m, bus, _total(supplied[bus]))
        out = _total(leaving[bus])
        real[bus] = supply[0] + nu.nu1 * h.p_slack[bus] - out[0] == 0
        imaginary[bus] = supply[1] + nu.nu1 * h.q_slack[bus] - out[1] == 0
    m.p_balance = Constraint(m.buses, rule=real)
    m.q_balance = Constraint(m.buses, rule=imaginary)


def _supplied(m: Any, network: Network, nu: Deformation) -> dict[int, list[Pair]]:
    """The powers into each bus, loads counted negative."""
    pd, qd = dict.fromkeys(m.buses, 0.0), dict.fromkeys(m.buses, 0.0)
    for load in network.loads:
        pd[load.bus] += load.p
        qd[load.bus] += load.q
    m.pd = Param(m.buses, initialize=pd, mutable=True)
    m.qd = Param(m.buses, initialize=qd, mutable=True)
    m.p_injection = Expression(m.buses, initialize=0.0)
    m.q_injection = Expression(m.buses, initialize=0.0)

    drawing = -nu.loading
    powers = {
        i: [(m.p_injection[i], m.q_injection[i]), (drawing * m.pd[i], drawing * m.qd[i])]
        for i in m.buses
    }
    for load in network.loads:
        if load.p_current or load.q_current or load.p_admittance or load.q_admittance:
            vm = m.vm[load.bus]
            p = times(load.p_current, vm) + times(load.p_admittance, vm**2)
            q = times(load.q_current, vm) + times(load.q_admittance, vm**2)
            powers[load.bus].append((times(drawing, p), times(drawing, q)))
    for key in m.generators:
        powers[key[0]].append((m.pg[key], m.qg[key]))
    for link in network.dc_lines:
        sent = m.dc_p[link.key]
        delivered = (1 - link.loss_share) * sent - link.loss_fixed * nu.loading
        powers[link.from_bus].append((-sent, m.dc_q_from[link.key]))
        powers[link.to_bus].append((delivered, m.dc_q_to[link.key]))
    return powers


def _leaving(
    m: Any, network: Network, form: Formulation, nu: Deformation, settings: Settings
) -> dict[int, list[Pair]]:
    """The flows from each bus into its branches and shunts."""
    flows = defaultdict(list)
    for end, names in enumerate(m.homotopy.flow_names):
        real, imaginary = (m.component(name).values() for name in names)
        for key, flow in zip(m.branches, zip(real, imaginary, strict=True), strict=True):
            flows[key[end]].append(flow)
    for shunt in network.fixed_shunts:
        g, b = times(nu.fading, shunt.g), times(nu.fading, shunt.b)
        flows[shunt.bus].append(form.shunt_flow(m, shunt.bus, g, b))
    for bank in network.switched_shunts:
        b = settings.shunt.get(bank.key, nu.toward(0.0, bank.b))
        flows[bank.bus].append(form.shunt_flow(m, bank.bus, times(bank.g_per_b, b), b))
    return flows


def _total(pairs: list[Pair]) -> Pair:
    return sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)
