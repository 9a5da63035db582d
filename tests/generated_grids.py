"""Small random RAW cases with awkward voltage control, and what their power flows are held to.

They have remote and shared regulation, tight reactive limits, jumpers, several units at a bus and
spurs with their own plants. benchmarks/generated.py runs the same comparisons on many more.
"""

import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load
from pyomo_imbd.network import State, physics
from pyomo_imbd.network.outages import Analysis, every_single_outage

AGREES, NEITHER = "agrees", "neither has a power flow"
NOT_MODELLED, UNEXPLAINED = "the peer has no such control", "unexplained"
WITHIN = 1e-4


def grid(seed):
    rng = np.random.default_rng(seed)
    draw, size, has_remote = rng.uniform, int(rng.integers(4, 10)), seed % 2
    pairs = [(int(rng.integers(1, bus)), bus) for bus in range(2, size + 1)]
    pairs += [sorted(rng.choice(size, 2, replace=False) + 1) for _ in range(size // 2)]
    branches = [
        Branch(int(i), int(j), draw(0.002, 0.02), draw(0.02, 0.2), draw(0, 0.05), id=str(k))
        for k, (i, j) in enumerate(pairs)
    ]
    if draw() < 0.3:
        k = int(rng.integers(size - 1))
        branches[k] = replace(branches[k], r=0.0, x=0.0, charging=0.0)
    loads = [Load(bus, draw(0.05, 0.5), draw(-0.03, 0.25)) for bus in range(2, size + 1)]
    units, targets = [Generator(1, 0, 8, -9, 9, voltage_set_point=draw(1.0, 1.04))], {}
    buses = size
    for held in map(int, rng.integers(2, size + 1, rng.integers(1, 5))):
        target, bus = targets.setdefault(held, draw(0.98, 1.04)), held
        if draw() < 0.6:
            bus = buses = buses + 1
            branches.append(Branch(held, bus, 0.002, draw(0.05, 0.3)))
            loads += [Load(bus, draw(0.02, 0.2), draw(0, 0.05))] * (draw() < 0.3)
        reach, pmax = rng.choice([0.05, 0.2, 0.8]), draw(0.3, 1.5)
        unit = Generator(bus, 0, pmax, -reach * draw(0.3, 1), reach, id=str(len(units)))
        remote = held if has_remote and bus != held else None
        units.append(
            replace(unit, p=pmax * draw(0.1, 0.6), voltage_set_point=target, regulated_bus=remote)
        )
    # pypowsybl shares by the plants' reactive ranges, so these shares do too.
    ranges = defaultdict(float)
    for unit in units:
        ranges[unit.bus] += unit.qmax - unit.qmin
    units = [replace(unit, reactive_share=ranges[unit.bus]) for unit in units]
    numbered = [Bus(k, 0.95, 1.05, k == 1, base_kv=110) for k in range(1, buses + 1)]
    return imbd.Network(numbered, branches, units, loads)


def raw_text(network):
    plants = {unit.bus for unit in network.generators}
    lines = ["0,100,33,0,0,50", "generated", "case"]
    for bus in network.buses:
        kind = 3 if bus.reference else 1 + (bus.number in plants)
        lines += [f"{bus.number},'B',110,{kind},1,1,1,1,0,1.05,0.95,1.05,0.95"]
    lines += ["0", *(f"{e.bus},'1',1,1,1,{100 * e.p},{100 * e.q},0,0,0,0,1" for e in network.loads)]
    lines += ["0", "0"]
    for e in network.generators:
        lines += [
            f"{e.bus},'{e.id}',{100 * e.p},0,{100 * e.qmax},{100 * e.qmin},{e.voltage_set_point},"
            f"{e.regulated_bus or 0},100,0,1,0,0,1,1,{100 * e.reactive_share},{100 * e.pmax},0,1,1"
        ]
    lines += ["0"]
    for e in network.branches:
        series = f"{e.r},{e.x},{e.charging}"
        lines += [f"{e.from_bus},{e.to_bus},'{e.id}',{series},0,0,0,0,0,0,0,1,1,0,1,1"]
    return "\n".join([*lines, *["0"] * 14, "Q", ""])


def outages(network, seed, most=None):
    """The power flow's result, and some single outages from it."""
    intact = imbd.power_flow(network)
    if intact.status != "solved":
        return intact, []
    listed = every_single_outage(network)
    chosen = np.random.default_rng(seed).permutation(len(listed))[:most]
    analysis = Analysis(network, intact.state, scheduled=True, tolerance=1e-8)
    return intact, [analysis.after(listed[k]) for k in chosen]


def remaining(network, outage):
    """The grid without what is out, at flat voltages, with the outage's sharing of real power."""
    equations = outage.grid.equations
    if outage.state:
        outputs = outage.state.pg
    else:  # The losses are unknown, so they stay as they were.
        allocation, lost = equations.balance.allocation, outage.grid
        totals = allocation.total(allocation.base)
        totals[0] += lost.generation_lost - lost.load_lost
        outputs = allocation.share(totals)[0]
    units = [replace(unit, p=p) for unit, p in zip(network.generators, outputs, strict=True)]
    dead = [network.buses[k] for k in equations.dead]
    rest = network.replace(generators=units).remove(*outage.contingency.elements, *dead)
    # A reference ignores its reactive limits, so it should be a plant that is within them.
    sides = dict(zip((u.key for u in units), outage.reactive_sides, strict=True))
    ranked = sorted(rest.generators, key=lambda u: (sides[u.key] != 0, u.qmin - u.qmax))
    slacks = {next(u.bus for u in ranked if u.bus in island) for island in rest.islands}
    return rest.replace(buses=[replace(bus, reference=bus.number in slacks) for bus in rest.buses])


def broken_rule(network, vm, q):
    """What a power flow, as voltages by bus and outputs by unit, does against docs/flow.md."""
    ties = network.replace(branches=[each for each in network.branches if each.is_tie]).islands
    node = {bus: k for k, buses in enumerate(ties) for bus in buses}
    island = {bus: k for k, buses in enumerate(network.islands) for bus in buses}
    leaders, targets, held_islands = {}, {}, set()
    groups = defaultdict(lambda: defaultdict(list))
    for unit in network.generators:
        leader = leaders.setdefault(node[unit.bus], unit)
        is_joined = island.get(leader.regulated_bus) == island[unit.bus]
        held = leader.regulated_bus if is_joined else leader.bus
        short = targets.setdefault(node[held], leader.voltage_set_point) - vm[held]
        groups[node[held]][unit.bus].append(unit)
        if not unit.qmin - WITHIN < q[unit.key] < unit.qmax + WITHIN:
            return "a unit is beyond its reactive limit"
        if abs(short) < WITHIN / 10:
            held_islands.add(island[held])
        elif abs(q[unit.key] - (unit.qmax if short > 0 else unit.qmin)) > WITHIN:
            is_limited = min(q[unit.key] - unit.qmin, unit.qmax - q[unit.key]) < WITHIN
            return (
                "a unit stays on a limit past its set point"
                if is_limited
                else "a unit with range left is off its set point"
            )
    for plants in groups.values():
        rates = [
            (sum(q[u.key] for u in units) / max(u.reactive_share for u in units), units)
            for units in plants.values()
        ]
        may_fall = [rate for rate, units in rates if any(q[u.key] > u.qmin + WITHIN for u in units)]
        may_rise = [rate for rate, units in rates if any(q[u.key] < u.qmax - WITHIN for u in units)]
        if max(may_fall, default=-np.inf) > min(may_rise, default=np.inf) + WITHIN:
            return "plants share reactive power otherwise"
    return None if len(held_islands) == len(network.islands) else "nothing holds a voltage"


def as_found(network, state):
    vm = dict(zip(network.bus_index, state.vm, strict=True))
    return vm, {unit.key: q for unit, q in zip(network.generators, state.qg, strict=True)}


def by_ourselves(network):
    result = imbd.power_flow(network)
    return as_found(result.network, result.state) if result.status == "solved" else None


def by_pandapower(network):
    import pandapower as pp

    net, ohms = pp.create_empty_network(sn_mva=100), 110**2 / 100
    pp.create_buses(net, len(network.buses), 110, index=list(network.bus_index))
    for e in network.branches:
        if e.is_tie:
            pp.create_switch(net, e.from_bus, e.to_bus, "b")
        else:
            nanofarads = 1e9 * e.charging / ohms / (100 * np.pi)
            line = e.r * ohms, e.x * ohms, nanofarads, 1
            pp.create_line_from_parameters(net, e.from_bus, e.to_bus, 1, *line)
    for e in network.loads:
        pp.create_load(net, e.bus, 100 * e.p, 100 * e.q)
    for e in network.generators:
        limits = {"min_q_mvar": 100 * e.qmin, "max_q_mvar": 100 * e.qmax}
        is_slack = network.buses[network.bus_index[e.bus]].reference
        pp.create_gen(net, e.bus, 100 * e.p, e.voltage_set_point, slack=is_slack, **limits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            pp.runpp(net, enforce_q_lims=True, numba=False, init="flat", max_iteration=30)
        except pp.LoadflowNotConverged:
            return None
    keys = [unit.key for unit in network.generators]
    return net.res_bus.vm_pu.to_dict(), dict(zip(keys, net.res_gen.q_mvar / 100, strict=True))


def fits_pandapower(network):
    """It has no remote regulation, and refuses two set points at buses that a switch joins."""
    targets = {unit.bus: unit.voltage_set_point for unit in network.generators}
    tied = any(e.is_tie and {e.from_bus, e.to_bus} <= targets.keys() for e in network.branches)
    return not (tied or any(unit.regulated_bus for unit in network.generators))


def by_pypowsybl(network):
    import pypowsybl
    from pypowsybl import loadflow

    # It leaves up to 1e-4 p.u. across a line of no impedance, and next to none across this one.
    lines = [replace(each, x=1e-7) if each.is_tie else each for each in network.branches]
    peer = pypowsybl.network.load_from_string("grid.raw", raw_text(network.replace(branches=lines)))
    parameters = loadflow.Parameters(
        distributed_slack=False,
        component_mode=loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters={
            "newtonRaphsonConvEpsPerEq": "1e-8",
            "maxOuterLoopIterations": "50",
            "reactiveRangeCheckMode": "MIN_MAX",
        },
    )
    endings = loadflow.run_ac(peer, parameters)
    if any(ending.status.name != "CONVERGED" for ending in endings):
        return None
    kv = peer.get_bus_breaker_view_buses(attributes=["v_mag"])["v_mag"]
    mvar = peer.get_generators(attributes=["q"])["q"]
    mvar = {name.replace(" ", ""): q for name, q in mvar.items()}
    vm = {bus: kv[f"B{bus}"] / 110 for bus in network.bus_index}
    return vm, {e.key: -mvar["B{}-G{}".format(*e.key)] / 100 for e in network.generators}


def comparison(rest, ours, peer):
    """`ours` is what `as_found` gives, or None. A difference needs a broken rule."""
    if peer is by_pandapower and not fits_pandapower(rest):
        return NOT_MODELLED
    theirs = peer(rest)
    if theirs is None:
        return "only we find a power flow" if ours else NEITHER
    if ours and max(abs(vm - ours[0][bus]) for bus, vm in theirs[0].items()) < WITHIN:
        return AGREES
    rule = broken_rule(rest, *theirs)
    return f"in the peer's answer {rule}" if rule else UNEXPLAINED


def own_fault(network, outage):
    """What is wrong with an outage's answer, by the physics and the rules, or None."""
    dead = [network.buses[k] for k in outage.grid.equations.dead]
    after = outage.state.store_in(network).remove(*outage.contingency.elements, *dead)
    state = State.stored_in(after)
    if abs(physics.flows(after, state).mismatch).max() > 1e-6:
        return "it does not balance"
    before = dict(
        zip((u.key for u in network.generators), outage.grid.equations.before.pg, strict=True)
    )
    for island in after.islands:
        free = [u for u in after.generators if u.bus in island and 1e-9 < u.p < u.pmax - 1e-9]
        free = [u for u in free if before[u.key] > 0]  # A slack below its range has no limits.
        if np.ptp([(u.p - before[u.key]) / u.pmax for u in free] or [0]) > 1e-6:
            return "the units do not share as their sizes"
    return broken_rule(after, *as_found(after, state))


def differences_read_back(result, folder):
    """Which of the voltages and the outages' verdicts differ in the written case."""
    result.save(folder)
    again = imbd.power_flow(folder / "solved.raw", contingencies="all")
    if again.status != "solved" or abs(again.state.vm - result.state.vm).max() > 1e-6:
        return ["voltages"]
    one, other = (each.contingencies["worst_violation"] for each in (result, again))
    return list(one.index[~np.isclose(one, other, rtol=0, atol=WITHIN, equal_nan=True)])
