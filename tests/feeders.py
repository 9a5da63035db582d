"""Seeded radial feeders, and their best schedules by enumeration. No solver has a part in those."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

import pyomo_imbd as imbd

BASE = 10.0


def feeder(seed, positions=9, regulator=False, banks=2, band=(0.97, 1.03)):
    """A tap changer at the head of a line of loads, with capacitors along it."""
    random, count = np.random.default_rng(seed), 6
    taps = imbd.Control.evenly(0.95, 1.05, positions)
    buses = [imbd.Bus(0, 1.0, 1.0, reference=True), *(imbd.Bus(k, *band) for k in range(1, count))]
    branches = [imbd.Branch(0, 1, 0.004, 0.05, tap_changer=taps)]
    for k in range(1, count - 1):
        changer = taps if regulator and k == 3 else None
        r, x = random.uniform(0.008, 0.02), random.uniform(0.015, 0.03)
        branches.append(imbd.Branch(k, k + 1, r, x, tap_changer=changer))
    powers = random.uniform(0.12, 0.22, count)
    loads = [imbd.Load(k, powers[k], 0.45 * powers[k]) for k in range(2, count)]
    shunts = [
        imbd.SwitchedShunt(count - 1 - 2 * k, imbd.Bank(((2, random.uniform(0.04, 0.08)),)))
        for k in range(banks)
    ]
    source = imbd.Generator(0, -10, 10, -10, 10, cost=imbd.Polynomial((0.0, BASE)))
    return imbd.Network(buses, branches, [source], loads, (), shunts, base_mva=BASE)


def day(seed, periods):
    """Load factors with a peak, and some noise."""
    noise = np.random.default_rng(seed).uniform(-0.1, 0.1, periods)
    return (0.3 + 0.75 * np.sin(np.linspace(0, np.pi, periods)) + noise).round(3).tolist()


def scaled(network, factor, **changes):
    loads = [replace(load, p=factor * load.p, q=factor * load.q) for load in network.loads]
    return network.replace(loads=loads, **changes)


def periods_of(seed, count=5, **shape):
    network = feeder(seed, **shape)
    return [scaled(network, factor) for factor in day(seed, count)]


def losses(network):
    """In MW, for each combination of positions: infinite where a voltage is out of limits."""
    grids = np.meshgrid(*(d.settings.values for d in network.devices), indexing="ij")
    ratios = [branch.ratio for branch in network.branches]
    demand, shunts = np.zeros(len(network.buses), complex), [0.0] * len(network.buses)
    for load in network.loads:
        demand[load.bus] += complex(load.p, load.q)
    for device, grid in zip(network.devices, grids, strict=True):
        (ratios if device.kind == "tap" else shunts)[device.key[0]] = grid
    voltages = [np.ones(grids[0].shape, complex)] * len(network.buses)
    for _ in range(60):
        currents, onward = [], 0.0
        for k in reversed(range(1, len(voltages))):
            currents.insert(
                0, onward + np.conj(demand[k] / voltages[k]) + 1j * shunts[k] * voltages[k]
            )
            onward = currents[0] / ratios[k - 1]
        for k, branch in enumerate(network.branches):
            voltages[k + 1] = voltages[k] / ratios[k] - complex(branch.r, branch.x) * currents[k]
    lost = sum(b.r * abs(i) ** 2 for b, i in zip(network.branches, currents, strict=True))
    within = [(abs(v) >= b.vmin) & (abs(v) <= b.vmax) for b, v in zip(network.buses, voltages)]  # noqa: B905
    return np.where(np.all(within, axis=0), BASE * lost, np.inf)


def optimum(networks, caps, max_step=np.inf, move_cost=0.0):
    """The least losses in MWh, with the operations' price, or infinity."""
    devices, count = networks[0].devices, len(caps)
    # An axis for each device's position, and then one for the operations that each has used.
    sizes = [len(device.settings.values) for device in devices]
    best = np.full([*sizes, *(1 if cap == np.inf else cap + 1 for cap in caps)], np.inf)
    best[(*(device.settings.values.index(device.home) for device in devices), *[0] * count)] = 0
    for network in networks:
        for k, device in enumerate(devices):
            before = np.moveaxis(best, (k, count + k), (0, 1))
            after, room = np.full(before.shape, np.inf), before.shape[1]
            for at, to in itertools.product(range(sizes[k]), repeat=2):
                operations = abs(to - at) if device.kind == "tap" else int(to != at)
                used = operations * (caps[k] < np.inf)
                if abs(to - at) <= max_step and used < room:
                    moved = before[at, : room - used] + move_cost * operations
                    after[to, used:] = np.minimum(after[to, used:], moved)
            best = np.moveaxis(after, (0, 1), (k, count + k))
        best = best + (losses(network) * network.interval_hours).reshape(*sizes, *[1] * count)
    return float(best.min())


def on_blocks(networks, **options):
    """One model with a block for each period, whose objective is the energy from the source."""
    m = pyo.ConcreteModel()
    m.hour = pyo.Block(range(len(networks)))
    for block, network in zip(m.hour.values(), networks, strict=True):
        imbd.build_model(network, block=block, **options).cost.deactivate()
    served = BASE * sum(load.p for network in networks for load in network.loads)
    m.lost = pyo.Objective(expr=sum(block.cost.expr for block in m.hour.values()) - served)
    return m
