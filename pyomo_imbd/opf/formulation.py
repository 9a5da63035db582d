"""The equations that differ between formulations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pyomo_imbd.network import Branch, Network
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.settings import Floats

Pair = tuple[Any, Any]


class Element(NamedTuple):
    """A branch as `nu1` and the settings leave it.

    `stiffness` multiplies its series admittance, and `fading` its admittances to ground.
    """

    branch: Branch
    ratio: Any
    shift: Any
    stiffness: Any
    fading: Any


class Formulation(Protocol):
    """Complex quantities are pairs of expressions.

    A flow is what Kirchhoff's law is written in: a power or a current.
    """

    def variable_phase(self, m: Any, network: Network, angles: Floats) -> None:
        """Add what, with `m.vm`, makes a complex voltage, and `m.va`, starting at `angles`."""

    def series_flows(self, m: Any, element: Element, flow: Pair) -> tuple[Pair, Pair, Pair]:
        """From the `flow` through the impedance: the flows into its ends, and Ohm's law's error."""

    def shunt_flow(self, m: Any, bus: int, g: Any, b: Any) -> Pair:
        """The flow into an admittance to ground."""

    def publish(self, m: Any, side: str, flows: dict[Any, Pair]) -> tuple[Any, Any]:
        """Add `m.p_<side>` and `m.q_<side>`, and return the components that hold the flows."""

    def flow_of(self, m: Any, bus: int, power: Pair) -> Pair:
        """The flow that carries a power at a bus."""

    def loading(self, m: Any, branch: Branch, side: str) -> Any:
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


def end_bus(branch: Branch, side: str) -> int:
    return branch.from_bus if side == "from" else branch.to_bus


def is_zero(term: Any) -> bool:
    """Whether a term is the number 0, which need not be written down."""
    return isinstance(term, int | float) and term == 0


def times(factor: Any, term: Any) -> Any:
    return 0.0 if is_zero(factor) or is_zero(term) else factor * term
