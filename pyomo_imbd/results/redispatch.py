"""The changes of a solve that keeps real output as near to the case's own as it can."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo_imbd.common.text import SummaryRow
from pyomo_imbd.network import State
from pyomo_imbd.results import moves
from pyomo_imbd.results.before_after import move_rows
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table


@dataclass(frozen=True)
class Redispatched(Part):
    """The solution's network stores the state that the changes count from."""

    key = "redispatched"

    def moves(self, solution: Solution) -> list[moves.DeviceMove]:
        network = solution.network
        return moves.moves(network, State.stored_in(network), solution.verified_state, real=True)

    def figures(self, solution: Solution) -> dict[str, Any]:
        listed = [move._asdict() for move in self.moves(solution)]
        return {"redispatch_mw": solution.objective, "moves": listed}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        return move_rows(self.moves(solution))

    def tables(self, solution: Solution) -> dict[str, Table]:
        return {"moves": moves.table(self.moves(solution))}
