"""The limits near one power flow, as linear functions of the few levers that bear on them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_imbd.network.powerflow.circuit import Mask, Places
from pyomo_imbd.network.remedies.controls import KINDS, VOLTAGE_SPAN, Action
from pyomo_imbd.network.remedies.grid import Flow
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.studies.remedy.limits import Limits
from pyomo_imbd.studies.remedy.selection import Offer, Rows
from pyomo_imbd.studies.remedy.sensitivities import Sensitivities

# Broken limits that get a row each. The others share one, since neighbours improve together.
_MOST_BROKEN = 30
# On the scale of the excesses: a limit with more room than this loses its row.
_NEARLY_BINDING = 0.01
# Plants whose reactive range is turned into a range of voltage, at a solve each.
_MOST_PLANTS = 60
# Branches whose switching is tried in a power flow, and those of them that are then offered.
_SWITCHES_TRIED, _SWITCHES_OFFERED = 24, 8


class Levers:
    """The grid's levers as arrays. A move's size is its share of the `span`.

    `imbalance` is how far redispatch need not sum to nothing, as from `Limits.imbalance`.
    """

    def __init__(self, limits: Limits, start: Flow) -> None:
        self._grid = grid = limits.grid
        self.imbalance = limits.imbalance(start) * grid.responds
        each, at, allocation = grid.levers, grid.at, start.limited.allocation
        self.kind = np.array([KINDS.index(lever.kind) for lever in each], int)
        self.low, self.high = (
            np.array([getattr(e, n) for e in each], float) for n in ("low", "high")
        )
        self.count = np.array([len(lever.places) for lever in each], int)
        self.is_discrete = np.array([bool(lever.positions) for lever in each], bool)
        is_load = grid.places >= at.load.start
        self.injects = 1.0 * (grid.places >= at.output.start) - 2.0 * is_load
        group_of = np.zeros(len(start.limited.island), int)
        group_of[start.limited.island[start.equations.slack_buses]] = range(allocation.size)
        buses = np.r_[grid.network.places("generators"), grid.network.places("loads")]
        is_power = self.injects != 0
        self.island = np.zeros(len(each), int)
        self.island_of_bus = group_of[start.limited.island]
        self.island[is_power] = self.island_of_bus[buses[grid.places[is_power] - at.output.start]]
        self.span = np.where(self.are("voltage"), VOLTAGE_SPAN, self.high - self.low)
        # A megawatt is as large a move at one unit as at another.
        for kind in ("redispatch", "shed"):
            self.span[self.are(kind)] = self.span[self.are(kind)].max(initial=0)

    def are(self, kind: str) -> Mask:
        return np.asarray(self.kind == KINDS.index(kind))

    def repeating(self, actions: Sequence[Action]) -> Floats:
        """From another dispatch: the same settings, and the same redispatch as far as it fits."""
        grid, base = self._grid, self._grid.network.base_mva
        before = grid.values_of(replace(each, setting=each.before / base) for each in actions)
        values, is_power = grid.values_of(actions), self.are("redispatch")
        values = np.where(is_power, grid.start + (values - before), values)
        values = np.where(values != grid.start, values.clip(self.low, self.high), values)
        sent = (values - grid.start) * is_power
        for island, spare in enumerate(self.imbalance.T):
            ways = [(self.island == island) & (sign * sent > 0) for sign in (1, -1)]
            sums = np.array([abs(sent[way]).sum() for way in ways])
            for way, total, most in zip(ways, sums, sums[::-1] + spare, strict=True):
                if total > most:
                    values[way] = grid.start[way] + sent[way] * most / total
        return values


class Cut(NamedTuple):
    """One limit's excess as `constant + slopes @ changes`, where the changes are from the start."""

    limit: int
    constant: float
    slopes: Floats


