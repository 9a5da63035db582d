"""The equations that differ between the polar and the current-voltage formulation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.core import Var, atan, cos, sin

from pyomo_imbd.common.deferred import Source, deferred_constraint, deferred_expression
from pyomo_imbd.declarations.roles import NeverElastic, declare
from pyomo_imbd.network import Network
from pyomo_imbd.network.phases import whole_turns
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.nlp.compile.templates import templated

Pair = tuple[Any, Any]

# A tie that is partly closed acts as a reactance of up to this, which is that of a short line.
_OPENING_REACTANCE = 0.01


class Voltage(NamedTuple):
    """A bus's variables. Beside the magnitude, each formulation has only its own."""

    magnitude: Any
    angle: Any = None
    real: Any = None
    imaginary: Any = None

    @property
    def parts(self) -> Pair:
        return self.real, self.imaginary


class DeformedBranch(NamedTuple):
    """A branch with its ratio, shift and admittances as expressions in `nu1` and the settings.

    `series_factor` multiplies its series admittance, and `shunt_factor` those to ground.
    `closed` is its binary variable, if it has one, which multiplies the series admittance too.
    `size` is the series admittance's magnitude.
    """

    start: Voltage
    end: Voltage
    r: Any
    x: Any
    size: Any
    is_tie: bool
    ratio: Any
    shift: Any
    series_factor: Any
    shunt_factor: Any
    closed: Any

    @property
    def impedance(self) -> Pair:
        """A tie needs some as it opens, or Ohm's law would not say that its flow is zero."""
        if self.closed is not None and self.is_tie:
            return 0.0, _OPENING_REACTANCE * (1 - self.closed)
        return self.r, self.x

    def switched(self, term: Any) -> Any:
        return term if self.closed is None else self.closed * term


class Formulation(Protocol):
    """Complex quantities are pairs of expressions.

    A flow is what Kirchhoff's law is written in: a power or a current. The methods that take no
    model are the rules of templates.
    """

    def variable_phase(self, m: Any, network: Network, angles: Floats) -> None:
        """Add `m.va`, and any other variables of the complex voltage. They start at `angles`."""

    def voltages(self, m: Any) -> Iterable[Voltage]:
        """Each bus's."""

    def series_flows(self, deformed: DeformedBranch, flow: Pair) -> tuple[Pair, Pair, Pair]:
        """From the `flow` through the impedance: the flows into its ends, and Ohm's law's error."""

    def shunt_flow(self, at: Voltage, g: Any, b: Any) -> Pair:
        """The flow into an admittance to ground."""

    def expression_flow(
        self, m: Any, side: str, flows: Sequence[list[Source]], at: Sequence[Voltage]
    ) -> Pair:
        """Add `m.p_<side>` and `m.q_<side>`, and return the components that hold the flows."""

    def flow_of(self, at: Voltage, power: Pair) -> Pair:
        """The flow that carries a power at a bus."""

    def thermal_excess(self, at: Voltage, flow: Pair, rating: Any, is_current: bool) -> Any:
        """About (flow / rating)**2 - 1 at one end, for a rating of current or of power."""

    def angle_across(self, start: Voltage, end: Voltage, no_load: Any) -> Any:
        """The from bus's angle less the to bus's, which is `no_load` as the model starts."""

    def load_voltage(self, m: Any, voltage: dict[int, tuple[float, float]]) -> None:
        """Give the phase variables values, from each bus's magnitude and angle."""

    def angles(self, m: Any, read: Callable[[Any], Floats]) -> Floats:
        """Each bus's angle, given a function that reads variables."""

    def power_per_flow(self, voltage: Complexes, flow: Complexes) -> Complexes:
        """The powers that flows carry."""

    def flow_per_power(self, voltage: Complexes, power: Complexes) -> Complexes: ...


def is_zero(term: Any) -> bool:
    """Whether a term is the number 0, which need not be written down."""
    return isinstance(term, int | float) and term == 0


def times(factor: Any, term: Any) -> Any:
    return 0.0 if is_zero(factor) or is_zero(term) else factor * term


