"""The equations that differ between the polar and the current-voltage formulation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.core import Constraint, Expression, Var, atan, cos, sin

from pyomo_imbd.declarations.roles import NeverElastic, declare
from pyomo_imbd.network import Branch, Network
from pyomo_imbd.network.phases import whole_turns
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats

Pair = tuple[Any, Any]

# A tie that is partly closed acts as a reactance of up to this, which is that of a short line.
_OPENING_REACTANCE = 0.01


class DeformedBranch(NamedTuple):
    """A branch with its ratio, shift and admittances as expressions in `nu1` and the settings.

    `series_factor` multiplies its series admittance, and `shunt_factor` those to ground.
    `closed` is its binary variable, if it has one, which multiplies the series admittance too.
    """

    branch: Branch
    ratio: Any
    shift: Any
    series_factor: Any
    shunt_factor: Any
    closed: Any = None

    @property
    def impedance(self) -> Pair:
        """A tie needs some as it opens, or Ohm's law would not say that its flow is zero."""
        if self.closed is not None and self.branch.is_tie:
            return 0.0, _OPENING_REACTANCE * (1 - self.closed)
        return self.branch.r, self.branch.x

    def switched(self, term: Any) -> Any:
        return term if self.closed is None else self.closed * term


class Formulation(Protocol):
    """Complex quantities are pairs of expressions.

    A flow is what Kirchhoff's law is written in: a power or a current.
    """

    def variable_phase(self, m: Any, network: Network, angles: Floats) -> None:
        """Add `m.va`, and any other variables of the complex voltage. They start at `angles`."""

    def series_flows(self, m: Any, deformed: DeformedBranch, flow: Pair) -> tuple[Pair, Pair, Pair]:
        """From the `flow` through the impedance: the flows into its ends, and Ohm's law's error."""

    def shunt_flow(self, m: Any, bus: int, g: Any, b: Any) -> Pair:
        """The flow into an admittance to ground."""

    def expression_flow(self, m: Any, side: str, flows: dict[Any, Pair]) -> tuple[Any, Any]:
        """Add `m.p_<side>` and `m.q_<side>`, and return the components that hold the flows."""

    def flow_of(self, m: Any, bus: int, power: Pair) -> Pair:
        """The flow that carries a power at a bus."""

    def thermal_excess(self, m: Any, branch: Branch, side: str) -> Any:
        """About (flow / rating)**2 - 1 at one end."""

    def angle_across(self, m: Any, branch: Branch, no_load: float) -> Any:
        """The from bus's angle less the to bus's, which is `no_load` as the model starts."""

    def load_voltage(self, m: Any, voltage: dict[int, tuple[float, float]]) -> None:
        """Give the phase variables values, from each bus's magnitude and angle."""

    def angles(self, m: Any, read: Callable[[Any], Floats]) -> Floats:
        """Each bus's angle, given a function that reads variables."""

    def power_per_flow(self, voltage: Complexes, flow: Complexes) -> Complexes:
        """The powers that flows carry."""

    def flow_per_power(self, voltage: Complexes, power: Complexes) -> Complexes: ...


def _rating_at(m: Any, branch: Branch, side: str) -> Any:
    return branch.rating_factors[side == "to"] * m.rating[branch.key]


def _end_bus(branch: Branch, side: str) -> int:
    return branch.from_bus if side == "from" else branch.to_bus


def _is_zero(term: Any) -> bool:
    """Whether a term is the number 0, which need not be written down."""
    return isinstance(term, int | float) and term == 0


def times(factor: Any, term: Any) -> Any:
    return 0.0 if _is_zero(factor) or _is_zero(term) else factor * term


