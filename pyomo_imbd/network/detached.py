"""A network without the files that it was read from, which still follows their format's rules."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from pyomo_imbd.network.grid import Network, PowerFlowRules, State


@dataclass(frozen=True)
class RulesOnly:
    """Stands in for a network's source on a worker, or in a result that was loaded."""

    rules: PowerFlowRules
    format: str = ""
    paths: tuple[Path, ...] = ()

    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        return {}
