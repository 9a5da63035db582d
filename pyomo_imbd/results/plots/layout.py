"""Where to draw the buses, since case files have no coordinates.

Distances on the page should match distances in the graph. Matching every pair is quadratic, so
each bus is matched against its near neighbours and a few dozen pivots spread over the network.
Classical scaling of the distances to the pivots gives the start, and stress majorisation the rest.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_imbd.network import Network
from pyomo_imbd.network.settings import Floats

_PIVOTS = 48
_ROUNDS = 60


def bus_positions(network: Network) -> Floats:
    """An `(x, y)` for each bus, the same at every call. A branch is about 1 long."""
    from scipy.sparse import coo_array

    count = len(network.buses)
    start, end = (
        np.r_[network.places("branches", side), network.places("dc_lines", side)].astype(np.int32)
        for side in ("from_bus", "to_bus")
    )
    graph = coo_array((np.ones(len(start)), (start, end)), shape=(count, count)).tocsr()
    graph = _moored(graph + graph.T).sign()
    pivots, distances = _spread_pivots(graph)
    # Twins, such as two spurs of one bus, would otherwise stay on top of each other.
    points = _classical_scaling(distances) + np.random.default_rng(0).normal(0, 0.1, (count, 2))
    return _majorised(points @ [1, 1j], graph, pivots, distances).view(float).reshape(count, 2)


def _moored(graph: Any) -> Any:
    """Each smaller island is tied, unseen, to the rim of the largest."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    _, firsts, sizes = np.unique(
        connected_components(graph)[1], return_index=True, return_counts=True
    )
    rims = np.array([breadth_first_order(graph, first)[0][-1] for first in firsts])
    others = np.delete(rims, sizes.argmax())
    ends = others, np.full(len(others), rims[sizes.argmax()])
    ties = coo_array((np.ones(len(others)), ends), shape=graph.shape)
    return (graph + ties + ties.T).tocsr()


def _spread_pivots(graph: Any) -> tuple[list[int], Floats]:
    """Each pivot is the bus farthest from those before it."""
    from scipy.sparse.csgraph import dijkstra

    pivots, rows = [], []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, len(nearest))):
        pivots.append(int(nearest.argmax()))
        rows.append(dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
    return pivots, np.array(rows)


def _classical_scaling(distances: Floats) -> Floats:
    squares = distances.T**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    _, axes = np.linalg.eigh(centred.T @ centred)
    points = centred @ np.column_stack([axes[:, -1], axes[:, -min(2, len(axes))]])
    return points * distances.max() / max(np.ptp(points[:, 0]), 1e-12)


def _majorised(points: Any, graph: Any, pivots: list[int], distances: Floats) -> Any:
    """`points` are complex. Each moves to the weighted mean of where its partners want it."""
    count = len(points)
    near = (graph * 2 + (graph @ graph).sign()).tocoo()
    # A pivot speaks for the buses around it.
    crowd = np.bincount(distances.argmin(0), minlength=len(pivots))
    own = np.r_[near.row, np.tile(np.arange(count), len(pivots))]
    other = np.r_[near.col, np.repeat(pivots, count)]
    length = np.r_[np.where(near.data >= 2, 1.0, 2.0), distances.ravel()]
    voices = np.r_[np.ones(near.nnz), np.minimum(crowd[:, None], distances**2 + 1).ravel()]
    weight = np.where(own == other, 0, voices / np.maximum(length, 1) ** 2)
    total = np.maximum(np.bincount(own, weight, count), 1e-12)
    for _ in range(_ROUNDS):
        gap = points[own] - points[other]
        pull = gap * (weight * (length / np.maximum(abs(gap), 1e-9) - 1))
        step = np.bincount(own, pull.real, count) + 1j * np.bincount(own, pull.imag, count)
        points = points + 0.9 * step / total
    return points
