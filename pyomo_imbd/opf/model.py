"""`build_model`: the variables and the network equations of the AC optimal power flow.

Its limits are in `limits`, its objectives in `objectives`, and the equations that differ between
polar and current-voltage form in `formulations`. `deformation` says how `nu1` enters them all.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import inf
from operator import attrgetter
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, ConstraintList, Expression, Set, Var
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_imbd.common.deferred import deferred_constraint
from pyomo_imbd.common.pyomo_private import mutable_parameter
from pyomo_imbd.declarations.roles import NeverElastic, RoundingChecked, declare
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network, parallel
from pyomo_imbd.network.objectives import minimised_in
from pyomo_imbd.network.physics import impedance_factor
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.nlp.compile.templates import templated
from pyomo_imbd.opf.candidates import Candidates
from pyomo_imbd.opf.decisions import (
    closures,
    commitment,
    constraint_commitment,
    variable_closed,
    variable_committed,
)
from pyomo_imbd.opf.deformation import Deformation, NoLoad, variable_slack
from pyomo_imbd.opf.devices import SettingExpressions, expression_setting, variable_setting
from pyomo_imbd.opf.formulations import (
    FORMULATIONS,
    DeformedBranch,
    Formulation,
    Pair,
    Voltage,
    is_zero,
    times,
)
from pyomo_imbd.opf.limits import constraint_angle, constraint_band, constraint_thermal, soften
from pyomo_imbd.opf.objectives import (
    credit_served_load,
    objective_cost,
    objective_losses,
    objective_redispatch,
    objective_slack,
)
from pyomo_imbd.opf.switching import parameter_switch
from pyomo_imbd.options import OBJECTIVES

_TIE_SCALE = 1e3


def build_model(
    network: Network,
    *,
    formulation: str = "polar",
    fixed: bool = False,
    objective: str = "cost",
    soft: bool = False,
    bands: bool = False,
    gang_parallel: bool = False,
    switchable: Any = None,
    max_switches: int | None = None,
    commit: Any = False,
    block: Any = None,
    share_devices: Any = None,
) -> Any:
    """The AC-OPF of a network as a `ConcreteModel`, in per unit, with `nu1` = `nu2` = 0.

    `fixed` holds every device at the network's own setting. `objective`, `soft`, `bands` and
    `gang_parallel` are as for `solve`, but redispatch counts from each generator's own `p`. With
    `block`, the OPF is built on that block of a larger model, which then holds `nu1` and `nu2`.
    `share_devices` names another such block, whose taps, shifts and shunts this one uses.

    `switchable`, which is "all" or a list of branches, gives each a binary `closed`, of which at
    most `max_switches` may change. `commit`, which is True or a list of generators, gives each a
    binary `committed`.
    """
    if not isinstance(network, Network):
        raise InputError("build_model takes a Network; get one from a file with imbd.read")
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation must be polar or iv, not {formulation!r}")
    if objective not in OBJECTIVES:
        raise InputError(f"objective must be cost, losses or redispatch, not {objective!r}")
    if objective == "redispatch" and commit:
        raise InputError("commit does not work with the objective redispatch: it needs costs")
    if max_switches is not None and switchable is None:
        raise InputError("max_switches needs switchable: give 'all', or the branches")
    network = parallel.gang_parallel(network) if gang_parallel else network
    candidates = Candidates.of(network, switchable, commit)
    network = candidates.network
    form, minimised = FORMULATIONS[formulation], minimised_in(network, objective)
    m = ConcreteModel(name=network.name) if block is None else block
    with PauseGC():
        nu = Deformation(m)
        m.homotopy.network, m.homotopy.formulation = Shared(network), formulation
        m.homotopy.posing = {"minimised": minimised, "soft": soft, "bands": bands}
        m.homotopy.candidates, m.homotopy.is_switchable = Shared(candidates), switchable is not None
        no_load = NoLoad.of(network, fixed)
        m.homotopy.no_load = Shared(no_load)

        variable_voltage(m, network, nu)
        form.variable_phase(m, network, no_load.angles)
        variable_flow(m, network)
        variable_output(m, network, nu)
        variable_dc_flow(m, network, nu)
        variable_setting(m, network, fixed, share_devices)
        settings = expression_setting(m, network, nu, fixed, no_load.idle)
        variable_slack(m)
        if switchable is not None:
            variable_closed(m, candidates, max_switches)
        if commit:
            variable_committed(m, candidates)
            constraint_commitment(m, network, nu)

        voltages = dict(zip(m.buses, form.voltages(m), strict=True))
        deformed = _deformed(m, network, voltages, nu, settings, no_load.idle)
        constraint_ohm(m, network, form, voltages, deformed)
        constraint_balance(m, network, form, voltages, nu, settings)
        constraint_thermal(m, network, form, voltages)
        constraint_angle(m, network, form, voltages, nu, no_load)
        constraint_capability(m, network, nu)
        if bands:
            constraint_band(m, network, nu, soft)

        objective_cost(m, network)
        objective_slack(m, network, nu)
        if minimised == "generation":
            credit_served_load(m, network, nu)
        if minimised == "losses":
            objective_losses(m, network, nu)
        if minimised == "redispatch":
            objective_redispatch(m, network)
        if soft:
            soften(m, network)
    return m


class Shared:
    """Wraps an immutable value on a model, so that the model's clones share it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Shared:
        return self


