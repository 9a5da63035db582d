"""A feeder as a graph, its radial configurations, and the exchanges that lead between them.

The graph has one more node, the root, with an edge to each source. A configuration with one source
in each tree is then a spanning tree. It is named by the switchable branches that it leaves open.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from networkx.utils import UnionFind
from numpy.typing import NDArray

from pyomo_imbd.network import Network, State, physics
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.switching import with_states

Configuration = frozenset[int]
Places = NDArray[np.intp]


class Tree(NamedTuple):
    """By bus, in depth-first order: the `edge` from its parent, and where its subtree `ends`."""

    buses: Places
    edge: Places
    ends: Places

    def below(self, amounts: Complexes) -> Complexes:
        """The sum over each bus's subtree."""
        total = np.concatenate(([0.0], amounts.cumsum()))
        return np.asarray(total[self.ends] - total[:-1])

    def above(self, amounts: Complexes) -> Complexes:
        """The sum over the way from the root to each bus."""
        steps = np.concatenate((amounts, [0.0]))
        np.subtract.at(steps, self.ends, amounts)
        return steps[:-1].cumsum()


class Exchanges(NamedTuple):
    """Each closes a branch and opens another of its loop, with about this `change` in losses."""

    closes: Places
    opens: Places
    change: Floats


class Feeder:
    """Edges are the places of branches in `whole`, which has all closed that may be.

    The sources' edges follow them. `rigid` are the branches that close a loop in which none can be
    switched, and so are in no tree.
    """

    def __init__(self, network: Network, switchable: Collection[object]) -> None:
        self.network = network
        self.whole = whole = with_states(network, dict.fromkeys(switchable, True))
        keys, self._root = [branch.key for branch in whole.branches], len(whole.buses)
        self.switches = [k for k, key in enumerate(keys) if key in switchable]
        self.first = frozenset(k for k in self.switches if k >= len(network.branches))
        plants = {unit.bus for unit in network.generators}
        marked = (bus.number for bus in network.buses if bus.reference and bus.number in plants)
        self.sources = [whole.bus_index[bus] for bus in sorted({*marked, *network.references})]
        self.start = np.r_[whole.places("branches", "from_bus"), [self._root] * len(self.sources)]
        self.end = np.r_[whole.places("branches", "to_bus"), self.sources]
        self._resistance = np.r_[whole.column("branches", "r"), np.zeros(len(self.sources))]
        self._ends = list(zip(self.start.tolist(), self.end.tolist(), strict=True))
        self._is_switch = np.isin(np.arange(len(self._ends)), self.switches)
        self._held = np.flatnonzero(~self._is_switch)[::-1].tolist()  # The sources come first.
        self.rigid = self._closing_loops(self._held)
        self._neighbours: list[list[tuple[int, int]]] = [[] for _ in range(self._root + 1)]
        for edge in sorted(set(range(len(self._ends))) - self.rigid):
            start, end = self._ends[edge]
            self._neighbours[start].append((end, edge))
            self._neighbours[end].append((start, edge))

    def _closing_loops(self, edges: Iterable[int]) -> Configuration:
        """Those that Kruskal's algorithm leaves out."""
        parts, left = UnionFind(), []
        for edge in edges:
            start, end = self._ends[edge]
            if parts[start] == parts[end]:
                left.append(edge)
            parts.union(start, end)
        return frozenset(left)

    def nearest_radial(self, state: State | None) -> Configuration:
        """The network's own, with each loop opened where it carries least in `state`."""
        if state is None:
            weakness = np.hypot(*(self.network.column("branches", part) for part in "rx"))
        else:
            weakness = -abs(physics.flows(self.network, state).series)
        closed = sorted(set(self.switches) - self.first, key=weakness.__getitem__)
        return self._closing_loops([*self._held, *closed, *sorted(self.first)]) - self.rigid

    def configured(self, opened: Configuration) -> Network:
        branches = self.whole.branches
        return with_states(self.network, {branches[k].key: k not in opened for k in self.switches})

    def tree(self, opened: Configuration) -> Tree:
        buses, edges, parents = list[int](), list[int](), list[int]()
        stack = [(bus, edge, -1) for bus, edge in self._neighbours[self._root]]
        while stack:
            bus, edge, parent = stack.pop()
            for other, onward in self._neighbours[bus]:
                if onward != edge and onward not in opened:
                    stack.append((other, onward, len(buses)))
            buses.append(bus)
            edges.append(edge)
            parents.append(parent)
        sizes = [1] * (len(buses) + 1)
        for place in reversed(range(len(buses))):
            sizes[parents[place]] += sizes[place]
        return Tree(np.array(buses), np.array(edges), np.arange(len(buses)) + sizes[:-1])

    def exchanges(self, opened: Configuration, tree: Tree, power: Complexes) -> Exchanges:
        """Every one, with the change that Baran and Wu's formula gives at constant loads.

        `power` flows to each bus from its parent. With S the flows in one direction round a
        loop, opening k takes S[k] off each of them:

            change = sum(r) * |S[k]|**2 - 2 * Re(conj(S[k]) * sum(r * S))
        """
        buses, edge, ends = tree
        ties, order = np.array(sorted(opened), np.intp), np.arange(len(buses))
        place = np.empty_like(order)
        place[buses] = order
        over_start, over_end = (
            (order <= at_end) & (at_end < ends)
            for at_end in (place[side[ties], None] for side in (self.start, self.end))
        )
        loop, member = np.nonzero(over_start != over_end)
        flow = np.where(over_start[loop, member], power[member], -power[member])
        r, count = self._resistance[edge[member]], len(ties)
        resistance = np.bincount(loop, r, count) + self._resistance[ties]
        real, reactive = (np.bincount(loop, r * part, count) for part in (flow.real, flow.imag))
        change = resistance[loop] * abs(flow) ** 2
        change -= 2 * (flow.real * real[loop] + flow.imag * reactive[loop])
        can_open = self._is_switch[edge[member]]
        return Exchanges(ties[loop][can_open], edge[member][can_open], change[can_open])
