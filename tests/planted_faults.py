"""Faults to plant in a solvable network. Each gives the network, and the labels that name it."""

import networkx as nx

from pyomo_imbd import Load
from pyomo_imbd.network import State
from pyomo_imbd.network.physics import flows


def heavy_load(network, rng):
    """More than its lines can carry."""
    bus = _load_bus(network, rng)
    load = Load(bus, rng.uniform(1.2, 2) * _import_limit(network, bus), id="planted")
    return network.add(load), {f"bus {bus}"}


def heavy_load_behind_a_bottleneck(network, rng):
    """Its own lines can carry it, but not the one branch that feeds its part of the grid."""
    loaded = set(_load_buses(network))
    places = [
        (bus, branch)
        for branch, part in _feeders(network)
        for bus in sorted(part & loaded)
        if _import_limit(network, bus) > 1.5 * branch.rating
    ]
    bus, feeder = rng.choice(places)
    return network.add(Load(bus, 1.3 * feeder.rating, id="planted")), {f"bus {bus}"}


def cut_off_load(network, rng):
    bus = _load_bus(network, rng)
    return network.remove(*_branches_at(network, bus)), {f"bus {bus}"}


def reactive_load(network, rng):
    """Within its lines' ratings, but the voltage sags too far."""
    bus = _load_bus(network, rng)
    load = Load(bus, q=rng.uniform(0.9, 1) * _import_limit(network, bus), id="planted")
    return network.add(load), {f"bus {bus}"}


def weak_generator(network, rng):
    """The only source of a reactive load that the lines cannot serve loses most of its range."""
    buses = [unit.bus for unit in network.generators]
    unit = rng.choice([unit for unit in network.generators if buses.count(unit.bus) == 1])
    needed = rng.uniform(1.5, 2) * _import_limit(network, unit.bus)
    network = network.add(Load(unit.bus, q=needed, id="planted"))
    return network.change(unit, qmin=0.0, qmax=0.05 * needed), {unit.label, f"bus {unit.bus}"}


def absorbing_generator(network, rng):
    """Its reactive limits are so low that it draws more than the grid can bring."""
    unit = rng.choice(network.generators)
    qmax = -rng.uniform(1.2, 2) * _import_limit(network, unit.bus)
    qmax -= sum(other.qmax for other in network.generators if other.bus == unit.bus)
    return network.change(unit, qmin=2 * qmax, qmax=qmax), {unit.label, f"bus {unit.bus}"}


def tight_rating(network, rng):
    """On the only way to some load."""
    carried = _carried(network)
    branch = rng.choice([branch for branch, _ in _feeders(network) if carried[branch.key] > 0.02])
    rating = rng.uniform(0.1, 0.85) * carried[branch.key]
    return network.change(branch, rating=rating), {branch.label}


def tight_rating_in_a_mesh(network, rng):
    """On one of two ways to a load, where no dispatch can steer the flow."""
    carried, pairs = _carried(network), []
    for bus in _load_buses(network):
        ways = _branches_at(network, bus)
        pairs += [way for way in ways if len(ways) == 2 and carried[way.key] > 0.2]
    branch = rng.choice(pairs)
    return network.change(branch, rating=0.02 * carried[branch.key]), {branch.label}


def _feeders(network):
    """Each branch that alone feeds a part with no generator, and that part's buses."""
    graph = nx.MultiGraph([branch.key for branch in network.branches])
    sources = {unit.bus for unit in network.generators}
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    for branch in network.branches:
        if frozenset(branch.key[:2]) in bridges:
            graph.remove_edge(*branch.key)
            parts = list(filter(sources.isdisjoint, nx.connected_components(graph)))
            graph.add_edge(*branch.key)
            yield from ((branch, part) for part in parts)


def _carried(network):
    real = abs(flows(network, State.stored_in(network)).from_end.real)
    return {branch.key: flow for branch, flow in zip(network.branches, real, strict=True)}


def _load_buses(network):
    loaded = {load.bus for load in network.loads if load.p > 0}
    return sorted(loaded - {unit.bus for unit in network.generators})


def _load_bus(network, rng):
    return rng.choice(_load_buses(network))


def _branches_at(network, bus):
    return [branch for branch in network.branches if bus in branch.key[:2]]


def _import_limit(network, bus):
    return sum(branch.rating for branch in _branches_at(network, bus))
