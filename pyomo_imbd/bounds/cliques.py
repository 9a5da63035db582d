"""The cliques of a chordal extension of a graph, with a cap on their size."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

Pair = tuple[int, int]


class Extension(NamedTuple):
    """The maximal cliques of three nodes or more, and the length of a path for each pair in one.

    A pair has its lower node first. Where the cap split a clique, it is not `is_chordal`.
    """

    cliques: list[list[int]]
    lengths: dict[Pair, float]
    is_chordal: bool


def extension(
    edges: Mapping[Pair, float], cap: float = math.inf, *, split: bool = True
) -> Extension:
    """Eliminate the node of least degree, and join its neighbours, until none is left.

    If they are too many for one clique, they are joined in groups, as in Dechter's mini-buckets.
    Any set of cliques gives a valid relaxation, and a chordal one gives the tightest. Without
    `split`, the first clique that is too large is the last.
    """
    graph: dict[int, dict[int, float]] = defaultdict(dict)
    for (a, b), length in edges.items():
        graph[a][b] = graph[b][a] = length
    queue = sorted((len(around), node) for node, around in graph.items())
    cliques: list[list[int]] = []
    lengths: dict[Pair, float] = {}
    is_chordal = True
    containing: dict[int, list[set[int]]] = defaultdict(list)
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in graph or degree != len(graph[node]):
            continue
        around = graph.pop(node)
        is_chordal &= degree < cap
        if not (is_chordal or split):
            return Extension([*cliques, [node, *around]], lengths, False)
        for other, length in around.items():
            del graph[other][node]
            lengths[min(node, other), max(node, other)] = length
        for group in [list(around)] if degree < cap else list(_groups(around, graph, int(cap) - 1)):
            for a, b in itertools.combinations(group, 2):
                graph[a][b] = graph[b][a] = min(graph[a].get(b, math.inf), around[a] + around[b])
            members = {node, *group}
            if len(members) > 2 and not any(members <= other for other in containing[node]):
                cliques.append([node, *group])
                for other in group:
                    containing[other].append(members)
        for other in around:
            heapq.heappush(queue, (len(graph[other]), other))
    return Extension(cliques, lengths, is_chordal)


def _groups(
    around: dict[int, float], graph: dict[int, dict[int, float]], size: int
) -> Iterator[list[int]]:
    """All share the nearest neighbour, so no loop is cut. Each grows by what adds least fill."""
    nearest, *left = sorted(around, key=around.__getitem__)
    while left:
        group = [nearest]
        while left and len(group) < size:
            group.append(max(left, key=lambda node: sum(each in graph[node] for each in group)))
            left.remove(group[-1])
        yield group
