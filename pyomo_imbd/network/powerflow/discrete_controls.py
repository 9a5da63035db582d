"""An outer loop in which taps, phase shifters and switched shunts step toward their bands.

Each round linearises the power flow in the settings of the devices that are outside their bands.
In that linear model they take one step each in turn, as their controllers would, until none has a
step left that helps. A power flow at those settings ends the round.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.devices import Device
from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.powerflow.circuit import Mask, Places, branch_terms
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import Factorisation, NewtonResult
from pyomo_imbd.network.settings import Band, Floats

Solver = Callable[[Equations, Floats, Places], tuple[Equations, NewtonResult]]
# From the equations and their solution, a function that applies the inverse of the Jacobian.
Inverter = Callable[[Equations, NewtonResult], Callable[[Floats], Floats]]

# A device that turns back this often is hunting. Once or twice, it follows one upstream.
_MOST_REVERSALS = 3
# Real grids settle in under ten rounds. Continuous devices near each other take many passes.
_MOST_ROUNDS, _MOST_PASSES = 30, 200
# A device whose whole range changes its quantity by less, in per unit, does not control it.
_LEAST_EFFECT = 1e-4
_DIFFERENCE_STEP = 1e-6
_SAME_SETTING = 1e-6


class Controller(NamedTuple):
    """One device, or a gang, which goes by the first of its members that has a band."""

    members: Sequence[Device]
    band: Band

    @property
    def leader(self) -> Device:
        return self.members[0]


class Regulated(NamedTuple):
    """`hunting` are the devices that were stopped outside their bands with range left."""

    equations: Equations
    ending: NewtonResult
    hunting: tuple[Device, ...] = ()


def factorised(equations: Equations, ending: NewtonResult) -> Callable[[Floats], Floats]:
    return Factorisation(equations, ending.x, ending.sides).solve


class DiscreteControls:
    """The controllers of a network, those at the highest voltage level first.

    A quantity that is outside its band by no more than its `deadband` is left there.
    """

    def __init__(self, network: Network, deadband: float) -> None:
        self.network, self.controllers = network, _controllers(network)
        bands = [each.band for each in self.controllers]
        self.low, self.high = (
            np.array([getattr(b, end) for b in bands]) for end in ("low", "high")
        )
        self.deadband = np.full(len(bands), deadband)
        leaders = [each.leader for each in self.controllers]
        self._index = np.array([leader.index for leader in leaders], np.intp)
        self._is_shunt = np.array([leader.kind == "shunt" for leader in leaders], bool)
        self._own_bus = np.array([network.bus_index[each.key[0]] for each in leaders], np.intp)
        self._bus = np.array([network.bus_index.get(b.bus or -1, 0) for b in bands], np.intp)
        self._of_flow = np.flatnonzero([band.quantity != "voltage" for band in bands])
        self._bus[self._of_flow] = self._own_bus[self._of_flow]
        self._is_real = np.array([bands[k].quantity == "real power" for k in self._of_flow], bool)
        self._g_per_b = network.column("switched_shunts", "g_per_b")
        self._intact: Equations | None = None
        self._mismatches: dict[int, tuple[Places, Floats]] = {}

    def start_from(self, equations: Equations, margin: float) -> None:
        """For outages of this solved grid. A device that rests outside its band there stays, until
        its quantity gets worse by the `margin`.
        """
        self._intact = equations
        outside = self.outside(self.measured(equations, equations.start()))
        self.deadband = np.where(outside > self.deadband, outside + margin, self.deadband)

    def outside(self, values: Floats) -> Floats:
        return np.maximum(self.low - values, values - self.high)

    def measured(self, equations: Equations, x: Floats) -> Floats:
        """Each controller's voltage, or the power into its branch."""
        circuit, at = equations.circuit, equations.at
        values = x[at.vm][self._bus]
        if len(branches := self._index[self._of_flow]):
            ends = np.array([circuit.start[branches], circuit.end[branches]])
            near, far = x[at.vm][ends] * np.exp(1j * x[at.va][ends])
            own, across = circuit.terms[:2, branches]
            power = near * (own * near + across * far).conj()
            if len(circuit.ties):
                power += (branches[:, None] == circuit.ties) @ equations.tie_flow(x)
            values[self._of_flow] = np.where(self._is_real, power.real, power.imag)
        return values

    def regulate(
        self,
        equations: Equations,
        ending: NewtonResult,
        solve: Solver,
        invert: Inverter = factorised,
        shunts: Mask | None = None,
    ) -> Regulated:
        """From a solved power flow. `shunts` marks the switched shunts that are in service."""
        stepping = _Stepping(self, shunts, self._able(equations, shunts))
        pending: dict[int, float] = {}

        def solved_at(settings: dict[int, float]) -> tuple[Equations, NewtonResult]:
            moved = self.with_settings(equations, self.of_members(settings), shunts)
            return solve(moved, ending.x, ending.sides)

        for _ in range(_MOST_ROUNDS):
            try:
                pending = stepping.planned(equations, ending, invert)
            except (RuntimeError, np.linalg.LinAlgError):  # The Jacobian is singular.
                break
            if not pending:
                break
            moved, found = solved_at(pending)
            if not found.converged:
                pending = stepping.shortened(equations, pending)
                moved, found = solved_at(pending)
            if not found.converged:
                break
            equations, ending = (
                moved,
                found._replace(iterations=ending.iterations + found.iterations),
            )
        is_outside = self.outside(self.measured(equations, ending.x)) > self.deadband
        stopped = sorted(k for k in {*stepping.hunting, *pending} if is_outside[k])
        return Regulated(equations, ending, tuple(self.controllers[k].leader for k in stopped))

    def after_nudge(
        self,
        k: int,
        equations: Equations,
        x: Floats,
        inverse: Callable[[Floats], Floats],
        shunts: Mask | None,
    ) -> Floats:
        """Every controlled quantity after a small change of one controller's setting.

        The mismatch that one device's change leaves is nearly the same after any outage, so the
        intact grid's is kept for those that control a voltage.
        """
        members, band = self.controllers[k]
        if self._intact is None or len(members) > 1 or band.quantity != "voltage":
            nudged, mismatch = self._nudged(k, equations, x, shunts)
            return self.measured(nudged, x - inverse(mismatch))
        if k not in self._mismatches:
            mismatch = self._nudged(k, self._intact, self._intact.start(), None)[1]
            rows = np.flatnonzero(mismatch[: self._intact.at.groups.start])
            self._mismatches[k] = rows, mismatch[rows]
        (rows, amounts), mismatch = self._mismatches[k], np.zeros(len(x))
        mismatch[rows] = amounts
        mismatch[equations.idle] = 0
        return self.measured(equations, x - inverse(mismatch))

    def _nudged(
        self, k: int, equations: Equations, x: Floats, shunts: Mask | None
    ) -> tuple[Equations, Floats]:
        """The equations after that change, and what it adds to their errors."""
        members, before = self.controllers[k].members, equations.before
        spans = [each.settings.values[-1] - each.settings.values[0] for each in members]
        nudges = [_DIFFERENCE_STEP * (span / spans[0] if spans[0] else 1) for span in spans]
        settings = [(d, before.setting(d) + by) for d, by in zip(members, nudges, strict=True)]
        nudged = self.with_settings(equations, settings, shunts)
        sides = np.zeros(len(equations.regulation.held), np.intp)
        return nudged, nudged.errors(x, sides) - equations.errors(x, sides)

    def of_members(self, settings: dict[int, float]) -> Iterator[tuple[Device, float]]:
        """From those of the leaders, by the controller's place."""
        for k, setting in settings.items():
            leader, *followers = self.controllers[k].members
            yield leader, setting
            for each in followers:
                yield each, float(np.interp(setting, leader.settings.values, each.settings.values))

    def with_settings(
        self, equations: Equations, settings: Iterable[tuple[Device, float]], shunts: Mask | None
    ) -> Equations:
        """A device that is out keeps its setting."""
        before, circuit = equations.before, equations.circuit
        arrays = {kind: getattr(before, kind).copy() for kind in ("tap", "shift", "shunt")}
        branches, grounded = set(), np.zeros(circuit.size, complex)
        for device, value in settings:
            kind, index = device.kind, device.index
            if kind != "shunt" and circuit.closed[index]:
                branches.add(index)
            elif kind == "shunt" and (shunts is None or shunts[index]):
                per_b = self._g_per_b[index] + 1j
                grounded[circuit.shunt_bus[index]] += per_b * (value - before.shunt[index])
            else:
                continue
            arrays[kind][index] = value
        after, places = replace(before, **arrays), np.array(sorted(branches), np.intp)
        terms = branch_terms(self.network, after.tap, after.shift, places)
        return replace(equations, before=after, circuit=circuit.at(after, places, terms, grounded))

    def _able(self, equations: Equations, shunts: Mask | None) -> Mask:
        """Those that are in service, in the island of what they control."""
        live, island = np.ones(equations.circuit.size, bool), equations.balance.island
        live[equations.dead] = False
        able = live[self._bus] & live[self._own_bus] & (island[self._bus] == island[self._own_bus])
        able[~self._is_shunt] &= equations.circuit.closed[self._index[~self._is_shunt]]
        if shunts is not None:
            able[self._is_shunt] &= shunts[self._index[self._is_shunt]]
        return np.asarray(able)

    def held_by_plants(self, equations: Equations, sides: Places) -> Mask:
        is_held = np.zeros(equations.circuit.size, bool)
        is_held[equations.regulation.held[sides == 0]] = True
        is_held = is_held[self._bus]
        is_held[self._of_flow] = False
        return is_held


