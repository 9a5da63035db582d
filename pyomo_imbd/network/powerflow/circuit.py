"""Branches, shunts and loads at given settings, as arrays."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pyomo_imbd.network.grid import Network, State, connected_components
from pyomo_imbd.network.physics import Complexes, correction_at
from pyomo_imbd.network.settings import Floats

Places = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Circuit:
    """`admittance` is the bus matrix. Its pattern stays the same whatever is taken out.

    `terms` are each branch's entries in it: from-from, from-to, to-from and to-to. A tie has only
    its shunts there. `load` has a row for each power of the voltage.
    """

    def __init__(self, network: Network, state: State) -> None:
        self.size = n = len(network.buses)
        self.start = network.places("branches", "from_bus")
        self.end = network.places("branches", "to_bus")
        self.closed = np.ones(len(self.start), bool)
        self.ties = np.flatnonzero(network.column("branches", "is_tie", bool))
        self.tap, self.shift = state.tap, state.shift
        self.terms = branch_terms(network, state.tap, state.shift)
        self.shunt_bus = network.places("switched_shunts")
        self.load, grounded = bus_terms(network, state.shunt)

        rows = np.r_[self.start, self.start, self.end, self.end, :n]
        columns = np.r_[self.start, self.end, self.start, self.end, :n]
        entries, slots = np.unique(rows * n + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(entries, n)
        self.slots, self.diagonal = slots[:-n].reshape(4, -1), slots[-n:]
        values = summed(slots, np.r_[self.terms.ravel(), grounded], len(entries))
        starts = np.searchsorted(self.rows, np.arange(n + 1))
        self.admittance = csr_array((values, self.columns, starts), shape=(n, n))

    def without(self, branches: Places, load: Any = 0.0, grounded: Any = 0.0) -> Circuit:
        """A copy with these branches open, and this much less load and shunt admittance."""
        rest = copy.copy(self)
        rest.closed = self.closed.copy()
        rest.closed[branches] = False
        rest.load = self.load - load
        rest.admittance = copy.copy(self.admittance)
        rest.admittance.data = values = self.admittance.data.copy()
        np.subtract.at(values, self.slots[:, branches], self.terms[:, branches])
        values[self.diagonal] -= grounded
        return rest

    def at(self, state: State, branches: Places, terms: Complexes, grounded: Complexes) -> Circuit:
        """A copy at other settings: these closed branches have new terms, and buses more shunt."""
        moved = self.without(np.zeros(0, np.intp), grounded=-grounded)
        moved.tap, moved.shift = state.tap, state.shift
        if len(branches):
            np.add.at(
                moved.admittance.data, self.slots[:, branches], terms - self.terms[:, branches]
            )
            moved.terms = self.terms.copy()
            moved.terms[:, branches] = terms
        return moved

    def parts(self, branches: Any) -> Places:
        """For each bus, the number of the part that these branches join it to."""
        return connected_components(self.size, self.start[branches], self.end[branches])

    def power_in(self, voltage: Complexes, terms: Complexes) -> Complexes:
        """S = V conj(I) into each branch: a row for the from ends, and one for the to ends."""
        near, far = voltage[self.start], voltage[self.end]
        ff, ft, tf, tt = terms
        return np.array([near * (ff * near + ft * far).conj(), far * (tf * near + tt * far).conj()])

    def power_slopes(self, branch: int, vm: Floats, va: Floats) -> Complexes:
        """Of the power into a branch's two ends, by va and vm at its from bus, then its to bus."""
        ends = [self.start[branch], self.end[branch]]
        (near, far), spread = vm[ends], np.exp(1j * (va[ends[0]] - va[ends[1]]))
        ff, ft, tf, tt = self.terms[:, branch].conj()
        out, back = ft * near * far * spread, tf * near * far / spread
        return np.array(
            [
                [1j * out, 2 * ff * near + out / near, -1j * out, out / far],
                [-1j * back, back / near, 1j * back, 2 * tt * far + back / far],
            ]
        )


def branch_terms(
    network: Network, tap: Floats, shift: Floats, chosen: Places | None = None
) -> Complexes:
    """Of all branches, or of the `chosen` few."""
    branches = network.branches
    if chosen is not None:
        branches, tap, shift = [branches[k] for k in chosen], tap[chosen], shift[chosen]

    def column(name: str, kind: type = complex) -> Any:
        if chosen is None:
            return network.column("branches", name, kind)
        return np.array([getattr(branch, name) for branch in branches], kind)

    tie = column("is_tie", bool)
    impedance = np.where(tie, 1, column("r") + 1j * column("x"))
    for k, branch in enumerate(branches):
        if branch.correction is not None:
            impedance[k] *= correction_at(branch, tap[k], shift[k])
    series, turns = ~tie / impedance, tap * np.exp(1j * shift)
    own = series + 0.5j * column("charging")
    return np.array(
        [
            own / tap**2 + column("from_shunt"),
            -series / turns.conj(),
            -series / turns,
            own + column("to_shunt"),
        ]
    )


def bus_terms(network: Network, shunt: Floats) -> tuple[Complexes, Complexes]:
    """Each bus's load by the power of the voltage, and its admittance to ground."""
    column, places, n = network.column, network.places, len(network.buses)
    at = places("loads")
    load = [
        summed(at, column("loads", f"p{part}") + 1j * column("loads", f"q{part}"), n)
        for part in ("", "_current", "_admittance")
    ]
    fixed = column("fixed_shunts", "g") + 1j * column("fixed_shunts", "b")
    grounded = summed(places("fixed_shunts"), fixed, n)
    switched = (column("switched_shunts", "g_per_b") + 1j) * shunt
    return np.array(load), grounded + summed(places("switched_shunts"), switched, n)


def summed(places: Places, values: Any, size: int) -> Complexes:
    return np.bincount(places, values.real, size) + 1j * np.bincount(places, values.imag, size)
