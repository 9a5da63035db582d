"""What it cost to secure a dispatch, and the outages that it is paid for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from pyomo_imbd.common.text import SummaryRow, counted
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table

_MOST_NAMED = 5
# A percentage says nothing of an objective that is next to nothing, or so far below the rise.
_LEAST_OBJECTIVE, _LARGEST_SHARE = 0.005, 10.0


@dataclass(frozen=True)
class Binding:
    """A limit that is just met after an outage. One more `unit` of room would save `price`."""

    contingency: str
    kind: str
    element: str
    price: float
    unit: str


@dataclass(frozen=True)
class Securing(Part):
    """`cost` is the rise in the objective from the plain optimum, at which `failing_before`
    outages were not secure. `binding` has the dearest limit first.
    """

    key = "securing"
    records = (Binding,)
    cost: float
    plain_objective: float
    failing_before: int
    rounds: int
    binding: Sequence[Binding] = ()

    def figures(self, solution: Solution) -> dict[str, Any]:
        return {"cost_of_security": self.cost, "binding_outages": list(map(asdict, self.binding))}

    def tables(self, solution: Solution) -> dict[str, Table]:
        return {"binding_outages": table(self.binding)}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        plain = self.plain_objective
        is_telling = abs(plain) > max(_LEAST_OBJECTIVE, abs(self.cost) / _LARGEST_SHARE)
        share = f" ({100 * self.cost / abs(plain):.2f} %)" if is_telling else ""
        yield "Cost of security", f"{_with_unit(self.cost, solution)}{share}"
        if self.failing_before:
            before, failing = _with_unit(plain, solution), counted(self.failing_before, "outage")
            yield "", f"over the plain optimum's {before}, which fails after {failing}"
        dearest: dict[str, Binding] = {}
        for each in self.binding:
            dearest.setdefault(each.contingency, each)
        if dearest:
            yield "Binding outages", f"{len(dearest):,}"
        for each in list(dearest.values())[:_MOST_NAMED]:
            price = f"{_with_unit(each.price, solution)} for each {each.unit}"
            yield "", f"{each.contingency}: {each.kind} at {each.element}, {price}"
        if len(dearest) > _MOST_NAMED:
            yield "", f"and {len(dearest) - _MOST_NAMED:,} more"


def _with_unit(amount: float, solution: Solution) -> str:
    if solution.model_objective is None:
        return solution.with_unit(amount)
    return f"{amount:,.6g} in the model's objective"


def table(binding: Sequence[Binding]) -> Table:
    kinds = {field.name: float if field.name == "price" else object for field in fields(Binding)}
    return Table({n: np.array([getattr(b, n) for b in binding], kind) for n, kind in kinds.items()})
