"""Models as a user would write them, and an oracle that shares no code with the homotopy."""

import itertools

import pyomo.environ as pyo

import pyomo_imbd as imbd
from pyomo_imbd.nlp.solvers.pyomo_solver import find_solver

PUMP_SPEEDS = [0.0, 0.6, 0.85, 1.0]


def grid(name="grid6", **keywords):
    return imbd.build_model(imbd.example(name), **keywords)


def solve(m, **options):
    results = pyo.SolverFactory("imbd").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return results


def objective(m):
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def with_suffixes(m):
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def pumps():
    """A MINLP with no grid: a stepped speed, a number of pumps, a booster and a valve."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=3.3, mutable=True)
    m.speed = pyo.Var(initialize=1.0)
    imbd.discrete(m.speed, PUMP_SPEEDS)
    m.running = pyo.Var(domain=pyo.Integers, bounds=(1, 4), initialize=2)
    m.booster = pyo.Var(domain=pyo.Binary, initialize=0)
    m.bought = pyo.Var(bounds=(0, 2), initialize=1)
    m.spilt = pyo.Var(bounds=(0, None), initialize=0)
    m.supply = pyo.Constraint(
        expr=m.running * m.speed + 0.7 * m.booster + m.bought - m.spilt == m.demand
    )
    power = m.running * (0.5 + m.speed**3)
    m.cost = pyo.Objective(expr=power + 1.1 * m.booster + pyo.exp(m.bought) + m.bought + m.spilt)
    return m


def pump_choices(m):
    return [(m.speed, PUMP_SPEEDS), (m.running, range(1, 5)), (m.booster, (0, 1))]


def device_choices(m, name="grid6"):
    """Each device that is not fixed, with its settings."""
    devices = imbd.example(name).devices
    pairs = [(m.component(d.kind)[d.key], d.settings.values) for d in devices]
    return [(variable, values) for variable, values in pairs if not variable.fixed]


def plain_solve(m):
    """Whether an NLP solver, given the model as it stands, finds an optimum, which is loaded."""
    results = find_solver("asl:pounce").solve(m, load_solutions=False, options={"max_iter": 80})
    if pyo.check_optimal_termination(results):
        m.solutions.load_from(results)
    return pyo.check_optimal_termination(results)


def best_by_enumeration(m, choices):
    """The least objective over every combination of the variables' values."""
    copy, found = m.clone(), []
    variables = [copy.find_component(variable.name) for variable, _ in choices]
    for combination in itertools.product(*(values for _, values in choices)):
        for variable, setting in zip(variables, combination, strict=True):
            variable.fix(setting)
        if plain_solve(copy):
            found.append(objective(copy))
    return min(found)


def worst_violation(m):
    """Of the active constraints and the bounds, by Pyomo's own evaluation."""
    rows = m.component_data_objects(pyo.Constraint, active=True)
    sides = [(row.lb, pyo.value(row.body), row.ub) for row in rows]
    variables = m.component_data_objects(pyo.Var)
    sides += [(v.lb, v.value, v.ub) for v in variables if v.value is not None]
    below = [low - value for low, value, _ in sides if low is not None]
    above = [value - high for _, value, high in sides if high is not None]
    return max(0.0, *below, *above, 0.0)


def declarations(m):
    """All that a solve must leave alone."""
    return (
        [(v.name, str(v.domain), v.bounds, v.fixed) for v in m.component_data_objects(pyo.Var)],
        [(c.name, c.active) for c in m.component_data_objects((pyo.Constraint, pyo.Objective))],
        [pyo.value(p) for p in m.component_data_objects(pyo.Param)],
        [component.name for component in m.component_objects()],
    )


def values(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]
