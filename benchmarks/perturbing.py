"""Seeded changes that make a case harder to round, and seldom make its relaxation infeasible."""

import random
from dataclasses import replace

import networkx as nx

from pyomo_imbd.network import Control, State
from pyomo_imbd.network.physics import flows

LOAD_RANGE = 0.96, 1.01
POSITIONS = 3, 5, 7, 9, 11, 17
# A line may go out if the file's state loads it less than this, and a short way round remains.
LIGHT_LOADING = 0.15
LONGEST_DETOUR = 3


def perturbed(network, seed):
    """The network with its loads scaled and one or more other changes, and their description."""
    rng = random.Random(seed)
    others = [change for change in (outages, positions, scrambled) if rng.random() < 0.5]
    notes = []
    for change in [scaled_loads, *(others or [rng.choice((outages, positions, scrambled))])]:
        network, note = change(network, rng)
        notes.append(note)
    return network, ", ".join(notes)


def scaled_loads(network, rng):
    factor = round(rng.uniform(*LOAD_RANGE), 3)
    return loads_times(network, factor), f"load {factor - 1:+.1%}"


def loads_times(network, factor):
    loads = [replace(load, p=factor * load.p, q=factor * load.q) for load in network.loads]
    return network.replace(loads=loads)


def outages(network, rng):
    carried = abs(flows(network, State.stored_in(network)).from_end)
    light = [
        branch
        for branch, flow in zip(network.branches, carried, strict=True)
        if not branch.is_transformer and flow < LIGHT_LOADING * branch.rating
    ]
    graph = nx.MultiGraph([branch.key for branch in network.branches])
    wanted, out = rng.randint(2, 6), []
    for line in rng.sample(light, len(light)):
        graph.remove_edge(*line.key)
        if line.to_bus in nx.ego_graph(graph, line.from_bus, LONGEST_DETOUR):
            out.append(line)
        else:
            graph.add_edge(*line.key)
        if len(out) == wanted:
            break
    return network.remove(*out), f"{len(out)} lines out"


def positions(network, rng):
    present = {len(d.settings.values) for d in network.devices if d.kind == "tap"}
    count = rng.choice([count for count in POSITIONS if {count} != present])

    def change(branch):
        old = branch.tap_changer
        control = Control.evenly(old.values[0], old.values[-1], count, gang=old.gang)
        return replace(branch, tap_changer=control, ratio=control.nearest(branch.ratio))

    return _with_taps(network, change), f"{count} positions"


def scrambled(network, rng):
    def change(branch):
        return replace(branch, ratio=rng.choice(branch.tap_changer.values))

    return _with_taps(network, change), "priors scrambled"


def _with_taps(network, change):
    free = {device.index for device in network.devices if device.kind == "tap"}
    branches = [change(b) if k in free else b for k, b in enumerate(network.branches)]
    return network.replace(branches=branches)
