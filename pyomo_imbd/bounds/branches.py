"""The branch flow model of Farivar and Low, for each piece of each branch.

A branch is an ideal transformer from Vi to an inner voltage Vt, and then an impedance z that
carries a current I to Vk. Its variables stand for |Vt|², Vt I* and |I|². Where it has several
pieces, or may be open, each piece has a `weight` and its own copy of every variable, times that
weight: the convex hull of a disjunction, after Balas. At a true operating point one weight is 1.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.bounds.affine import Affine
from pyomo_imbd.bounds.pieces import pieces_of
from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.bounds.program import Builder
from pyomo_imbd.network.settings import Floats

# Below this, in per unit, an impedance is not used to scale a variable or a row.
LEAST_SCALE = 1e-5
# A computed range of angles or ratios is widened by this, for its own rounding.
_PAD = 1e-12


class Branches:
    """Making one adds the variables and constraints. Its arrays have a row for each piece."""

    def __init__(self, builder: Builder, problem: Problem, squares: Affine) -> None:
        """`squares` are the buses' |V|²."""
        self._builder, self._problem, network = builder, problem, problem.network
        self.pieces = pieces = pieces_of(problem)
        self.start, self.end = (
            network.places("branches", end)[pieces.branch] for end in ("from_bus", "to_bus")
        )
        may_open = np.array([branch.key in problem.switchable for branch in network.branches], bool)
        self.may_open = may_open[pieces.branch]
        self.is_whole = (np.bincount(pieces.branch)[pieces.branch] == 1) & ~self.may_open
        self.is_rigid = (pieces.ratio_low == pieces.ratio_high) & (
            pieces.shift_low == pieces.shift_high
        )
        self._ratings = self._column("rating") * self._column("rating_factors").reshape(-1, 2).T
        self._is_tie = self._column("is_tie", bool)
        self._is_corrected = pieces.factor_low < pieces.factor_high
        nominal = self._column("r") + 1j * self._column("x")
        self.impedance = np.where(self._is_tie, 0, nominal * pieces.factor_high)

        self._variable_voltage(squares)
        self._variable_flow()
        self._constraint_ohm()
        self._expression_end_flows()
        self._constraint_thermal()
        self._constraint_current()
        self._constraint_angle()

    def _column(self, name: str, dtype: Any = float) -> NDArray[Any]:
        return self._problem.network.column("branches", name, dtype)[self.pieces.branch]

    def _variable_voltage(self, squares: Affine) -> None:
        builder, pieces, (low, high) = self._builder, self.pieces, self._problem.voltages
        self._weight = builder.variables(1.0 * self.is_whole, 1.0)
        parts, count = ~self.is_whole, len(self._problem.network.branches)
        builder.nonnegative(self._weight[parts])
        # One piece of each branch that is in parts stands for that branch.
        first = np.flatnonzero(parts)[np.unique(pieces.branch[parts], return_index=True)[1]]
        opens = self.may_open[first]

        def left_of(whole: Affine, copies: Affine) -> Affine:
            return whole - copies.summed(pieces.branch, count)[pieces.branch[first]]

        open_weight = left_of(Affine.constant(np.ones(len(first))), self._weight)
        builder.zero(open_weight[~opens])
        builder.nonnegative(open_weight[opens])

        def copies_at(bus: NDArray[np.intp]) -> Affine:
            copies = squares[bus] * self.is_whole + builder.variables(0.0, parts * high[bus] ** 2)
            left = left_of(squares[bus[first]], copies)
            builder.zero(left[~opens])
            for weight, copy, at in (
                (self._weight[parts], copies[parts], bus[parts]),
                (open_weight[opens], left[opens], bus[first][opens]),
            ):
                builder.between(weight * low[at] ** 2, copy, weight * high[at] ** 2)
            return copies

        self._at_from, self._at_to = copies_at(self.start), copies_at(self.end)
        self._inner_low = low[self.start] / pieces.ratio_high
        self._inner_high = high[self.start] / pieces.ratio_low
        taps = pieces.ratio_low < pieces.ratio_high
        least, most = self._at_from * pieces.ratio_high**-2, self._at_from * pieces.ratio_low**-2
        self._inner = most * ~taps + builder.variables(0.0, taps * self._inner_high**2)
        builder.between(least[taps], self._inner[taps], most[taps])

    def _variable_flow(self) -> None:
        """`_flow` is Vt I*, and `_load` is |I|² times `_scale`, which makes it about the losses.

        With a correction, I is the current that would flow at the highest factor.
        """
        problem, size = self._problem, abs(self.impedance)
        most_drop = self._inner_high + problem.voltages[1][self.end]
        by_voltage = np.where(self._is_tie, np.inf, most_drop / np.where(self._is_tie, 1, size))
        self._current = np.minimum(self.pieces.current, by_voltage)
        self._scale = np.maximum(size, LEAST_SCALE)
        # A tie's flow is within its rating. Without one it is left out, and its buses are joined.
        to_ground = abs(self._column("to_shunt", complex)) + abs(self._column("charging"))
        high = problem.voltages[1][self.end]
        rated = abs(self._ratings[1]) * np.maximum(high, 1) + to_ground * high**2
        self._current = np.where(self._is_tie, 0.0, self._current)
        of_tie = np.where(problem.is_unlimited_tie[self.pieces.branch], 0.0, rated)
        self._most_flow = np.where(self._is_tie, of_tie, self._current * self._inner_high)
        self._flow = self._builder.complex_variables(self._most_flow)
        self._load = self._builder.variables(0.0, self._scale * self._current**2)

    def _constraint_ohm(self) -> None:
        """|Vk|² = |Vt - z I|², and |Vt I*|² <= |Vt|² |I|² where a true point has equality."""
        drop = self._flow * self.impedance.conj()
        apart = self._load * (abs(self.impedance) ** 2 / self._scale)
        self._builder.zero((self._inner - self._at_to - 2 * drop + apart) * self._scale**-0.5)
        lossy = ~self._is_tie
        scaled = self._flow * np.sqrt(self._scale)
        self._builder.square_at_most(scaled[lossy], self._inner[lossy], self._load[lossy])
        # Vt Vk*, written so that the squares cancel exactly in a difference of voltages.
        self._product = 0.5 * (self._inner + self._at_to - apart) - 1j * drop.imag

    def _expression_end_flows(self) -> None:
        series, load = self._corrected()
        half = 0.5j * self._column("charging")
        from_shunt, to_shunt = (
            self._column("from_shunt", complex),
            self._column("to_shunt", complex),
        )
        self._arriving = series - load * (self.impedance / self._scale)
        self.from_end = series - self._inner * half + self._at_from * from_shunt.conj()
        self.to_end = self._at_to * to_shunt.conj() - self._at_to * half - self._arriving

    def _corrected(self) -> tuple[Affine, Affine]:
        """The flow and the load, each times the gain g in admittance that a lower factor gives.

        With 1 <= g <= most, the flow is within a disc about its value for the middle gain.
        """
        builder, own = self._builder, self._is_corrected
        most = self.pieces.factor_high / self.pieces.factor_low * (1 + _PAD * own)
        radius, root = (most - 1) / 2, np.sqrt(self._scale)
        off_middle = builder.complex_variables(own * self._most_flow)
        series = self._flow * (1 + radius) + off_middle * radius
        extra = builder.variables(0.0, own * self._scale * self._current**2)
        load = self._load + extra * (most - 1)
        builder.between(0 * self._load[own], extra[own], self._load[own])
        builder.square_at_most((off_middle * root)[own], self._inner[own], self._load[own])
        builder.square_at_most((series * root)[own], self._inner[own], (load * most)[own])
        return series, load

    def _constraint_thermal(self) -> None:
        by_current = self._column("current_limited", bool)
        flows, squares = (self.from_end, self.to_end), (self._at_from, self._at_to)
        for rating, flow, square in zip(self._ratings, flows, squares, strict=True):
            rated = np.isfinite(rating)
            unit = np.where(rated & (rating > 0), rating, 1.0)
            room = self._weight * np.where(rated, rating / unit, 0.0)
            share, power, current = flow * (1 / unit), rated & ~by_current, rated & by_current
            self._builder.modulus_at_most(share[power], room[power])
            self._builder.square_at_most(share[current], square[current], room[current])

    def _constraint_current(self) -> None:
        """The rating limits the current at the to end too, which keeps false losses small.

        Its square is at most rating² / |Vk|², and so below the secant of that between the limits.
        """
        low, high = (each[self.end] ** 2 for each in self._problem.voltages)
        by_current = self._column("current_limited", bool)
        held = np.isfinite(self._ratings[1]) & (low > 0) & (high > 0)
        held &= ~self._is_tie & ~self._is_corrected
        rating = np.where(held, self._ratings[1], 0.0)
        low, high = np.where(held, low, 1.0), np.where(held, high, 1.0)
        ground = self._column("to_shunt", complex) + 0.5j * self._column("charging")
        square = self._load * (1 / self._scale) - self._arriving * (2 * ground)
        square += self._at_to * abs(ground) ** 2
        secant = (self._weight * (low + high) - self._at_to) * (1 / (low * high))
        limit = self._weight * by_current + secant * ~by_current
        self._builder.nonnegative(((limit * rating**2 - square) * self._scale)[held])

    def _constraint_angle(self) -> None:
        """The angle of Vt Vk* lies in a wedge, which gives two lifted nonlinear cuts as well.

        Those are by Coffrin, Hijazi and Van Hentenryck. A range of 180 degrees or more is not a
        convex set, and is dropped.
        """
        pieces, (low, high) = self.pieces, self._problem.voltages
        least = self._column("angle_min") - pieces.shift_high - _PAD
        most = self._column("angle_max") - pieces.shift_low + _PAD
        # The rating may keep the angle inside already.
        drop = abs(self.impedance) * self._current
        is_implied = drop < low[self.end] * np.sin(np.clip(np.minimum(-least, most), 0, 1))
        held = (least < most) & (most < least + math.pi) & ~is_implied
        least, most, product = least[held], most[held], self._product[held]
        self._builder.nonnegative((product * np.exp(-1j * least)).imag)
        self._builder.nonnegative(-(product * np.exp(-1j * most)).imag)

        inner = np.array([self._inner_low, self._inner_high])[:, held]
        outer = np.array([low[self.end], high[self.end]])[:, held]
        inner_sum, outer_sum, corner = inner.sum(axis=0), outer.sum(axis=0), inner * outer
        along = product * (inner_sum * outer_sum * np.exp(-0.5j * (least + most)))
        weight = self._weight[held]
        for side in (0, 1):
            plane = self._inner[held] * (outer[side] * outer_sum)
            plane += self._at_to[held] * (inner[side] * inner_sum)
            plane += (weight * corner[1 - side] - weight * corner[side]) * corner[side]
            self._builder.nonnegative(along - plane * np.cos((most - least) / 2))

    def most_flows(self) -> tuple[Floats, Floats]:
        """What no branch's flow exceeds, at its from end and at its to end."""
        most = np.zeros((2, len(self._problem.network.branches)))
        high = np.maximum(self._problem.voltages[1], 1)
        flows, buses = (self.from_end, self.to_end), (self.start, self.end)
        for row, rating, flow, bus in zip(most, abs(self._ratings), flows, buses, strict=True):
            np.maximum.at(row, self.pieces.branch, np.minimum(flow.size, rating * high[bus]))
        return most[0], most[1]

    @property
    def has_product(self) -> NDArray[np.bool_]:
        """Whether a piece tells anything of Vi Vk*. An open branch does not, nor a wide shift."""
        is_wide = self.pieces.shift_high - self.pieces.shift_low > math.pi - 2 * _PAD
        return ~self.may_open & ~np.isin(self.pieces.branch, self.pieces.branch[is_wide])

    def products(self, wanted: NDArray[np.bool_]) -> Affine:
        """Vi Vk* for each branch. It is right for those whose pieces are all `wanted`."""
        pieces, free = self.pieces, np.flatnonzero(wanted & ~self.is_rigid)
        product = self._product + self._constraint_setting(free).summed(free, len(wanted))
        ratio, shift = pieces.ratio_low + pieces.ratio_high, pieces.shift_low + pieces.shift_high
        turned = product * (ratio / 2 * np.exp(0.5j * shift))
        return turned.summed(pieces.branch, len(self._problem.network.branches))

    def _constraint_setting(self, free: NDArray[np.intp]) -> Affine:
        """Return E Vk*, where the middle setting would turn Vi into Vt + E.

        Vt + E is s Vt, for an s in a sector of a ring about 1, and the products of Vt, E and I are
        a semidefinite matrix. For a ratio this is the relaxation of Bingane, Anjos and Le Digabel.
        """
        builder, pieces = self._builder, self.pieces
        middle = (pieces.ratio_low + pieces.ratio_high)[free] / 2
        near = pieces.ratio_low[free] / middle - _PAD
        far = pieces.ratio_high[free] / middle + _PAD
        shifts = (pieces.shift_low < pieces.shift_high)[free]
        half = (pieces.shift_high - pieces.shift_low)[free] / 2 + _PAD * shifts
        reach = abs(far * np.exp(1j * half) - 1) + _PAD  # E is measured in this, the most |s - 1|.

        inner, load, top = self._inner[free], self._load[free], self._inner_high[free] ** 2
        root = np.sqrt(self._scale[free])
        flow = self._flow[free] * root
        e_e = builder.variables(0.0, top)
        e_t = builder.variables(-top, top) + 1j * builder.variables(-top * shifts, top * shifts)
        e_i = builder.complex_variables(root * self._current[free] * self._inner_high[free])
        entries = inner, e_t.conj(), flow, e_t, e_e, e_i, flow.conj(), e_i.conj(), load
        by_piece = np.arange(9 * len(free)).reshape(9, -1).T.ravel()
        builder.semidefinite(Affine.stacked(entries)[by_piece], 3)

        once = inner + e_t * reach  # s |Vt|²
        twice = inner + e_t * (2 * reach) + e_e * reach**2  # |s|² |Vt|²
        builder.zero((twice - self._at_from[free] * middle**-2) * (1 / reach))
        secant = once * (near + far) - (twice + inner * (near * far)) * np.cos(half)
        builder.nonnegative(secant * np.maximum(reach**2, LEAST_SCALE) ** -1)
        builder.nonnegative((once * np.exp(1j * half)).imag[shifts])
        builder.nonnegative(-(once * np.exp(-1j * half)).imag[shifts])
        return (e_t - e_i * (self.impedance[free].conj() / root)) * reach
