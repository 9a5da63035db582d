"""How phase shifts turn the buses of a grid that carries no power."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.settings import Floats

# Half of a vector group's least step. A smaller shift is no more than the angle across a loaded
# line, which a flat start copes with.
LARGE_SHIFT = math.radians(15) - 1e-9


class TreeEdge(NamedTuple):
    """A branch of a tree, by place. `sign` is 1 if the child is its from bus, or else -1."""

    parent: int
    child: int
    branch: int
    sign: int


def whole_turns(angle: Any) -> Any:
    """The multiple of 360 degrees that is nearest to an angle."""
    return math.tau * np.round(angle / math.tau)


def wrapped(angle: Any) -> Any:
    return angle - whole_turns(angle)


def spanning_tree(network: Network, shifts: Floats) -> list[TreeEdge]:
    """Outward from each reference, through the least shifts, so round a shifter if it can."""
    starts, ends = (network.places("branches", end).tolist() for end in ("from_bus", "to_bus"))
    leaving: list[list[tuple[float, TreeEdge]]] = [[] for _ in network.buses]
    for k, size in enumerate(abs(wrapped(shifts)).tolist()):
        leaving[starts[k]].append((size, TreeEdge(starts[k], ends[k], k, -1)))
        leaving[ends[k]].append((size, TreeEdge(ends[k], starts[k], k, 1)))

    def grown_from(root: int) -> Iterator[TreeEdge]:
        reached, frontier = {root}, sorted(leaving[root])
        while frontier:
            _, link = heapq.heappop(frontier)
            if link.child not in reached:
                reached.add(link.child)
                yield link
                for onward in leaving[link.child]:
                    if onward[1].child not in reached:
                        heapq.heappush(frontier, onward)

    return [link for bus in network.references for link in grown_from(network.bus_index[bus])]


def summed_along(tree: list[TreeEdge], across: Floats, buses: int) -> Floats:
    """Bus angles that are 0 at the references, and differ by `across` over the tree's branches."""
    angles, steps = [0.0] * buses, across.tolist()
    for parent, child, branch, sign in tree:
        angles[child] = angles[parent] + sign * steps[branch]
    return np.array(angles)


def angles_across(network: Network, angles: Floats) -> Floats:
    start, end = network.places("branches", "from_bus"), network.places("branches", "to_bus")
    return np.asarray(angles[start] - angles[end])


def no_load_angles(network: Network, shifts: Floats) -> Floats:
    """Each bus's angle from the large shifts that lie on every path to its reference."""
    large = np.where(abs(wrapped(shifts)) >= LARGE_SHIFT, shifts, 0.0)
    if not large.any():
        return np.zeros(len(network.buses))
    tree = spanning_tree(network, shifts)
    return np.asarray(wrapped(summed_along(tree, large, len(network.buses))))


def at_stored_references(network: Network, angles: Floats) -> Floats:
    """`angles`, with each island turned so that its reference has the angle that the case gave."""
    turned = angles.copy()
    for reference, island in zip(network.references, network.islands, strict=True):
        at = network.bus_index[reference]
        turned[[network.bus_index[bus] for bus in island]] += network.buses[at].va - angles[at]
    return turned


def limited_shifts(network: Network, shifts: Floats) -> Floats:
    """Each shift, give or take the whole turns that bring it nearest to its angle limits.

    The limits apply to the angle across the branch that is within 180 degrees of this.
    """
    low, high = (network.column("branches", limit) for limit in ("angle_min", "angle_max"))
    turned = shifts + whole_turns(np.clip(shifts, low, high) - shifts)
    # A shift just past one limit is also less than a turn short of the other.
    options = np.array([turned, turned - math.tau, turned + math.tau])
    nearest = abs(np.clip(options, low, high) - options).argmin(axis=0)
    return np.asarray(options[nearest, np.arange(len(shifts))])