class Polar:
    """Power balance in polar voltages."""

    def variable_phase(self, m: Any, network: Network, angles: Floats) -> None:
        m.va = Var(m.buses, initialize=dict(zip(m.buses, angles.tolist(), strict=True)))
        for bus in network.references:
            m.va[bus].fix()

    def series_flows(self, m: Any, deformed: DeformedBranch, flow: Pair) -> tuple[Pair, Pair, Pair]:
        start, end = deformed.branch.from_bus, deformed.branch.to_bus
        u, v = m.vm[start] / deformed.ratio, m.vm[end]
        angle = m.va[start] - m.va[end] - deformed.shift
        p, q = flow
        r, x = (part / deformed.series_factor for part in deformed.impedance)
        current_squared = (p**2 + q**2) / u**2
        along, across = map(deformed.switched, (u * (u - v * cos(angle)), u * v * sin(angle)))
        ohm = r * p + x * q - along, x * p - r * q - across
        if (z := deformed.closed) is not None and not deformed.branch.is_tie:
            # The losses are those of current_squared / z. By Ohm's law this equals that, with no
            # pole at z = 0.
            admittance = deformed.series_factor / math.hypot(deformed.branch.r, deformed.branch.x)
            current_squared += z * (1 - z) * admittance**2 * (u**2 + v**2 - 2 * u * v * cos(angle))
        return flow, (r * current_squared - p, x * current_squared - q), ohm

    def shunt_flow(self, m: Any, bus: int, g: Any, b: Any) -> Pair:
        squared = m.vm[bus] ** 2
        return 0.0 if _is_zero(g) else g * squared, 0.0 if _is_zero(b) else -b * squared

    def expression_flow(self, m: Any, side: str, flows: dict[Any, Pair]) -> tuple[Any, Any]:
        p = Expression(m.branches, initialize={key: flow[0] for key, flow in flows.items()})
        q = Expression(m.branches, initialize={key: flow[1] for key, flow in flows.items()})
        m.add_component(f"p_{side}", p)
        m.add_component(f"q_{side}", q)
        return p, q

    def flow_of(self, m: Any, bus: int, power: Pair) -> Pair:
        return power

    def thermal_excess(self, m: Any, branch: Branch, side: str) -> Any:
        key = branch.key
        p, q = (m.p_from, m.q_from) if side == "from" else (m.p_to, m.q_to)
        limit = m.vm[_end_bus(branch, side)] ** 2 if branch.current_limited else 1.0
        return (p[key] ** 2 + q[key] ** 2) / _rating_at(m, branch, side) ** 2 - limit

    def angle_across(self, m: Any, branch: Branch, no_load: float) -> Any:
        return m.va[branch.from_bus] - m.va[branch.to_bus]

    def load_voltage(self, m: Any, voltage: dict[int, tuple[float, float]]) -> None:
        for bus, (_, angle) in voltage.items():
            m.va[bus].value = angle

    def angles(self, m: Any, read: Callable[[Any], Floats]) -> Floats:
        return read(m.va.values())

    def power_per_flow(self, voltage: Complexes, flow: Complexes) -> Complexes:
        return flow

    def flow_per_power(self, voltage: Complexes, power: Complexes) -> Complexes:
        return power


class CurrentVoltage:
    """Current balance in rectangular voltages: the paper's formulation."""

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

    def series_flows(self, m: Any, deformed: DeformedBranch, flow: Pair) -> tuple[Pair, Pair, Pair]:
        drop = [deformed.switched(part) for part in _voltage_drop(m, deformed)]
        real, imaginary = _product(deformed.impedance, flow)
        ohm = real / deformed.series_factor - drop[0], imaginary / deformed.series_factor - drop[1]
        return _transformed(flow, deformed.ratio, deformed.shift), (-flow[0], -flow[1]), ohm

    def shunt_flow(self, m: Any, bus: int, g: Any, b: Any) -> Pair:
        return _product((g, b), _voltage(m, bus))

    def expression_flow(self, m: Any, side: str, flows: dict[Any, Pair]) -> tuple[Any, Any]:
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

    def thermal_excess(self, m: Any, branch: Branch, side: str) -> Any:
        key = branch.key
        real, imaginary = (m.ir_from, m.ii_from) if side == "from" else (m.ir_to, m.ii_to)
        voltage = 1.0 if branch.current_limited else m.vm[_end_bus(branch, side)] ** 2
        rating = _rating_at(m, branch, side)
        return (real[key] ** 2 + imaginary[key] ** 2) * voltage / rating**2 - 1.0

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
        return np.asarray(angles + whole_turns(m.homotopy.no_load.value.angles - angles))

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


def _transformed(number: Pair, ratio: Any, angle: Any) -> Pair:
    real, imaginary = number if _is_zero(angle) else _product((cos(angle), sin(angle)), number)
    return real / ratio, imaginary / ratio


def _voltage_drop(m: Any, deformed: DeformedBranch) -> Pair:
    behind = _transformed(_voltage(m, deformed.branch.from_bus), deformed.ratio, -deformed.shift)
    end = _voltage(m, deformed.branch.to_bus)
    return behind[0] - end[0], behind[1] - end[1]


FORMULATIONS: dict[str, Formulation] = {"polar": Polar(), "iv": CurrentVoltage()}
