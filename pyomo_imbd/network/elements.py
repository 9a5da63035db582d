"""The elements of a grid. All are in service; powers are in per unit and angles in radians.

`origin` is a reader's own note of where in its file an element came from.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from functools import cache
from itertools import repeat
from math import inf
from operator import attrgetter
from typing import Any, Literal, TypeVar

import numpy as np

from pyomo_imbd.network.costs import Cost, Polynomial
from pyomo_imbd.network.settings import Bank, Control
from pyomo_imbd.network.storage import Storage

FREE = Polynomial()
ZERO_IMPEDANCE = 1e-9


@dataclass(frozen=True, slots=True)
class Bus:
    """`star` marks the inner point of a three-winding transformer, which no file numbers.

    The emergency limits hold after an outage. Where they are None, the normal ones do.
    """

    number: int
    vmin: float = 0.9
    vmax: float = 1.1
    reference: bool = False
    vm: float = 1.0
    va: float = 0.0
    base_kv: float = 0.0
    name: str = ""
    star: bool = False
    origin: Any = field(default=None, compare=False, repr=False)
    emergency_vmin: float | None = None
    emergency_vmax: float | None = None
    area: int | None = None
    zone: int | None = None
    owner: int | None = None

    @property
    def key(self) -> int:
        return self.number

    @property
    def label(self) -> str:
        return f"star point {self.name or self.number}" if self.star else f"bus {self.number}"


class _AtBus:
    __slots__ = ()
    bus: int
    id: str

    @property
    def key(self) -> tuple[int, str]:
        return self.bus, self.id

    @property
    def noun(self) -> str:
        return type(self).__name__.lower().replace("shunt", " shunt")

    @property
    def label(self) -> str:
        return f"{self.noun} {self.id} at bus {self.bus}"


class _BetweenBuses:
    __slots__ = ()
    from_bus: int
    to_bus: int
    id: str

    @property
    def key(self) -> tuple[int, int, str]:
        return self.from_bus, self.to_bus, self.id


@dataclass(frozen=True, slots=True)
class Load(_AtBus):
    """Draws `p + p_current * vm + p_admittance * vm**2`, and `q` likewise.

    `embedded` is the real power of the generation that has been subtracted from `p`.
    """

    bus: int
    p: float = 0.0
    q: float = 0.0
    id: str = "1"
    p_current: float = 0.0
    q_current: float = 0.0
    p_admittance: float = 0.0
    q_admittance: float = 0.0
    origin: Any = field(default=None, compare=False, repr=False)
    embedded: float = field(default=0.0, compare=False)


@dataclass(frozen=True, slots=True)
class FixedShunt(_AtBus):
    """An admittance to ground: positive `b` is a capacitor."""

    bus: int
    g: float = 0.0
    b: float = 0.0
    id: str = "1"
    origin: Any = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class SwitchedShunt(_AtBus):
    """`b` is the present total susceptance. Its losses are a conductance of `g_per_b * b`."""

    bus: int
    bank: Bank
    b: float = 0.0
    id: str = "1"
    origin: Any = field(default=None, compare=False, repr=False)
    g_per_b: float = 0.0


@dataclass(frozen=True, slots=True)
class Generator(_AtBus):
    """Each `(a, b, c)` in `capability` asks `a*p + b*q <= c`; `q_per_p` fixes the power factor.

    In a power flow it holds `regulated_bus`, by default its own, at `voltage_set_point`, and with
    no set point it keeps its `q`. Plants that hold one bus each give their `reactive_offset`, and
    share the rest in proportion to `reactive_share`. With `current_limited`, `qmin` and `qmax` are
    those at a voltage of 1, and follow it. `participation` is its share of the real power that an
    outage loses, by default as `pmax`, and `responds` says which ways it may then move.
    With `storage` it is a storage unit.
    """

    bus: int
    pmin: float = 0.0
    pmax: float = inf
    qmin: float = -inf
    qmax: float = inf
    cost: Cost = FREE
    id: str = "1"
    p: float = 0.0
    q: float = 0.0
    reactive_cost: Cost = FREE
    capability: tuple[tuple[float, float, float], ...] = ()
    q_per_p: float | None = None
    origin: Any = field(default=None, compare=False, repr=False)
    voltage_set_point: float | None = None
    regulated_bus: int | None = None
    reactive_share: float = 1.0
    participation: float | None = None
    responds: Literal["both", "down", "up", "neither"] = "both"
    current_limited: bool = False
    reactive_offset: float = 0.0
    slack_weight: float | None = None
    storage: Storage | None = None

    @property
    def is_load(self) -> bool:
        """A load that may be shed is a unit at a fixed power factor that cannot generate."""
        return self.q_per_p is not None and self.pmax <= 0


@dataclass(frozen=True, slots=True)
class Correction:
    """A factor on the impedance, linear between `settings` of the tap or shift, flat beyond."""

    by: Literal["tap", "shift"]
    settings: tuple[float, ...]
    factors: tuple[float, ...]

    def factor(self, ratio: float, shift: float) -> float:
        return float(np.interp(ratio if self.by == "tap" else shift, self.settings, self.factors))


@dataclass(frozen=True, slots=True)
class Branch(_BetweenBuses):
    """A line or transformer: an ideal ratio and shift on the from side, then a pi section.

    `charging` is the pi section's total, so its from half lies behind the ratio. `from_shunt`
    and `to_shunt` are admittances at the buses themselves. With `current_limited` the limit is
    `|S| <= rating * vm`. `r = x = 0` is a tie, which holds its two ends together. After an outage
    the `emergency_rating` holds, or where that is None the normal one. A branch is `switchable`
    unless its case has switches and gives it none. `rating_factors` multiply either rating at the
    from and the to end, as for windings whose rated voltages are not those of their buses.
    """

    from_bus: int
    to_bus: int
    r: float = 0.0
    x: float = 0.0
    charging: float = 0.0
    rating: float = inf
    id: str = "1"
    ratio: float = 1.0
    shift: float = 0.0
    tap_changer: Control | None = None
    phase_shifter: Control | None = None
    correction: Correction | None = None
    from_shunt: complex = 0j
    to_shunt: complex = 0j
    current_limited: bool = False
    angle_min: float = -inf
    angle_max: float = inf
    transformer: bool = False
    name: str = ""
    origin: Any = field(default=None, compare=False, repr=False)
    emergency_rating: float | None = None
    switchable: bool = field(default=True, compare=False)
    rating_factors: tuple[float, float] = (1.0, 1.0)

    @property
    def is_transformer(self) -> bool:
        controlled = self.tap_changer is not None or self.phase_shifter is not None
        return self.transformer or controlled or self.ratio != 1 or self.shift != 0

    @property
    def is_tie(self) -> bool:
        return abs(self.r) + abs(self.x) < ZERO_IMPEDANCE

    @property
    def label(self) -> str:
        noun = "transformer" if self.is_transformer else "line"
        return f"{noun} {self.from_bus}-{self.to_bus} circuit {self.id}"


@dataclass(frozen=True, slots=True)
class DcLine(_BetweenBuses):
    """Takes `p` at the from bus and delivers `p - loss_fixed - loss_share * p`.

    `q_from` and `q_to` are injected into the buses. In a power flow, an end with a set point holds
    its bus at that voltage, and one without keeps its reactive power.
    """

    from_bus: int
    to_bus: int
    pmin: float = 0.0
    pmax: float = inf
    id: str = "1"
    loss_fixed: float = 0.0
    loss_share: float = 0.0
    q_from_min: float = 0.0
    q_from_max: float = 0.0
    q_to_min: float = 0.0
    q_to_max: float = 0.0
    cost: Cost = FREE
    p: float = 0.0
    q_from: float = 0.0
    q_to: float = 0.0
    origin: Any = field(default=None, compare=False, repr=False)
    from_set_point: float | None = None
    to_set_point: float | None = None

    @property
    def label(self) -> str:
        return f"DC line {self.from_bus}-{self.to_bus} circuit {self.id}"


Element = Bus | Load | FixedShunt | SwitchedShunt | Generator | Branch | DcLine
E = TypeVar("E", bound=Element)


def replaced(element: E, /, **changes: Any) -> E:
    """`dataclasses.replace` in half the time, for a change to each element of a table."""
    kind: Any = type(element)
    places, read = fields_of(kind)
    values = list(read(element))
    for name, value in changes.items():
        values[places[name]] = value
    return kind(*values)


def from_columns(kind: type[E], **columns: Iterable[Any]) -> Iterator[E]:
    """An element for each row. The fields that have no column take their defaults."""
    return map(kind, *(columns.get(each.name, repeat(each.default)) for each in fields(kind)))


@cache
def fields_of(kind: type) -> tuple[dict[str, int], Callable[[Any], tuple[Any, ...]]]:
    """The place of each field, and a function that reads them all."""
    names = [each.name for each in fields(kind)]
    return {name: place for place, name in enumerate(names)}, attrgetter(*names)