class Polar:
    """Power balance in polar voltages."""

    def variable_phase(self, m: Any, network: Network, angles: Floats) -> None:
        m.va = Var(m.buses)
        for va, angle in zip(m.va.values(), angles.tolist(), strict=True):
            va.set_value(angle, skip_validation=True)
        for bus in network.references:
            m.va[bus].fix()

    def voltages(self, m: Any) -> Iterable[Voltage]:
        return map(Voltage, m.vm.values(), m.va.values())

    def series_flows(self, deformed: DeformedBranch, flow: Pair) -> tuple[Pair, Pair, Pair]:
        start, end = deformed.start, deformed.end
        u, v = start.magnitude / deformed.ratio, end.magnitude
        angle = start.angle - end.angle - deformed.shift
        p, q = flow
        r, x = (part / deformed.series_factor for part in deformed.impedance)
        current_squared = (p**2 + q**2) / u**2
        along, across = map(deformed.switched, (u * (u - v * cos(angle)), u * v * sin(angle)))
        ohm = r * p + x * q - along, x * p - r * q - across
        if (z := deformed.closed) is not None and not deformed.is_tie:
            # The losses are those of current_squared / z. By Ohm's law this equals that, with no
            # pole at z = 0.
            admittance = deformed.series_factor * deformed.size
            current_squared += z * (1 - z) * admittance**2 * (u**2 + v**2 - 2 * u * v * cos(angle))
        return flow, (r * current_squared - p, x * current_squared - q), ohm

    def shunt_flow(self, at: Voltage, g: Any, b: Any) -> Pair:
        squared = at.magnitude**2
        return 0.0 if is_zero(g) else g * squared, 0.0 if is_zero(b) else -b * squared

    def expression_flow(
        self, m: Any, side: str, flows: Sequence[list[Source]], at: Sequence[Voltage]
    ) -> Pair:
        return _on_branches(m, f"p_{side}", flows[0]), _on_branches(m, f"q_{side}", flows[1])

    def flow_of(self, at: Voltage, power: Pair) -> Pair:
        return power

    def thermal_excess(self, at: Voltage, flow: Pair, rating: Any, is_current: bool) -> Any:
        limit = at.magnitude**2 if is_current else 1.0
        return (flow[0] ** 2 + flow[1] ** 2) / rating**2 - limit

    def angle_across(self, start: Voltage, end: Voltage, no_load: Any) -> Any:
        return start.angle - end.angle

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
        at_buses = list(zip(self.voltages(m), angles.tolist(), strict=True))
        va, magnitude = templated(_angle_and_magnitude, at_buses, 2)
        m.va = deferred_expression(m.buses, va)
        m.magnitude = deferred_constraint(m.buses, magnitude)
        declare(m.magnitude, NeverElastic())
        for bus in network.references:
            m.vi[bus].fix()
            m.vr[bus].setlb(0.0)

    def voltages(self, m: Any) -> Iterable[Voltage]:
        return map(Voltage, m.vm.values(), repeat(None), m.vr.values(), m.vi.values())

    def series_flows(self, deformed: DeformedBranch, flow: Pair) -> tuple[Pair, Pair, Pair]:
        drop = [deformed.switched(part) for part in _voltage_drop(deformed)]
        real, imaginary = _product(deformed.impedance, flow)
        ohm = real / deformed.series_factor - drop[0], imaginary / deformed.series_factor - drop[1]
        return _transformed(flow, deformed.ratio, deformed.shift), (-flow[0], -flow[1]), ohm

    def shunt_flow(self, at: Voltage, g: Any, b: Any) -> Pair:
        return _product((g, b), at.parts)

    def expression_flow(
        self, m: Any, side: str, flows: Sequence[list[Source]], at: Sequence[Voltage]
    ) -> Pair:
        real = _on_branches(m, f"ir_{side}", flows[0])
        imaginary = _on_branches(m, f"ii_{side}", flows[1])
        p, q = templated(_power, list(zip(at, real.values(), imaginary.values(), strict=True)), 2)
        _on_branches(m, f"p_{side}", p)
        _on_branches(m, f"q_{side}", q)
        return real, imaginary

    def flow_of(self, at: Voltage, power: Pair) -> Pair:
        real, imaginary = _product((power[0], -power[1]), at.parts)
        squared = at.real**2 + at.imaginary**2
        return real / squared, imaginary / squared

    def thermal_excess(self, at: Voltage, flow: Pair, rating: Any, is_current: bool) -> Any:
        voltage = 1.0 if is_current else at.magnitude**2
        return (flow[0] ** 2 + flow[1] ** 2) * voltage / rating**2 - 1.0

    def angle_across(self, start: Voltage, end: Voltage, no_load: Any) -> Any:
        number = _product(start.parts, (end.real, -end.imaginary))
        return _angle(number, start.magnitude * end.magnitude, no_load)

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


def _on_branches(m: Any, name: str, sources: list[Source]) -> Any:
    m.add_component(name, deferred_expression(m.branches, sources))
    return m.component(name)


def _angle_and_magnitude(at: Voltage, start: Any) -> Pair:
    error = at.real**2 + at.imaginary**2 - at.magnitude**2
    return _angle(at.parts, at.magnitude, start), error == 0


def _power(at: Voltage, real: Any, imaginary: Any) -> Pair:
    return _product(at.parts, (real, -imaginary))


def _product(a: Pair, b: Pair) -> Pair:
    return times(a[0], b[0]) - times(a[1], b[1]), times(a[0], b[1]) + times(a[1], b[0])


def _angle(number: Pair, magnitude: Any, near: Any) -> Any:
    """By the half-angle formula, which is smooth up to 180 degrees either side of `near`."""
    if not is_zero(near):
        number = _product((cos(near), -sin(near)), number)
    return near + 2 * atan(number[1] / (magnitude + number[0]))


def _transformed(number: Pair, ratio: Any, angle: Any) -> Pair:
    real, imaginary = number if is_zero(angle) else _product((cos(angle), sin(angle)), number)
    return real / ratio, imaginary / ratio


def _voltage_drop(deformed: DeformedBranch) -> Pair:
    behind = _transformed(deformed.start.parts, deformed.ratio, -deformed.shift)
    return behind[0] - deformed.end.real, behind[1] - deformed.end.imaginary


FORMULATIONS: dict[str, Formulation] = {"polar": Polar(), "iv": CurrentVoltage()}
