"""Power balance in polar voltages."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core import Expression, Var, cos, sin

from pyomo_imbd.network import Branch, Network
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.opf.formulation import Element, Pair, end_bus, is_zero


class Polar:
    """See `Formulation`."""

    def variable_phase(self, m: Any, network: Network, angles: Floats) -> None:
        m.va = Var(m.buses, initialize=dict(zip(m.buses, angles.tolist(), strict=True)))
        for bus in network.references:
            m.va[bus].fix()

    def series_flows(self, m: Any, element: Element, flow: Pair) -> tuple[Pair, Pair, Pair]:
        start, end = element.branch.from_bus, element.branch.to_bus
        u, v = m.vm[start] / element.ratio, m.vm[end]
        angle = m.va[start] - m.va[end] - element.shift
        p, q = flow
        r, x = element.branch.r / element.stiffness, element.branch.x / element.stiffness
        current_squared = (p**2 + q**2) / u**2
        ohm = r * p + x * q - u * (u - v * cos(angle)), x * p - r * q - u * v * sin(angle)
        return flow, (r * current_squared - p, x * current_squared - q), ohm

    def shunt_flow(self, m: Any, bus: int, g: Any, b: Any) -> Pair:
        squared = m.vm[bus] ** 2
        return 0.0 if is_zero(g) else g * squared, 0.0 if is_zero(b) else -b * squared

    def publish(self, m: Any, side: str, flows: dict[Any, Pair]) -> tuple[Any, Any]:
        p = Expression(m.branches, initialize={key: flow[0] for key, flow in flows.items()})
        q = Expression(m.branches, initialize={key: flow[1] for key, flow in flows.items()})
        m.add_component(f"p_{side}", p)
        m.add_component(f"q_{side}", q)
        return p, q

    def flow_of(self, m: Any, bus: int, power: Pair) -> Pair:
        return power

    def loading(self, m: Any, branch: Branch, side: str) -> Any:
        key = branch.key
        p, q = (m.p_from, m.q_from) if side == "from" else (m.p_to, m.q_to)
        limit = m.vm[end_bus(branch, side)] ** 2 if branch.current_limited else 1.0
        return (p[key] ** 2 + q[key] ** 2) / m.rating[key] ** 2 - limit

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
