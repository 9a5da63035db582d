"""What a cost file says."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.network import Cost, Piecewise, Polynomial

# Points closer than this, in MW, are one: the slope between them would be rounding noise.
NARROWEST = 1e-6


@dataclass(frozen=True)
class Curve:
    """Points of MW and cost per hour, and the line and field to blame for them."""

    points: Sequence[tuple[float, float]]
    line: int | None = None
    field: str | None = None


@dataclass(frozen=True)
class Prices:
    """Curves by bus and generator id. Without a file, every generator costs 1 per MWh."""

    text: TextFile | None = None
    curves: Mapping[tuple[int, str], Curve] = field(default_factory=dict)
    hours: float = 1.0
    notices: tuple[str, ...] = ()

    def cost(self, bus: int, name: str, base_mva: float) -> Cost:
        if self.text is None:
            return Polynomial((0.0, base_mva))
        label = f"generator {name} at bus {bus}"
        curve = self.curves.get((bus, name))
        if curve is None:
            raise InputError(f"{label} is in service but has no cost here", self.text.path)
        if len(curve.points) == 1:
            return Polynomial((curve.points[0][1],))
        try:
            pieces = Piecewise(tuple((mw / base_mva, cost) for mw, cost in curve.points))
        except InputError as error:
            cause = f"{label}: {error.cause}"
            raise InputError(cause, self.text.path, curve.line, curve.field) from None
        return pieces if len(pieces.points) > 2 else Polynomial((pieces(0.0), pieces.slopes[0]))
