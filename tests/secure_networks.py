"""A small meshed network, and its secure optimum by enumeration with a block for each outage."""

from dataclasses import replace
from itertools import product
from math import inf, radians

import pyomo.environ as pyo

import pyomo_imbd as imbd
from pyomo_imbd import Bank, Branch, Bus, Control, Generator, Load, Polynomial, SwitchedShunt
from pyomo_imbd.network.outages import analyse, every_single_outage

OUTAGES = ["line 1-2 circuit 1", "line 1-3 circuit 1", "line 3-4 circuit 1", "generator 1 at bus 2"]


def meshed(rating=1.3, emergency_vmin=0.94, qmax=inf):
    """Cheap power at bus 1 reaches the loads over lines and through a phase shifter."""
    shifter = Control(tuple(map(radians, (-4, 0, 4))))
    limits = {"emergency_vmin": emergency_vmin, "emergency_vmax": 1.08}
    rated = {"rating": 1.25, "emergency_rating": rating}
    return imbd.Network(
        [Bus(number, 0.95, 1.05, reference=number == 1, **limits) for number in range(1, 6)],
        [
            Branch(1, 2, 0.02, 0.10, 0.03, **rated),
            Branch(1, 3, 0.03, 0.12, 0.03, **rated),
            Branch(2, 3, 0.02, 0.10, 0.02, **rated),
            Branch(3, 4, 0.02, 0.09, 0.02, **rated),
            Branch(1, 4, 0.02, 0.16, phase_shifter=shifter, **rated),
            Branch(4, 5, 0.004, 0.08, tap_changer=Control((0.96, 0.98, 1.0))),
        ],
        [
            Generator(1, 0, 6, cost=Polynomial((0, 1000, 40)), p=2.0),
            Generator(2, 0, 4, cost=Polynomial((0, 1900, 300)), p=0.3),
            Generator(3, -1, 4, qmax=qmax, cost=Polynomial((0, 2500, 2000)), p=0.6),
        ],
        [Load(2, 0.7, 0.2), Load(3, 1.3, 0.4), Load(4, 0.3, 0.1), Load(5, 0.6, 0.25)],
        switched_shunts=[SwitchedShunt(5, bank=Bank(((1, 0.2),)))],
    )


def statuses(result, network=None, labels=OUTAGES):
    """By an analysis of the returned point."""
    network = network or result.network
    listed = {each.label: each for each in every_single_outage(network)}
    return [outage.status for outage in analyse(network, result.state, map(listed.get, labels))]


def in_emergency(network, label):
    """What is left after an outage, with the emergency limits as its own."""
    return network.replace(
        buses=[replace(b, vmin=b.emergency_vmin, vmax=b.emergency_vmax) for b in network.buses],
        branches=[
            replace(branch, rating=branch.emergency_rating or inf)
            for branch in network.branches
            if branch.label != label
        ],
        generators=[unit for unit in network.generators if unit.label != label],
    )


def with_full_blocks(network, labels):
    """It is exact while no unit meets a limit after an outage."""
    m = pyo.ConcreteModel()
    m.intact, m.after = pyo.Block(), pyo.Block(labels)
    m.response, m.links = pyo.Var(labels, initialize=0), pyo.ConstraintList()
    imbd.build_model(network, block=m.intact)
    for label, block in m.after.items():
        left = in_emergency(network, label)
        imbd.build_model(left, block=block, share_devices=m.intact)
        block.cost.deactivate()
        for unit in left.generators:
            m.links.add(block.pg[unit.key] == m.intact.pg[unit.key] + unit.pmax * m.response[label])
            m.links.add(block.vm[unit.bus] == m.intact.vm[unit.bus])
    return m


def enumerated_costs(network, labels):
    """The secure optimum at each combination of settings that has one."""
    m, costs = with_full_blocks(network, labels), {}
    variables = [m.intact.component(device.kind)[device.key] for device in network.devices]
    for settings in product(*(device.settings.values for device in network.devices)):
        for variable, setting in zip(variables, settings, strict=True):
            variable.fix(setting)
        outcome = imbd.Homotopy(m).solve()
        assert outcome.status in ("solved", "infeasible")
        if outcome.status == "solved":
            costs[settings] = outcome.objective
    return costs