def variable_voltage(m: Any, network: Network, nu: Deformation) -> None:
    buses = network.buses
    m.buses = Set(initialize=[bus.number for bus in buses], dimen=1)
    m.vmin = mutable_parameter(m.buses, (bus.vmin for bus in buses))
    m.vmax = mutable_parameter(m.buses, (bus.vmax for bus in buses))
    m.vm = Var(m.buses)
    limits = map(nu.voltage_limits, m.vmin.values(), m.vmax.values())
    for bus, vm, bounds in zip(buses, m.vm.values(), limits, strict=True):
        vm.lower, vm.upper = bounds
        vm.set_value(min(max(1.0, bus.vmin), bus.vmax), skip_validation=True)
    declare(m.vm, RoundingChecked())


def variable_flow(m: Any, network: Network) -> None:
    """The flow through each series impedance.

    Written in voltages alone, flows would halve the KKT system, but stiff branches then give
    its Hessian so much negative curvature that Newton's method stalls.
    """
    m.branches = Set(initialize=[branch.key for branch in network.branches], dimen=3)
    m.homotopy.flow_real = Var(m.branches, initialize=0.0)
    m.homotopy.flow_imaginary = Var(m.branches, initialize=0.0)


def variable_output(m: Any, network: Network, nu: Deformation) -> None:
    units = network.generators
    m.generators = Set(initialize=[unit.key for unit in units], dimen=2)
    for limit in ("pmin", "pmax", "qmin", "qmax"):
        m.add_component(limit, mutable_parameter(m.generators, map(attrgetter(limit), units)))
    m.pg = _bounded_variable(m.generators, [(m.pmin[key], m.pmax[key]) for key in m.generators], nu)
    m.qg = _bounded_variable(m.generators, [(m.qmin[key], m.qmax[key]) for key in m.generators], nu)
    for unit in units:
        m.pg[unit.key].set_value(_middle(unit.pmin, unit.pmax), skip_validation=True)
        m.qg[unit.key].set_value(_middle(unit.qmin, unit.qmax), skip_validation=True)


def variable_dc_flow(m: Any, network: Network, nu: Deformation) -> None:
    links = network.dc_lines
    m.dc_lines = Set(initialize=[link.key for link in links], dimen=3)
    m.dc_p = _bounded_variable(m.dc_lines, [(k.pmin, k.pmax) for k in links], nu)
    m.dc_q_from = _bounded_variable(m.dc_lines, [(k.q_from_min, k.q_from_max) for k in links], nu)
    m.dc_q_to = _bounded_variable(m.dc_lines, [(k.q_to_min, k.q_to_max) for k in links], nu)


