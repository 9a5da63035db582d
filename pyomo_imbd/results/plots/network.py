"""The network with its prices and binding limits, laid out from its graph.

Case files have no coordinates. Distances on the page should match distances in the graph. Matching
every pair is quadratic, so each bus is matched against its near neighbours and a few dozen pivots
spread over the network. Classical scaling of the distances to the pivots gives the start, and
stress majorisation the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.results import tables
from pyomo_imbd.results.plots.canvas import PURPLE, RED, canvas, heading, legend, require_solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.result import Result


_MOST_NUMBERED = 60
_PIVOTS = 48
_ROUNDS = 60


def network(result: Result, positions: Mapping[int, tuple[float, float]] | None = None) -> Figure:
    """Buses coloured by price, with binding ratings and voltage limits marked.

    `positions` maps bus numbers to `(x, y)`. Without it, the layout follows the graph.
    """
    require_solution(result)
    priced = "" if np.isnan(tables.buses(result.solution)["price"]).any() else "prices and "
    figure, (panel,) = canvas(heading(result, f"{priced}binding limits"), size=(9, 7))
    points = bus_positions(result.network) if positions is None else _given(result, positions)
    panel.set_axis_off()
    panel.set_aspect("equal", adjustable="datalim")
    _draw_branches(panel, result, points)
    _draw_buses(panel, result, points[~result.network.column("buses", "star", bool)])
    legend(figure, columns=3)
    return figure


def _given(result: Result, positions: Mapping[int, tuple[float, float]]) -> Floats:
    grid = result.network
    for bus in grid.buses:
        if not bus.star and bus.number not in positions:
            raise InputError(f"positions has no entry for {bus.label}")
    points = np.array([positions.get(bus.number, (np.nan, np.nan)) for bus in grid.buses], float)
    start, end = grid.places("branches", "from_bus"), grid.places("branches", "to_bus")
    for star in np.flatnonzero(np.isnan(points[:, 0])):
        points[star] = points[np.r_[end[start == star], start[end == star]]].mean(axis=0)
    return points


def _draw_branches(panel: Any, result: Result, points: Floats) -> None:
    from matplotlib.collections import LineCollection

    def segments(table: str) -> Floats:
        ends = [points[result.network.places(table, side)] for side in ("from_bus", "to_bus")]
        return np.stack(ends, axis=1)

    branches, lines = tables.branches(result.solution), segments("branches")
    flow = np.hypot(branches["p_from_mw"], branches["q_from_mvar"])
    scale = 1.0 if len(points) <= 300 else 0.5
    widths = scale * (0.6 + 3.4 * np.sqrt(flow / flow.max(initial=1e-9)))
    panel.add_collection(LineCollection(list(lines), colors="0.72", linewidths=widths, zorder=1))
    panel.plot([], [], color="0.72", linewidth=2, label="Branch, wider with more flow")
    if result.network.dc_lines:
        links = list(segments("dc_lines"))
        panel.add_collection(LineCollection(links, colors=PURPLE, linestyles="--", label="DC line"))
    full = lines[branches["at_limit"]]
    if len(full):
        label = f"At its rating ({len(full):,})"
        # Among many buses a short branch would be lost under its own two ends.
        style: dict[str, Any] = {
            "linewidths": 4,
            "capstyle": "round",
            "zorder": 2 if scale == 1 else 5,
        }
        panel.add_collection(LineCollection(list(full), colors=RED, label=label, **style))


def _draw_buses(panel: Any, result: Result, points: Floats) -> None:
    buses = tables.buses(result.solution)
    size = float(np.clip(30_000 / len(buses), 1.5, 130))
    prices = buses["price"]
    if np.isfinite(prices).all():
        dots = panel.scatter(*points.T, size, prices, cmap="viridis", linewidths=0, zorder=3)
        _price_scale(panel, dots, prices)
    else:
        panel.scatter(*points.T, size, "0.4", linewidths=0, zorder=3)

    def mark(chosen: Any, marker: str, colour: str, label: str) -> None:
        if chosen.any():
            style = {"facecolors": "none", "edgecolors": colour, "zorder": 4}
            width, area = (1.3, 3.2 * size) if size > 30 else (0.6, max(3.2 * size, 16))
            label = f"{label} ({chosen.sum():,})"
            panel.scatter(*points[chosen].T, area, marker=marker, lw=width, label=label, **style)

    binding = buses["at_limit"]
    high = buses["vmax"] - buses["vm"] < buses["vm"] - buses["vmin"]
    mark(binding & high, "^", RED, "At its upper voltage limit")
    mark(binding & ~high, "v", RED, "At its lower voltage limit")
    if len(buses) <= _MOST_NUMBERED:
        plants = np.isin(buses["bus"], result.network.column("generators", "bus", int))
        mark(plants, "o", "0.2", "With a generator")
        for number, point in zip(buses["bus"], points, strict=True):
            panel.annotate(str(number), point, (9, 7), textcoords="offset points", fontsize=8)


def _price_scale(panel: Any, dots: Any, prices: Floats) -> None:
    """A few extreme prices behind a constraint must not wash out all the others."""
    spare = 0 if len(prices) <= _MOST_NUMBERED else 1
    low, high = np.percentile(prices, [spare, 100 - spare])
    margin = max(1e-3 * max(abs(high), 1) - (high - low), 0) / 2
    dots.set_clim(low - margin, high + margin)
    extend = "both" if spare else "neither"
    scale = panel.figure.colorbar(dots, label="Price per MWh", shrink=0.7, extend=extend)
    scale.formatter.set_useOffset(False)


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
