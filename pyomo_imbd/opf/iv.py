"""Current balance in rectangular voltages: the paper's formulation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var, atan, cos, sin

from pyomo_imbd.network import Branch, Network
from pyomo_imbd.network.phases import whole_turns
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.opf.formulation import Element, Pair, end_bus, is_zero, times
from pyomo_imbd.subproblems.roles import NeverElastic, declare


class CurrentVoltage:
    """See `Formulation`."""

    def variable_phase(self, m: Any, network: Network, angles: Floats) -> None:
        start = dict(zip(m.buses, angles.tolist(), strict=True))
        m.vr, m.vi = Var(m.buses), Var(m.buses)
        self.load_voltage(m, {i: (m.vm[i].value, start[i]) for i in m.buses})
        m.va = Expression(
            m.buses, initialize={i: _angle(_voltage(m, i), m.vm[i], start[i]) for i in m.buses}
        )
        m.magnitude = Constraint(
            m.buses, rule={i: m.vr[i] ** 2 + m.vi[i] ** 2 - m.vm[i] ** 2 == 0 for i in m.buses}
        )
        declare(m.magnitude, NeverElastic())
        for bus in network.references:
            m.vi[bus].fix()
            m.vr[bus].setlb(0.0)

    def series_flows(self, m: Any, element: Element, flow: Pair) -> tuple[Pair, Pair, Pair]:
        branch, drop = element.branch, _drop(m, element)
        real, imaginary = _product((branch.r, branch.x), flow)
        ohm = real / element.stiffness - drop[0], imaginary / element.stiffness - drop[1]
        return _turned(flow, element.ratio, element.shift), (-flow[0], -flow[1]), ohm

    def shunt_flow(self, m: Any, bus: int, g: Any, b: Any) -> Pair:
        return _product((g, b), _voltage(m, bus))

    def publish(self, m: Any, side: str, flows: dict[Any, Pair]) -> tuple[Any, Any]:
        def add(name: str, terms: dict[Any, Any]) -> Any:
            m.add_component(f"{name}_{side}", Expression(m.branches, initialize=terms))
            return m.component(f"{name}_{side}")

        real = add("ir", {key: flow[0] for key, flow in flows.items()})
        imaginary = add("ii", {key: flow[1] for key, flow in flows.items()})
        end = 0 if side == "from" else 1
        powers = {k: _product(_voltage(m, k[end]), (real[k], -imaginary[k])) for k in flows}
        add("p", {key: power[0] for key, power in powers.items()})
        add("q", {key: power[1] for key, power in powers.items()})
        return real, imaginary

    def flow_of(self, m: Any, bus: int, power: Pair) -> Pair:
        real, imaginary = _product((power[0], -power[1]), _voltage(m, bus))
        squared = m.vr[bus] ** 2 + m.vi[bus] ** 2
        return real / squared, imaginary / squared

    def loading(self, m: Any, branch: Branch, side: str) -> Any:
        key = branch.key
        real, imaginary = (m.ir_from, m.ii_from) if side == "from" else (m.ir_to, m.ii_to)
        voltage = 1.0 if branch.current_limited else m.vm[end_bus(branch, side)] ** 2
        return (real[key] ** 2 + imaginary[key] ** 2) * voltage / m.rating[key] ** 2 - 1.0

    def angle_across(self, m: Any, branch: Branch, no_load: float) -> Any:
        start, end = branch.from_bus, branch.to_bus
        return _angle(
            _product(_voltage(m, start), (m.vr[end], -m.vi[end])), m.vm[start] * m.vm[end], no_load
        )

    def load_voltage(self, m: Any, voltage: dict[int, tuple[float, float]]) -> None:
        for bus, (magnitude, angle) in voltage.items():
            m.vr[bus].value = magnitude * math.cos(angle)
            m.vi[bus].value = magnitude * math.sin(angle)

    def angles(self, m: Any, read: Callable[[Any], Floats]) -> Floats:
        angles = np.arctan2(read(m.vi.values()), read(m.vr.values()))
        return np.asarray(angles + whole_turns(m.homotopy.phasing.value.angles - angles))

    def power_per_flow(self, voltage: Complexes, flow: Complexes) -> Complexes:
        return voltage * flow.conj()

    def flow_per_power(self, voltage: Complexes, power: Complexes) -> Complexes:
        return (power / voltage).conj()


def _voltage(m: Any, bus: int) -> Pair:
    return m.vr[bus], m.vi[bus]


def _product(a: Pair, b: Pair) -> Pair:
    return times(a[0], b[0]) - times(a[1], b[1]), times(a[0], b[1]) + times(a[1], b[0])


def _angle(number: Pair, magnitude: Any, near: float) -> Any:
    """By the half-angle formula, which is smooth up to 180 degrees either side of `near`."""
    if near:
        number = _product((math.cos(near), -math.sin(near)), number)
    return near + 2 * atan(number[1] / (magnitude + number[0]))


def _turned(number: Pair, ratio: Any, angle: Any) -> Pair:
    real, imaginary = number if is_zero(angle) else _product((cos(angle), sin(angle)), number)
    return real / ratio, imaginary / ratio


def _drop(m: Any, element: Element) -> Pair:
    behind = _turned(_voltage(m, element.branch.from_bus), element.ratio, -element.shift)
    end = _voltage(m, element.branch.to_bus)
    return behind[0] - end[0], behind[1] - end[1]