def _bounded_variable(index: Any, limits: Sequence[tuple[Any, Any]], nu: Deformation) -> Any:
    bounds = {key: nu.limits(*pair) for key, pair in zip(index, limits, strict=True)}
    return Var(index, bounds=bounds or None)


def _middle(low: float, high: float) -> float:
    return (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)


def constraint_ohm(
    m: Any,
    network: Network,
    form: Formulation,
    voltages: dict[int, Voltage],
    deformed: Iterable[DeformedBranch],
) -> None:
    """Ohm's law in impedance form, which holds for a tie too, and the flows at the two ends."""

    def rule(branch: DeformedBranch, flow: Pair, half: Any, *shunts: Any) -> list[Any]:
        at_from, at_to, error = form.series_flows(branch, flow)
        behind = 0.0 if is_zero(half) else half / branch.ratio**2
        ends = (branch.start, at_from, shunts[:2], behind), (branch.end, at_to, shunts[2:], half)
        # In units of flow, so that the solver's tolerance holds for the balance too.
        results = [branch.size * part == 0 for part in error]
        for at, series, (g, b), charging in ends:
            factor = branch.shunt_factor
            to_ground = form.shunt_flow(at, times(factor, g), times(factor, b + charging))
            results += series[0] + to_ground[0], series[1] + to_ground[1]
        return results

    h, branches = m.homotopy, network.branches
    flows = zip(h.flow_real.values(), h.flow_imaginary.values(), strict=True)
    shunts = ((b.from_shunt, b.to_shunt) for b in branches)
    arguments = [
        (own, flow, branch.charging / 2, start.real, start.imag, end.real, end.imag)
        for branch, own, flow, (start, end) in zip(branches, deformed, flows, shunts, strict=True)
    ]
    real, imaginary, *at_ends = templated(rule, arguments, 6)
    m.ohm_real = deferred_constraint(m.branches, real)
    m.ohm_imaginary = deferred_constraint(m.branches, imaginary)
    declare(m.ohm_real, NeverElastic())
    declare(m.ohm_imaginary, NeverElastic())
    parameter_switch(m)
    h.flow_names = []
    for end, side in enumerate(("from", "to")):
        at = [voltages[key[end]] for key in m.branches]
        parts = form.expression_flow(m, side, at_ends[2 * end : 2 * end + 2], at)
        h.flow_names.append([part.local_name for part in parts])


def _deformed(
    m: Any,
    network: Network,
    voltages: dict[int, Voltage],
    nu: Deformation,
    settings: SettingExpressions,
    idle: Floats,
) -> Iterator[DeformedBranch]:
    switches = closures(m)
    for branch, key, idle_shift in zip(network.branches, m.branches, idle.tolist(), strict=True):
        ratio, shift, closed = settings.tap.get(key), settings.shift.get(key), switches.get(key)
        series_factor, is_tie = nu.shorting, branch.is_tie
        if branch.correction is not None:
            setting = ratio if branch.correction.by == "tap" else shift
            series_factor = series_factor / impedance_factor(branch, setting)
        yield DeformedBranch(
            voltages[branch.from_bus],
            voltages[branch.to_bus],
            branch.r,
            branch.x,
            _TIE_SCALE if is_tie else 1 / math.hypot(branch.r, branch.x),
            is_tie,
            nu.flattened(1.0, branch.ratio) if ratio is None else ratio,
            nu.flattened(idle_shift, branch.shift) if shift is None else shift,
            series_factor,
            nu.fading if closed is None else nu.fading * closed,
            closed,
        )


