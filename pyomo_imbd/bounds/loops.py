"""What ties the branches' angles together: the products W = V V* of the buses' voltages.

Parallel branches share one product. In the semidefinite relaxation, the products within each
clique of buses are a semidefinite matrix, as V V* is.
"""

from __future__ import annotations

import itertools
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.bounds.affine import Affine
from pyomo_imbd.bounds.branches import LEAST_SCALE, Branches
from pyomo_imbd.bounds.cliques import Extension, Pair
from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.bounds.program import Builder
from pyomo_imbd.network.phases import no_load_angles

# A free tap or shift lets two voltages differ as an impedance of about this size would.
_LENGTH_OF_A_SETTING = 0.05


def edges_of(branches: Branches) -> dict[Pair, float]:
    """The pairs of buses that a branch joins for certain, with the least impedance between them."""
    edges: dict[Pair, float] = {}
    known = branches.has_product & (branches.start != branches.end)
    pairs, lengths = _pairs(branches, known), _lengths(branches)[known].tolist()
    for pair, length in zip(pairs, lengths, strict=True):
        edges[pair] = min(length, edges.get(pair, 1.0))
    return edges


def constraint_loops(
    builder: Builder,
    problem: Problem,
    branches: Branches,
    squares: Affine,
    extension: Extension | None,
) -> None:
    """Without an `extension`, only parallel branches are tied, and by linear rows alone."""
    network, pieces = problem.network, branches.pieces
    known = branches.has_product & (branches.start != branches.end)
    if extension is None:
        known &= ~np.isin(pieces.branch, pieces.branch[~branches.is_rigid])
    cliques = [sorted(clique) for clique in extension.cliques] if extension else []
    in_cliques = {pair for clique in cliques for pair in itertools.combinations(clique, 2)}

    # The first piece stands for its branch, and the stiffest branch for its pair of buses.
    lengths = _lengths(branches)
    first = np.flatnonzero(known & (np.diff(pieces.branch, prepend=-1) > 0))
    first = first[np.argsort(lengths[first], kind="stable")]
    pairs = _pairs(branches, first)
    counts = Counter(pairs)
    is_needed = np.array([counts[pair] > 1 or pair in in_cliques for pair in pairs], bool)
    first, pairs = first[is_needed], list(itertools.compress(pairs, is_needed))
    own = branches.products(np.isin(pieces.branch, pieces.branch[first]))[pieces.branch[first]]

    # Each voltage is turned by its angle at no load, so that all are near each other.
    angles = no_load_angles(network, network.column("branches", "shift"))
    start, end = branches.start[first], branches.end[first]
    own = _conjugated(own * np.exp(1j * (angles[end] - angles[start])), start > end)
    place: dict[Pair, int] = {}
    for row, pair in enumerate(pairs):
        place.setdefault(pair, row)
    leader = np.array([place[pair] for pair in pairs], np.intp)
    follows = leader != np.arange(len(pairs))
    difference = ((own - own[leader]) * (1 / lengths[first]))[follows]
    builder.zero(difference)
    builder.zero(difference.imag)
    if extension is None or not cliques:
        return

    fill = sorted(in_cliques - place.keys())
    place |= {pair: len(own) + row for row, pair in enumerate(fill)}
    filled = _variable_product(builder, problem, squares, fill, extension)
    place |= {(bus, bus): len(own) + len(fill) + bus for bus in range(len(squares))}
    products = Affine.stacked([own, filled, squares])
    for side, alike in itertools.groupby(sorted(cliques, key=len), len):
        builder.semidefinite(_blocks(list(alike), products, place, extension), side)


def _pairs(branches: Branches, chosen: NDArray[Any]) -> list[Pair]:
    ends = np.sort([branches.start[chosen], branches.end[chosen]], axis=0)
    return list(zip(*ends.tolist(), strict=True))


def _lengths(branches: Branches) -> NDArray[Any]:
    moves = ~(branches.is_rigid & branches.is_whole)
    return np.clip(abs(branches.impedance) + _LENGTH_OF_A_SETTING * moves, LEAST_SCALE, 1.0)


def _conjugated(rows: Affine, where: NDArray[np.bool_]) -> Affine:
    return rows.real + rows.imag * np.where(where, -1j, 1j)


def _variable_product(
    builder: Builder, problem: Problem, squares: Affine, pairs: list[Pair], extension: Extension
) -> Affine:
    """The variables are |Vi - Vk|² and Im Vi Vk*, each over the impedance between the buses."""
    i, k = np.array(pairs, np.intp).reshape(-1, 2).T
    length = np.minimum([extension.lengths[pair] for pair in pairs], 1.0)
    high = problem.voltages[1]
    apart = builder.variables(0.0, (high[i] + high[k]) ** 2 / length)
    across = builder.variables(-high[i] * high[k] / length, high[i] * high[k] / length)
    return 0.5 * (squares[i] + squares[k] - apart * length) + across * (1j * length)


def _blocks(
    cliques: list[list[int]], products: Affine, place: dict[Pair, int], extension: Extension
) -> Affine:
    """B W B' for each clique, where B gives one voltage and scaled differences along a tree.

    W itself is so near to a matrix of ones that a solver could not tell its entries apart.
    """
    side = len(cliques[0])
    trees = [_shortest_tree(clique, extension.lengths) for clique in cliques]
    ends = np.array([[edge[:2] for edge in tree] for tree in trees], np.intp)
    scales = np.array([[edge[2] for edge in tree] for tree in trees]) ** -0.5
    rows = np.array(
        [[[place[min(a, b), max(a, b)] for b in clique] for a in clique] for clique in cliques]
    )
    which = np.arange(len(cliques))[:, None, None]
    # A tree's first edge is its root alone, with no second end.
    signs = np.ones(side), -np.sign(np.arange(side))
    total = Affine.constant(np.zeros(rows.size))
    for left, right in itertools.product((0, 1), repeat=2):
        a, b = ends[:, :, None, left], ends[:, None, :, right]
        entries = _conjugated(products[rows[which, a, b].ravel()], (a > b).ravel())
        total += entries * np.tile(np.outer(signs[left], signs[right]).ravel(), len(cliques))
    return total * (scales[:, :, None] * scales[:, None, :]).ravel()


def _shortest_tree(clique: list[int], lengths: dict[Pair, float]) -> list[tuple[int, int, float]]:
    """By Prim's method, as places in the sorted clique. networkx takes longer than the solve."""
    tree = [(0, 0, 1.0)]
    nearest = {k: (lengths[clique[0], bus], 0) for k, bus in enumerate(clique) if k}
    while nearest:
        new = min(nearest, key=nearest.__getitem__)
        length, parent = nearest.pop(new)
        tree.append((new, parent, min(length, 1.0)))
        for k, best in nearest.items():
            nearest[k] = min(best, (lengths[clique[min(k, new)], clique[max(k, new)]], new))
    return tree
