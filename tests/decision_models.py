"""Seeded models with coupled decisions, and their optima by enumeration."""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Polynomial


def selection(seed, size=10):
    """Three of many, within a budget, for a convex objective in which they interact."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.z = pyo.Var(range(size), domain=pyo.Binary)
    effects, weights = random.normal(size=(4, size)), random.uniform(1, 3, size)
    m.three = pyo.Constraint(expr=sum(m.z.values()) == 3)
    m.budget = pyo.Constraint(expr=sum(weights[i] * m.z[i] for i in m.z) <= 6)
    misses = (sum(row[i] * m.z[i] for i in m.z) - 1 for row in effects)
    m.goal = pyo.Objective(expr=1 + sum(miss**2 for miss in misses))
    return m


def siting(seed, size=6, customers=8):
    """Depots with a cost of opening, a capacity, and a cost that grows with their load."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    depots, places = random.random((size, 2)), random.random((customers, 2))
    demand = random.uniform(1, 2, customers)
    m.z = pyo.Var(range(size), domain=pyo.Binary)
    m.sent = pyo.Var(range(size), range(customers), bounds=(0, 2))
    m.served = pyo.Var(range(size), bounds=(0, None))
    m.rows, cost = pyo.ConstraintList(), 0
    for j in range(customers):
        m.rows.add(sum(m.sent[:, j]) == demand[j])
    for i in m.z:
        m.rows.add(m.served[i] == sum(m.sent[i, :]))
        m.rows.add(m.served[i] <= random.uniform(2, 4) * demand.sum() / size * m.z[i])
        distances = np.hypot(*(places - depots[i]).T)
        cost += random.uniform(1, 2) * m.z[i] + 0.05 * m.served[i] ** 2
        cost += sum(distances[j] * m.sent[i, j] for j in range(customers))
    m.goal = pyo.Objective(expr=cost)
    return m


def commitment(seed, size=4, hours=2):
    """Units with a least output, and costs of running and of starting."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    most, price = random.uniform(1, 3, size), random.uniform(10, 30, size)
    m.z = pyo.Var(range(size), range(hours), domain=pyo.Binary)
    m.p = pyo.Var(range(size), range(hours), bounds=(0, 3))
    m.started = pyo.Var(range(size), range(1, hours), bounds=(0, 1))
    m.rows, standby = pyo.ConstraintList(), random.uniform(3, 12, size)
    for i, t in m.z:
        m.rows.add(m.p[i, t] <= most[i] * m.z[i, t])
        m.rows.add(m.p[i, t] >= 0.4 * most[i] * m.z[i, t])
        if t:
            m.rows.add(m.started[i, t] >= m.z[i, t] - m.z[i, t - 1])
    for t in range(hours):
        m.rows.add(sum(m.p[:, t]) == random.uniform(0.35, 0.8) * most.sum())
    running = (standby[i] * m.z[i, t] + price[i] * m.p[i, t] + m.p[i, t] ** 2 for i, t in m.z)
    m.goal = pyo.Objective(expr=sum(running) + 8 * sum(m.started.values()))
    return m


def discs(seed, transformation="gdp.bigm"):
    """Two points, each in one of three discs, near each other and near the origin."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(2), bounds=(-6, 6))

    def within_a_disc(m, i):
        centres = random.uniform(-4, 4, (3, 2))
        return [[(m.x[i, 0] - a) ** 2 + (m.x[i, 1] - b) ** 2 <= 0.5] for a, b in centres]

    m.where = Disjunction(range(2), rule=within_a_disc)
    apart = sum((m.x[0, k] - m.x[1, k]) ** 2 + 0.2 * m.x[0, k] ** 2 for k in range(2))
    m.goal = pyo.Objective(expr=1 + apart)
    pyo.TransformationFactory(transformation).apply_to(m)
    return m


def strip_packing(seed, size=4):
    """Rectangles side by side or on top of each other, in the shortest strip."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    lengths, widths = random.integers(1, 7, (2, size)).tolist()
    m.x = pyo.Var(range(size), bounds=(0, sum(lengths)))
    m.y = pyo.Var(range(size), bounds=lambda m, i: (0, 8 - widths[i]))
    m.length = pyo.Var(bounds=(0, sum(lengths)))
    m.ends = pyo.Constraint(range(size), rule=lambda m, i: m.x[i] + lengths[i] <= m.length)

    def apart(m, i, j):
        axes = (m.x, lengths), (m.y, widths)
        return [[at[a] + sizes[a] <= at[b]] for at, sizes in axes for a, b in ((i, j), (j, i))]

    m.apart = Disjunction(list(combinations(range(size), 2)), rule=apart)
    m.goal = pyo.Objective(expr=m.length)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    return m


def meshed_grid(seed, size=5):
    """A ring with two chords, cheap power on one side, and ratings that bind."""
    random = np.random.default_rng(seed)
    ends = [(k, k % size + 1) for k in range(1, size + 1)] + [(1, 3), (2, size)]
    prices = sorted(random.uniform(1_000, 5_000, 4))
    return imbd.Network(
        [Bus(k, reference=k == 1) for k in range(1, size + 1)],
        [
            Branch(i, k, 0.01, random.uniform(0.03, 0.2), 0.02, rating=random.uniform(0.4, 1.2))
            for i, k in ends
        ],
        [
            Generator(bus, 0.2, 2.5, -1.5, 1.5, Polynomial((random.uniform(100, 600), price)))
            for bus, price in zip((1, 2, 4, 5), prices, strict=True)
        ],
        [Load(k, random.uniform(0.4, 0.8), 0.1) for k in range(2, size + 1)],
    )


def capacitors(seed, size=8):
    """Two sites on a feeder."""
    random = np.random.default_rng(seed)
    feeder = imbd.Network(
        [Bus(k, *((1, 1, True) if k == 0 else (0.8, 1.1))) for k in range(size + 1)],
        [Branch(int(random.integers(max(k - 2, 0), k)), k, 0.02, 0.02) for k in range(1, size + 1)],
        [Generator(0)],
        [Load(k, *random.uniform(0.02, 0.15, 2)) for k in range(1, size + 1)],
    )
    m, buses = imbd.build_model(feeder, objective="losses"), range(1, size + 1)
    m.z, m.bank = pyo.Var(buses, domain=pyo.Binary), pyo.Var(buses, bounds=(0, 0.4))
    m.built = pyo.Constraint(buses, rule=lambda m, bus: m.bank[bus] <= 0.4 * m.z[bus])
    m.budget = pyo.Constraint(expr=sum(m.z.values()) <= 2)
    for bus in buses:
        m.q_injection[bus] += m.bank[bus]
    return m


def binaries_of(m):
    every = m.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
    return list({id(v): v for v in every if v.is_binary() and not v.fixed}.values())


def enumerated(m):
    """The least objective over all values of the binaries, each solved by IPOPT alone."""
    m, costs = m.clone(), []
    binaries = binaries_of(m)
    for binary in binaries:
        binary.fix(0)
    rows = [c for c in m.component_data_objects(pyo.Constraint, active=True) if c.body.is_fixed()]
    for values in product((0, 1), repeat=len(binaries)):
        for binary, value in zip(binaries, values, strict=True):
            binary.fix(value)
        if all(row.slack() >= 0 for row in rows):
            outcome = imbd.Homotopy(m, no_stage1=True, start="flat").solve(load=False)
            costs += [outcome.objective] if outcome.status == "solved" else []
    return min(costs, default=None)
