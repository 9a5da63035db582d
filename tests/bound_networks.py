"""Seeded grids with every kind of element, with a known point or few enough choices to list."""

import cmath
import itertools
import math
import random
from dataclasses import replace

import numpy as np
from random_networks import with_everything

import pyomo_imbd as imbd
from pyomo_imbd import Bank, Control, Generator, Load, Piecewise, Polynomial
from pyomo_imbd.network import State, physics
from pyomo_imbd.network.editing import DEVICE_FIELDS
from pyomo_imbd.network.switching import with_states


def varied(seed):
    """`with_everything`, with its elements changed at random into their rarer kinds."""
    rng, network = random.Random(seed), with_everything(seed)
    u = rng.uniform

    def branch(each):
        changes = {"rating_factors": (u(0.9, 1.1), u(0.9, 1.1))}
        if each.is_tie:
            changes = rng.choice([{}, {"rating": u(0.3, 1)}, {"ratio": 1.01, "charging": 0.02}])
        elif rng.random() < 0.3:
            changes = {"angle_min": -u(0.04, 0.4), "angle_max": u(0.04, 0.4)}
        elif rng.random() < 0.3:
            changes = {"rating": u(0.5, 1), "current_limited": rng.random() < 0.5}
        if not each.is_transformer and rng.random() < 0.4:
            changes |= {"from_bus": each.to_bus, "to_bus": each.from_bus}
        if each.key == (2, 6, "1"):
            changes |= {"phase_shifter": rng.choice([None, Control.evenly(-0.05, 0.08, 9)])}
        if each.key == (7, 8, "1"):
            ranges = Control.evenly(0.9, 1.1, 33), Control((0.93, 1.04), continuous=True)
            changes |= {"tap_changer": rng.choice([each.tap_changer, *ranges])}
        return replace(each, **changes)

    cost = rng.choice(
        [
            Polynomial((30, 4000, -900)),
            Polynomial((0, 1000, 2500, -2000, 700)),
            Piecewise(((0.2, 500), (0.5, 1100), (0.8, 2000))),
        ]
    )
    first, *others, last = network.generators
    generators = [
        replace(first, pmax=rng.choice([4, math.inf]), qmin=-math.inf, qmax=math.inf),
        Generator(1, 0, 0.1, cost=Polynomial((0, 1400)), id="2"),
        *others,
        replace(last, cost=cost, pmin=rng.choice([0, 0.1])),
    ]
    lossy = imbd.SwitchedShunt(2, Bank(((2, 0.1),)), g_per_b=0.05)
    return network.replace(
        branches=list(map(branch, network.branches)),
        generators=generators,
        switched_shunts=[*network.switched_shunts, lossy],
    )


def about_a_point(network, seed):
    """A random state, and the network with loads that balance it and limits that close in on it.

    The devices stay free. A constraint that wrongly cuts the state off then leaves no point at all.
    """
    rng = random.Random(seed)
    u, state = rng.uniform, State.stored_in(network)

    def room():
        return rng.choice([1e-6, 1e-6, 1e-3, 0.05])

    positions = {}
    for device in network.devices:
        values = device.settings.values
        position = positions.setdefault(device.settings.gang or device, rng.randrange(len(values)))
        setting = u(values[0], values[-1]) if device.settings.continuous else values[position]
        getattr(state, device.kind)[device.index] = setting
    voltage = {bus.number: cmath.rect(u(0.94, 1.06), u(-0.1, 0.1)) for bus in network.buses}
    for tie in (branch for branch in network.branches if branch.is_tie):
        voltage[tie.to_bus] = voltage[tie.from_bus] / tie.ratio
    state.vm[:], state.va[:] = np.abs([*voltage.values()]), np.angle([*voltage.values()])
    for k, unit in enumerate(network.generators):
        state.pg[k] = u(unit.pmin, min(unit.pmax, 1))
        state.qg[k] = u(-0.4, 0.4) if unit.q_per_p is None else unit.q_per_p * state.pg[k]
    state.dc_p[:] = [u(link.pmin, link.pmax) for link in network.dc_lines]
    state = replace(state, tie_flow=np.array([complex(u(-1, 1), u(-1, 1))]))
    flows = physics.flows(network, state)

    def branch(k, each):
        ends = np.array([voltage[each.from_bus], voltage[each.to_bus]])
        carried = np.abs([flows.from_end[k], flows.to_end[k]]) / each.rating_factors
        carried /= abs(ends) if each.current_limited else 1
        angle, changes = cmath.phase(ends[0] / ends[1]), {}
        if each.rating < math.inf:
            changes["rating"] = carried.max() + room()
        if each.angle_max < math.inf:
            changes |= {"angle_min": angle - room(), "angle_max": angle + room()}
        return replace(each, **changes)

    def generator(unit, p, q):
        limits = {"pmin": p - room(), "pmax": p + room(), "qmin": q - room(), "qmax": q + room()}
        return replace(unit, **{k: v for k, v in limits.items() if abs(getattr(unit, k)) < 99})

    buses = zip(network.buses, state.vm, strict=True)
    balancing = zip(network.bus_index, flows.mismatch, strict=True)
    return state, network.replace(
        buses=[replace(bus, vmin=vm - room(), vmax=vm + room()) for bus, vm in buses],
        branches=list(itertools.starmap(branch, enumerate(network.branches))),
        generators=list(map(generator, network.generators, state.pg, state.qg)),
        loads=[*network.loads, *(Load(bus, -s.real, -s.imag, "rest") for bus, s in balancing)],
    )


def with_few_choices(network, seed):
    """All but two of the discrete devices are locked, at random."""
    rng = random.Random(seed)
    discrete = [each for each in network.devices if not each.settings.continuous]
    free = rng.sample([each for each in discrete if len(each.settings.values) <= 5], 2)
    for device in discrete:
        if device not in free:
            network = _locked(network, device, device.home)
    return network


def every_choice(network, switchable=(), commit=()):
    """The network with each setting of its discrete devices, switches and units."""
    devices = [device for device in network.devices if not device.settings.continuous]
    for settings in itertools.product(*(device.settings.values for device in devices)):
        locked = network
        for device, setting in zip(devices, settings, strict=True):
            locked = _locked(locked, device, setting)
        for states in itertools.product((0, 1), repeat=len(switchable) + len(commit)):
            closed = dict(zip(switchable, states, strict=False))
            yield with_states(locked, closed, dict(zip(commit, states[len(closed) :], strict=True)))


def _locked(network, device, setting):
    control, field = DEVICE_FIELDS[device.kind]
    held = replace(device.settings, locked=True, gang="")
    return network.change(device.element, **{control: held, field: setting})
