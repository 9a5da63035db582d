"""The problems of Pyomo's DAE examples, stated from their equations, as its wheel lacks them.

The optimum depends on the discretization, so none is given as published.
"""

from functools import partial
from math import pi

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from foreign_models import Problem

SCHEMES = {
    "differences": ("dae.finite_difference", {"nfe": 40}),
    "collocation": ("dae.collocation", {"nfe": 10, "ncp": 3}),
}


def _dynamic(initial, times=(0, 1)):
    """A model with the states `x`, which begin at `initial`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times)
    m.states = pyo.Set(initialize=list(initial))
    m.x = pyo.Var(m.states, m.t)
    m.rate = DerivativeVar(m.x, wrt=m.t)
    for state, number in initial.items():
        m.x[state, 0].fix(number)
    return m


def _govern(m, rates):
    """`rates(t, *states)` gives each state's derivative, in the order of the states."""

    @m.Constraint(m.states, m.t)
    def dynamics(m, state, t):
        if t == 0:
            return pyo.Constraint.Skip
        return m.rate[state, t] == rates(t, *m.x[:, t])[m.states.ord(state) - 1]


def optimal_control():
    m = _dynamic({"position": 1, "cost": 0})
    m.u = pyo.Var(m.t, initialize=0)
    _govern(m, lambda t, position, _: (m.u[t], position**2 + m.u[t] ** 2))
    m.objective = pyo.Objective(expr=m.x["cost", 1])
    return m


def path_constraint():
    """Jacobson and Lele's problem."""
    m = _dynamic({"position": 0, "speed": -1, "cost": 0})
    m.u = pyo.Var(m.t, initialize=0)
    _govern(m, lambda t, x, v, _: (v, m.u[t] - v, x**2 + v**2 + 0.005 * m.u[t] ** 2))
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x["speed", t] <= 8 * (t - 0.5) ** 2 - 0.5)
    m.objective = pyo.Objective(expr=m.x["cost", 1])
    return m


def parameter_estimation():
    """Find the initial state of a damped oscillator from four measurements."""
    measured = {1: 0.264, 2: 0.594, 3: 0.801, 5: 0.959}
    m = _dynamic({"position": 0, "speed": 0}, times=(0, *measured, 6))
    for initial in m.x[:, 0]:
        initial.unfix()
        initial.bounds = -1.5, 1.5
    _govern(m, lambda t, position, speed: (speed, 1 - 2 * speed - position))
    misfit = sum((m.x["position", t] - seen) ** 2 for t, seen in measured.items())
    m.objective = pyo.Objective(expr=misfit)
    return m


def reaction_kinetics():
    """Choose the temperature of a batch A -> B -> C that yields the most B."""
    m = _dynamic({"A": 1, "B": 0})
    m.kelvin = pyo.Var(m.t, bounds=(298, 398), initialize=340)

    def rates(t, a, b):
        formed = 4000 * pyo.exp(-2500 / m.kelvin[t]) * a**2
        return -formed, formed - 620000 * pyo.exp(-5000 / m.kelvin[t]) * b

    _govern(m, rates)
    m.objective = pyo.Objective(expr=m.x["B", 1], sense=pyo.maximize)
    return m


def car():
    """Cover 100 m from rest to rest in the least time, against drag."""
    m = _dynamic({"position": 0, "speed": 0})
    m.duration = pyo.Var(bounds=(0, None), initialize=1)
    m.push = pyo.Var(m.t, bounds=(-3, 1), initialize=0)
    _govern(m, lambda t, _, v: (m.duration * v, m.duration * (m.push[t] - 0.001 * v**2)))
    m.arrives = pyo.Constraint(expr=m.x["position", 1] == 100)
    m.stops = pyo.Constraint(expr=m.x["speed", 1] == 0)
    m.objective = pyo.Objective(expr=m.duration)
    return m


def heat_equation():
    """A rod that is cold at one end and loses heat at the other. There is nothing to choose."""
    m = pyo.ConcreteModel()
    m.t, m.x = ContinuousSet(bounds=(0, 2)), ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.x, m.t)
    m.rate, m.slope = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=m.x)
    m.curvature = DerivativeVar(m.u, wrt=(m.x, m.x))

    @m.Constraint(m.x, m.t)
    def heat(m, x, t):
        if x == 0:
            return m.u[x, t] == 0
        if x == 1:
            return m.slope[x, t] == -pi * pyo.exp(-t)
        if t == 0:
            return m.u[x, t] == pyo.sin(pi * x)
        return pi**2 * m.rate[x, t] == m.curvature[x, t]

    m.objective = pyo.Objective(expr=1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.x, nfe=20)
    return m


def _build(statement, transformation, options):
    m = statement()
    pyo.TransformationFactory(transformation).apply_to(m, wrt=m.t, **options)
    return m


PROBLEMS = {
    f"{statement.__name__}_{name}": Problem(partial(_build, statement, *scheme))
    for statement in (
        optimal_control,
        path_constraint,
        parameter_estimation,
        reaction_kinetics,
        car,
        heat_equation,
    )
    for name, scheme in SCHEMES.items()
}
