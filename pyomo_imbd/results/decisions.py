"""The branches that a study has opened or closed, and the units that it has stopped or started."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_imbd.common.text import SummaryRow
from pyomo_imbd.network import Branch, Generator, Network
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table

_MOST_NAMED = 10


@dataclass(frozen=True)
class Switched(Part):
    """The branches whose state is not the case's."""

    key = "switched"
    pictures = ("switching",)
    opened: tuple[Branch, ...] = ()
    closed: tuple[Branch, ...] = ()

    @staticmethod
    def to(network: Network, was_closed: Mapping[Any, Any]) -> Switched:
        return Switched(
            tuple(b for b in network.open_branches if was_closed.get(b.key, False)),
            tuple(b for b in network.branches if not was_closed.get(b.key, True)),
        )

    def figures(self, solution: Solution) -> dict[str, Any]:
        return {"opened": _labels(self.opened), "closed": _labels(self.closed)}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        if not (self.opened or self.closed):
            yield "Switched", "none"
        yield from _listed("Closed", self.closed)
        yield from _listed("Opened", self.opened)

    def tables(self, solution: Solution) -> dict[str, Table]:
        return {"switching": self.table()}

    def table(self) -> Table:
        """Closing comes first, so that no load is cut off on the way."""
        branches = [*self.closed, *self.opened]
        actions = ["close"] * len(self.closed) + ["open"] * len(self.opened)
        return _table(branches, actions, from_bus=int, to_bus=int, id=object, name=object)


@dataclass(frozen=True)
class Committed(Part):
    """The units whose state is not the case's."""

    key = "committed"
    shut_down: tuple[Generator, ...] = ()
    started: tuple[Generator, ...] = ()

    @staticmethod
    def to(network: Network, was_running: Mapping[Any, Any]) -> Committed:
        return Committed(
            tuple(u for u in network.idle_generators if was_running.get(u.key, False)),
            tuple(u for u in network.generators if not was_running.get(u.key, True)),
        )

    def figures(self, solution: Solution) -> dict[str, Any]:
        return {"shut_down": _labels(self.shut_down), "started": _labels(self.started)}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        if not self.shut_down:
            yield "Shut down", "none"
        yield from _listed("Shut down", self.shut_down)
        yield from _listed("Started", self.started)

    def tables(self, solution: Solution) -> dict[str, Table]:
        return {"commitment": self.table()}

    def table(self) -> Table:
        actions = ["start"] * len(self.started) + ["shut down"] * len(self.shut_down)
        return _table([*self.started, *self.shut_down], actions, bus=int, id=object)


def _labels(elements: Any) -> list[str]:
    return [element.label for element in elements]


def _listed(heading: str, elements: Any) -> Iterator[SummaryRow]:
    for k, label in enumerate(_labels(elements[:_MOST_NAMED])):
        yield "" if k else heading, label
    if len(elements) > _MOST_NAMED:
        yield "", f"and {len(elements) - _MOST_NAMED:,} more"


def _table(elements: list[Any], actions: list[str], **fields: type) -> Table:
    columns = {
        "element": np.array(_labels(elements), object),
        "action": np.array(actions, object),
        **{f: np.array([getattr(e, f) for e in elements], kind) for f, kind in fields.items()},
    }
    return Table(columns)
