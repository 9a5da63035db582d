"""What it cost to secure a dispatch, and the outages that it is paid for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from pyomo_imbd.common.text import Row, counted, money
from pyomo_imbd.results.table import Table

_MOST_NAMED = 5


@dataclass(frozen=True)
class Binding:
    """A limit that is just met after an outage. One more `unit` of room would save `price`."""

    contingency: str
    kind: str
    element: str
    price: float
    unit: str


@dataclass(frozen=True)
class Securing:
    """`cost` is the rise in the objective from the plain optimum, at which `failing_before`
    outages were not secure. `binding` has the dearest limit first.
    """

    cost: float
    plain_objective: float
    failing_before: int
    rounds: int
    binding: Sequence[Binding] = ()


def table(securing: Securing | None) -> Table:
    binding = () if securing is None else securing.binding
    columns = {
        name: np.array([getattr(each, name) for each in binding], kind)
        for name, kind in (
            (f.name, float if f.name == "price" else object) for f in fields(Binding)
        )
    }
    return Table(columns)


def figures(securing: Securing | None) -> dict[str, Any]:
    """What a secure dispatch adds to `--json`."""
    if securing is None:
        return {}
    binding = [asdict(each) for each in securing.binding]
    return {"cost_of_security": securing.cost, "binding_outages": binding}


def summary_rows(securing: Securing | None, priced: Callable[[float], str]) -> Iterator[Row]:
    """`priced` gives an amount of the objective with its unit."""
    if securing is None:
        return
    plain = securing.plain_objective
    share = f" ({100 * securing.cost / abs(plain):.2f} %)" if plain else ""
    yield "Cost of security", f"{priced(securing.cost)}{share}"
    if securing.failing_before:
        failing = counted(securing.failing_before, "outage")
        yield "", f"over the plain optimum's {money(plain)}, which fails after {failing}"
    dearest: dict[str, Binding] = {}
    for each in securing.binding:
        dearest.setdefault(each.contingency, each)
    if dearest:
        yield "Binding outages", f"{len(dearest):,}"
    for each in list(dearest.values())[:_MOST_NAMED]:
        price = f"{priced(each.price)} for each {each.unit}"
        yield "", f"{each.contingency}: {each.kind} at {each.element}, {price}"
    if len(dearest) > _MOST_NAMED:
        yield "", f"and {len(dearest) - _MOST_NAMED:,} more"
