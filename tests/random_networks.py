"""Seeded networks, and the best of their settings by enumeration."""

import itertools
import math
import random
from dataclasses import replace

import pyomo_imbd as imbd
from pyomo_imbd import Bank, Branch, Bus, Control, Generator, Load, Polynomial, SwitchedShunt
from pyomo_imbd.network.elements import Correction
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.nlp.problem import Goal, Point
from pyomo_imbd.nlp.solvers.ipopt import Ipopt
from pyomo_imbd.subproblems.program import Program


def with_everything(seed):
    """Nine buses with every kind of element. Bus 9 is an island that a DC line feeds."""
    u = random.Random(seed).uniform

    def branch(start, end, **fields):
        usual = {"r": u(0.005, 0.02), "x": u(0.04, 0.1), "charging": u(0, 0.04), "rating": u(2, 3)}
        return Branch(start, end, **usual | fields)

    ganged, shifts = Control.evenly(0.94, 1.06, 7, gang="pair"), Control.evenly(-0.1, 0.1, 5)
    by_tap = Correction("tap", (0.9, 0.99, 1.1), (u(0.8, 1), 1.0, u(1, 1.3)))
    by_shift = Correction("shift", (-0.08, 0.0, 0.08), (u(1, 1.4), 1.0, u(1, 1.4)))
    branches = [
        branch(1, 2, rating=u(0.5, 0.7), current_limited=True),
        branch(2, 3, from_shunt=complex(u(0, 0.01), u(-0.03, 0)), to_shunt=0.002 + 0.01j),
        branch(1, 3, shift=0.05, phase_shifter=shifts, correction=by_shift),
        branch(3, 4, tap_changer=ganged),
        branch(3, 4, tap_changer=ganged, id="2"),
        Branch(4, 5),
        branch(5, 6, angle_min=-0.3, angle_max=0.2),
        branch(2, 6, ratio=1.05, tap_changer=Control.evenly(0.9, 1.1, 5), correction=by_tap),
        branch(6, 7, ratio=u(0.97, 1.03), shift=u(-0.03, 0.03), correction=by_tap),
        branch(7, 8, ratio=0.98, tap_changer=Control.evenly(0.9, 1.1, 11, locked=True)),
        branch(8, 5, rating=math.inf),
    ]
    blocks = imbd.Piecewise(((0, 0), (0.3, 600), (0.6, 1500), (2, 7500)))
    generators = [
        Generator(1, 0, 4, -2, 2, Polynomial((50, u(1000, 1500), u(100, 300)))),
        Generator(6, 0.1, 2, -1, 1, blocks, capability=((0.4, 1.0, 0.9),)),
        Generator(6, 0, 0.3, -1, 1, Polynomial((0, 500)), id="2", q_per_p=0.2),
        Generator(
            8, 0, 1, -1, 1, Polynomial((0, 3000, 0, 90)), reactive_cost=Polynomial((0, 0, 9))
        ),
    ]
    varying = "p_current", "q_current", "p_admittance", "q_admittance"
    loads = [Load(bus, u(0.2, 0.5), u(0, 0.15)) for bus in (2, 3, 4, 5, 7, 9)]
    loads.append(Load(7, id="zip", **{part: u(0.02, 0.1) for part in varying}))
    limits = {"q_from_min": -0.1, "q_from_max": 0.1, "q_to_min": -0.3, "q_to_max": 0.3}
    link = {"loss_fixed": 0.01, "loss_share": u(0.01, 0.04), **limits}
    return imbd.Network(
        [Bus(number, 0.94, 1.06, reference=number == 1) for number in range(1, 10)],
        branches,
        generators,
        loads,
        [imbd.FixedShunt(3, u(0, 0.02), u(-0.1, 0.1))],
        [
            SwitchedShunt(5, Bank(((2, 0.1), (1, -0.15))), b=0.1),
            SwitchedShunt(7, Bank(((1, 0.2),), "continuous")),
        ],
        [
            imbd.DcLine(1, 9, 0, 1, **link),
            imbd.DcLine(1, 7, 0, 0.2, cost=Polynomial((0, 100)), **link),
        ],
    )


def coarse(seed):
    """Two voltage levels joined in a loop by three coarse taps, two of them in parallel.

    Unequal ratios drive a circulating flow that the ratings hardly allow. For an odd seed, the
    second generator is too small to relieve them.
    """
    rng = random.Random(seed)
    u, taps = rng.uniform, Control.evenly(0.92, 1.08, 3)

    def transformer(start, end, id="1"):
        fields = {"id": id, "ratio": rng.choice(taps.values), "tap_changer": taps}
        return Branch(start, end, u(0.004, 0.02), u(0.06, 0.2), rating=u(0.45, 0.8), **fields)

    lines = [Branch(*ends, u(0.02, 0.05), u(0.06, 0.15)) for ends in ((1, 2), (3, 4), (4, 5))]
    return imbd.Network(
        [Bus(number, 0.96, 1.04, reference=number == 1) for number in range(1, 6)],
        [transformer(1, 3), transformer(1, 3, "2"), transformer(2, 4), *lines],
        [
            Generator(1, 0, 4, -2, 2, Polynomial((0, 1000, 50))),
            Generator(
                5, 0, 0.35 if seed % 2 else 1, -0.05, 0.05, Polynomial((0, u(1500, 3000), 200))
            ),
        ],
        [Load(bus, u(0.25, 0.55), u(0.1, 0.3)) for bus in (2, 3, 4, 5)],
        switched_shunts=[SwitchedShunt(4, Bank(((1, u(0.3, 0.6)),)))],
    )


def scaled(network, factor):
    loads = [replace(load, p=factor * load.p, q=factor * load.q) for load in network.loads]
    return network.replace(loads=loads)


def cheapest_by_enumeration(network, most_moves=math.inf):
    """The least cost over all settings, each solved as a plain NLP; infinite if none works."""
    m = imbd.build_model(network)
    devices, costs = network.devices, [math.inf]
    for settings in itertools.product(*(device.settings.values for device in devices)):
        pairs = list(zip(devices, settings, strict=True))
        if sum(setting != device.home for device, setting in pairs) <= most_moves:
            for device, setting in pairs:
                m.component(device.kind)[device.key].fix(setting)
            costs.append(_plain_optimum(m))
    return min(costs)


def _plain_optimum(m):
    """By IPOPT alone from a flat start, with none of the homotopy."""
    program = Program(m)
    blank = 0 * program.initial
    start = Point(program.initial, 0 * program.rows(program.initial), blank, blank)
    goal = Goal(1e-8, tight=True, max_iterations=60, fail_fast=True)
    attempt = Ipopt().solve(program.relaxed, start, goal)
    return program.rows(attempt.point.x)[OBJECTIVE] if attempt.converged else math.inf