class _Stepping:
    """The steps of one power flow's controllers, with what they remember from round to round."""

    def __init__(self, controls: DiscreteControls, shunts: Mask | None, able: Mask) -> None:
        self._controls, self._shunts, self._able = controls, shunts, able
        self._direction, self._reversals = np.zeros(len(able)), np.zeros(len(able), int)
        self.hunting: set[int] = set()

    def planned(
        self, equations: Equations, ending: NewtonResult, invert: Inverter
    ) -> dict[int, float]:
        """The settings at which the linear model comes to rest, where they are new."""
        controls = self._controls
        present = controls.measured(equations, ending.x)
        is_free = self._able & ~controls.held_by_plants(equations, ending.sides)
        values, settings, effects = present.copy(), dict[int, float](), dict[int, Floats]()
        inverse = None
        for _ in range(_MOST_PASSES):
            has_moved = False
            for k in np.flatnonzero(
                is_free & (controls.outside(values) > controls.deadband)
            ).tolist():
                if k not in effects:
                    inverse = inverse or invert(equations, ending)
                    nudged = controls.after_nudge(k, equations, ending.x, inverse, self._shunts)
                    effects[k] = (nudged - present) / _DIFFERENCE_STEP
                now = settings.get(k, equations.before.setting(controls.controllers[k].leader))
                if (following := self._next(k, now, float(values[k]), effects[k][k])) != now:
                    values += effects[k] * (following - now)
                    settings[k], has_moved = following, True
            if not has_moved:
                break
        leaders = {k: controls.controllers[k].leader for k in settings}
        moved = {
            k: new for k, new in settings.items() if new != equations.before.setting(leaders[k])
        }
        for k, new in moved.items():
            direction = np.sign(new - equations.before.setting(leaders[k]))
            self._reversals[k] += direction == -self._direction[k]
            self._direction[k] = direction
        return moved

    def shortened(self, equations: Equations, settings: dict[int, float]) -> dict[int, float]:
        """One step each, or half the way for a continuous device."""
        found = {}
        for k, wanted in settings.items():
            leader = self._controls.controllers[k].leader
            now = equations.before.setting(leader)
            step = _neighbour(leader, now, wanted > now)
            found[k] = (
                leader.settings.nearest((now + wanted) / 2) if leader.settings.continuous else step
            )
        return found

    def _next(self, k: int, now: float, value: float, slope: float) -> float:
        """The setting after one step. A step that ends no nearer to the band would be undone."""
        controls, leader = self._controls, self._controls.controllers[k].leader
        low, high, values = controls.low[k], controls.high[k], leader.settings.values
        gap = min(max(value, low), high) - value
        self.hunting.discard(k)
        if (
            abs(gap) <= controls.deadband[k]
            or abs(slope) * (values[-1] - values[0]) < _LEAST_EFFECT
        ):
            return now
        following = _neighbour(leader, now, gap / slope > 0)
        if leader.settings.continuous and following != now:
            following = leader.settings.nearest(now + gap / slope)
        if following == now:
            return now
        value += slope * (following - now)
        overshoots = max(low - value, value - high) >= abs(gap)
        if overshoots or self._reversals[k] >= _MOST_REVERSALS:
            self.hunting.add(k)
            return now
        return float(following)


def _neighbour(device: Device, setting: float, upward: bool) -> float:
    """The next available setting, or this one at the end of the range."""
    values = device.settings.values
    if upward:
        place = bisect_right(values, setting + _SAME_SETTING)
    else:
        place = bisect_left(values, setting - _SAME_SETTING) - 1
    return values[place] if 0 <= place < len(values) else setting


def _controllers(network: Network) -> list[Controller]:
    def has_band(device: Device) -> bool:
        if (band := device.settings.band) is None:
            return False
        return (
            band.bus in network.bus_index if band.quantity == "voltage" else device.kind != "shunt"
        )

    def order(controller: Controller) -> tuple[float, bool]:
        """Taps come before shunts, which are then not switched for what a tap can do."""
        leader = controller.leader
        bus = controller.band.bus if controller.band.quantity == "voltage" else leader.key[0]
        return -network.buses[
            network.bus_index[bus or leader.key[0]]
        ].base_kv, leader.kind == "shunt"

    groups = [[device] for device in network.devices if not device.settings.gang]
    groups += [sorted(gang, key=lambda each: not has_band(each)) for gang in network.gangs.values()]
    found = [Controller(g, band) for g in groups if has_band(g[0]) and (band := g[0].settings.band)]
    return sorted(found, key=order)