class LinearModel:
    """Raises RuntimeError where the Jacobian is singular.

    A lever's change counts from its `origin`, and is `near` at this flow. `switches` has, for each
    branch on offer, the change of every excess by a power flow with that branch switched.
    The rest of a partial outage is extrapolated, and multiplied by `caution`.
    """

    def __init__(
        self, limits: Limits, levers: Levers, flow: Flow, watched: Collection[int], caution: float
    ) -> None:
        self._limits, self._levers, self._flow, grid = limits, levers, flow, limits.grid
        self._sensitivities = Sensitivities(limits, flow)
        self.excess = limits.excess(flow) + caution * self._sensitivities.effect_of_rest()
        self.origin, self.near = grid.start.copy(), flow.values - grid.start
        self._low, self._high = levers.low.copy(), levers.high.copy()
        self._scale, self.switches = 1.0 * ~levers.are("voltage"), dict[int, Floats]()
        broken = np.flatnonzero(self.excess > limits.within)
        broken = broken[np.argsort(-self.excess[broken])]
        self.watched = list(dict.fromkeys([*watched, *broken[:_MOST_BROKEN].tolist()]))
        others = np.setdiff1d(broken[_MOST_BROKEN:], self.watched)
        self._others = others[~limits.was_kept[others]]
        self._raw = self._raw_slopes([self._others, *([k] for k in self.watched)])
        self._scale_plants()

    def _raw_slopes(self, sums: list[Collection[int]]) -> Floats:
        rows = np.repeat(np.arange(len(sums)), list(map(len, sums)))
        columns = np.concatenate([np.array(list(each), int) for each in sums])
        weights = csr_array((np.ones(len(rows)), (rows, columns)), (len(sums), len(self.excess)))
        return self._sensitivities.slopes(weights)

    def _scale_plants(self) -> None:
        """A plant's set point acts only as far as its reactive range goes."""
        grid, equations, x = self._limits.grid, self._flow.equations, self._flow.ending.x
        plants = np.flatnonzero(self._levers.are("voltage"))
        groups, regulation = grid.places[plants] - grid.at.target.start, equations.regulation
        # The first slope of a plant at a limit is in reactive power, of which 1 p.u. is much.
        is_held = self._flow.ending.sides[groups] == 0
        reach = np.where(is_held, VOLTAGE_SPAN, 1.0) * abs(self._raw[:, plants]).max(axis=0)
        reach[self.near[plants] != 0] = np.inf
        chosen = np.argsort(-reach)[: max(_MOST_PLANTS, int(np.isinf(reach).sum()))]
        plants, groups = plants[chosen], groups[chosen]
        if not len(plants):
            return
        by_voltage, by_output = self._sensitivities.of_plants(plants, groups)
        is_sound = by_voltage * by_output > 1e-12
        plants, groups = plants[is_sound], groups[is_sound]
        vm, given = x[equations.at.vm][regulation.held[groups]], x[equations.at.groups][groups]
        per_output = by_voltage[is_sound] / by_output[is_sound]
        least = vm + (regulation.low[groups] - given).clip(max=0) * per_output
        most = vm + (regulation.high[groups] - given).clip(min=0) * per_output
        self._scale[plants] = 1 / by_voltage[is_sound]
        self.origin[plants] = np.where(
            self.near[plants] == 0, vm, self.origin[plants].clip(least, most)
        )
        self.near[plants] = vm - self.origin[plants]
        self._low[plants] = np.maximum(self._low[plants], least)
        self._high[plants] = np.minimum(self._high[plants], most)

    def choose_switches(self) -> None:
        """The most promising: by their first-order effect, and then by a power flow each."""
        switches = np.flatnonzero(self._levers.are("switch"))
        direction = 1 - 2 * self._limits.grid.start[switches]
        needs = (self._at_flow() > 0)[:, None]
        effect = (needs * self._raw[:, switches] * direction).sum(axis=0)
        self.measure_switches(switches[np.argsort(effect)[:_SWITCHES_TRIED]].tolist(), {})
        left = {
            k: (self.excess + self.switches[k] * way - self._limits.within).clip(0).sum()
            for k, way in zip(switches.tolist(), direction, strict=True)
            if k in self.switches
        }
        self.switches = {
            k: self.switches[k] for k in sorted(left, key=left.__getitem__)[:_SWITCHES_OFFERED]
        }

    def measure_switches(self, switches: Collection[int], earlier: dict[int, Floats]) -> None:
        for k in switches:
            values = self._flow.values.copy()
            values[k] = 1 - values[k]
            if other := self._limits.grid.flow(values):
                self.switches[k] = (self._limits.excess(other) - self.excess) * (2 * values[k] - 1)
            elif self.near[k] and k in earlier:
                self.switches[k] = earlier[k]

    def watch_broken(self, changes: Floats, most: int) -> bool:
        """Give rows to the worst limits that these changes would newly break. Are there any?"""
        limits, step = self._limits, changes - self.near
        is_switch = self._levers.are("switch")
        excess = self.excess + self._sensitivities.effect(step * self._scale * ~is_switch)
        excess += sum(step[k] * effect for k, effect in self.switches.items())
        over = excess - limits.most - 1e-7
        over[self.watched] = over[self._others] = 0
        worst = np.argsort(-over)[: min(most, int((over > 0).sum()))].tolist()
        if worst:
            self.watched += worst
            self._raw = np.vstack([self._raw, self._raw_slopes([[k] for k in worst])])
        return bool(worst)

    def _at_flow(self) -> Floats:
        """For the shared row and then the watched ones: the excess over the goal."""
        over = self.excess - self._limits.goal
        return np.r_[over[self._others].sum(), over[self.watched]]

    def _slopes(self) -> Floats:
        slopes = self._raw * self._scale * ~self._levers.are("switch")
        for k, effect in self.switches.items():
            slopes[:, k] = np.r_[effect[self._others].sum(), effect[self.watched]]
        return np.asarray(slopes)

    def cuts(self) -> Iterator[Cut]:
        """Of the limits that this flow breaks."""
        for k, slopes in zip(self.watched, self._slopes()[1:], strict=True):
            if self.excess[k] > self._limits.within[k]:
                yield Cut(k, float(self.excess[k] - slopes @ self.near), slopes)

    def lowered(self, cut: Cut) -> Cut:
        """An earlier cut must not overstate its excess here."""
        over = cut.constant + cut.slopes @ self.near - self.excess[cut.limit]
        return cut._replace(constant=cut.constant - max(float(over), 0.0))

    def rows(self, cuts: Collection[Cut], chosen: Places, is_strict: bool) -> Rows:
        """Levers that are not `chosen` go back to where they began."""
        limits, slopes = self._limits, self._slopes()
        places = np.array([*self.watched, *(cut.limit for cut in cuts)], int)
        earlier = [cut.constant - limits.goal[cut.limit] for cut in cuts]
        excess = np.r_[self._at_flow() - slopes @ self.near, earlier]
        slopes = np.vstack([slopes[:, chosen], *(cut.slopes[chosen] for cut in cuts)])
        tolerance = (limits.most - limits.goal)[places] * (not is_strict)
        initial = np.where(limits.was_kept[places], 0.0, (limits.initial - limits.goal)[places])
        return Rows(excess, slopes, np.r_[0.0, tolerance], np.r_[np.inf, initial])

    def _ranges(self) -> Floats:
        """The largest change of each lever: a row downwards, which is negative, and one upwards."""
        ranges = np.array(
            [(self._low - self.origin).clip(max=0), (self._high - self.origin).clip(0)]
        )
        is_offered = (self._scale != 0) & ~self._levers.are("switch")
        is_offered[list(self.switches)] = True
        return np.asarray(ranges * is_offered)

    def most_helpful(self, among: Mask, each: int) -> Places:
        """Those that are moved, and so many of each kind in each direction.

        Units with much room and little effect are added, as partners for those that help.
        """
        slopes, ranges, levers = self._slopes(), self._ranges(), self._levers
        among = among & ranges.any(axis=0)
        if among.sum() <= 4 * each:
            return np.flatnonzero(among)
        need = (self._at_flow() - slopes @ self.near).clip(0)
        need = np.maximum(need, np.maximum(self._at_flow(), 0.01 * need.max()))[:, None]
        chosen = [np.flatnonzero(among & (self.near != 0))]
        for reach in ranges:
            helps = -slopes * reach
            merit = np.minimum(helps, need).clip(0).sum(axis=0) + 1e-3 * helps.clip(0).sum(axis=0)
            for kind in KINDS:
                own = np.flatnonzero(among & levers.are(kind) & (reach != 0))
                best = own[np.argsort(-merit[own])[:each]]
                chosen.append(best[merit[best] > 0])
                if kind in ("redispatch", "shed") and len(own):
                    rate = (need * helps[:, own]).sum(axis=0) / abs(reach[own])
                    chosen.append(own[np.argsort(-rate)[: each // 2]])
                    harmless = own[rate >= np.median(rate)]
                    chosen.append(harmless[np.argsort(-abs(reach[harmless]))[: each // 2]])
        return np.unique(np.concatenate(chosen))

    def by_benefit(self, changes: Floats) -> Places:
        """The levers that change, with those that take most off the broken limits first.

        A redispatch that only balances others shares their benefit, by its size.
        """
        slopes, moved = self._slopes(), np.flatnonzero(changes)
        need = (self._at_flow() - slopes @ self.near).clip(0)[:, None]
        benefit = (np.minimum(-slopes[:, moved] * changes[moved], need) * (need > 0)).sum(axis=0)
        if (power := abs(self._levers.injects * changes)[moved]).any():
            benefit = np.maximum(benefit, benefit[power > 0].sum() * power / power.sum())
        return np.asarray(moved[np.argsort(-benefit)])

    def forget_slack_limits(self, changes: Floats) -> None:
        """Those that hold at this flow, and have room after these changes, lose their rows."""
        over = self._at_flow() + self._slopes() @ (changes - self.near)
        kept = (over > -_NEARLY_BINDING) | (self._at_flow() > 0)
        kept[0] = True
        self._raw, self.watched = self._raw[kept], list(compress(self.watched, kept[1:]))

    def offers(self, chosen: Places) -> list[Offer]:
        levers, (down, up), grid = self._levers, self._ranges(), self._limits.grid
        return [
            Offer(
                down[k],
                up[k],
                levers.span[k],
                np.array(grid.levers[k].positions) - self.origin[k],
                levers.count[k],
                levers.injects[k],
                grid.levers[k].kind == "shed",
                levers.island[k],
                self.near[k],
            )
            for k in chosen.tolist()
        ]

    def values(self, changes: Floats) -> Floats:
        """With each discrete lever exactly on a position."""
        grid = self._limits.grid
        values = np.where(changes != 0, self.origin + changes, grid.start)
        for k in np.flatnonzero(self._levers.is_discrete & (changes != 0)).tolist():
            values[k] = grid.levers[k].nearest(values[k])
        return values