def constraint_balance(
    m: Any,
    network: Network,
    form: Formulation,
    voltages: dict[int, Voltage],
    nu: Deformation,
    settings: SettingExpressions,
) -> None:
    """What is supplied at a bus, less what leaves it, is zero."""
    drawing = -nu.loading

    def rule(at: Voltage, injected: Pair, load: Pair, made: Pair, slack: Pair, out: Pair) -> Pair:
        p, q = (injected[k] + drawing * load[k] + made[k] for k in (0, 1))
        supply = form.flow_of(at, (p, q))
        real, imaginary = (supply[k] + nu.nu1 * slack[k] - out[k] == 0 for k in (0, 1))
        return real, imaginary

    def pairs(real: Any, imaginary: Any) -> Iterable[Pair]:
        return zip(real.values(), imaginary.values(), strict=True)

    parameter_load(m, network)
    arguments = zip(
        voltages.values(),
        pairs(m.p_injection, m.q_injection),
        pairs(m.pd, m.qd),
        _totals(m, _supplied(m, network, nu)),
        pairs(m.homotopy.p_slack, m.homotopy.q_slack),
        _totals(m, _leaving(m, network, form, voltages, nu, settings)),
        strict=True,
    )
    real, imaginary = templated(rule, list(arguments), 2)
    m.p_balance = deferred_constraint(m.buses, real)
    m.q_balance = deferred_constraint(m.buses, imaginary)


def parameter_load(m: Any, network: Network) -> None:
    pd, qd = dict.fromkeys(m.buses, 0.0), dict.fromkeys(m.buses, 0.0)
    for load in network.loads:
        pd[load.bus] += load.p
        qd[load.bus] += load.q
    m.pd = mutable_parameter(m.buses, pd.values())
    m.qd = mutable_parameter(m.buses, qd.values())
    m.p_injection = Expression(m.buses, initialize=0.0)
    m.q_injection = Expression(m.buses, initialize=0.0)


def _supplied(m: Any, network: Network, nu: Deformation) -> dict[int, list[Pair]]:
    """The powers into each bus from units and DC lines, less the loads that follow the voltage."""
    drawing, powers = -nu.loading, defaultdict(list)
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
    m: Any,
    network: Network,
    form: Formulation,
    voltages: dict[int, Voltage],
    nu: Deformation,
    settings: SettingExpressions,
) -> dict[int, list[Pair]]:
    """The flows from each bus into its branches and shunts."""
    flows = defaultdict(list)
    for end, names in enumerate(m.homotopy.flow_names):
        real, imaginary = (m.component(name).values() for name in names)
        for key, flow in zip(m.branches, zip(real, imaginary, strict=True), strict=True):
            flows[key[end]].append(flow)
    for shunt in network.fixed_shunts:
        g, b = times(nu.fading, shunt.g), times(nu.fading, shunt.b)
        flows[shunt.bus].append(form.shunt_flow(voltages[shunt.bus], g, b))
    for bank in network.switched_shunts:
        b = settings.shunt.get(bank.key, nu.toward(0.0, bank.b))
        flows[bank.bus].append(form.shunt_flow(voltages[bank.bus], times(bank.g_per_b, b), b))
    return flows


def _totals(m: Any, by_bus: dict[int, list[Pair]]) -> Iterator[Pair]:
    for bus in m.buses:
        if pairs := by_bus.get(bus):
            real, imaginary = zip(*pairs, strict=True)
            yield SumExpression(list(real)), SumExpression(list(imaginary))
        else:
            yield 0, 0


def constraint_capability(m: Any, network: Network, nu: Deformation) -> None:
    m.capability = ConstraintList()
    for unit in network.generators:
        p, q = m.pg[unit.key], m.qg[unit.key]
        for a, b, c in unit.capability:
            on = commitment(m, unit.key) if c < 0 else 1  # Any other line admits zero output.
            m.capability.add(a * p + b * q <= c * on * nu.loading)
        if unit.q_per_p is not None:
            m.capability.add(q == unit.q_per_p * p)
        if unit.current_limited:  # Above a voltage of 1 the bounds of `qg` are the tighter.
            for sign, limit in ((1, unit.qmax), (-1, unit.qmin)):
                if 0 < sign * limit < inf:
                    m.capability.add(sign * q <= sign * limit * m.vm[unit.bus])
