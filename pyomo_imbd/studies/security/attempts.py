"""One list of outages for a study that solves several edited copies of its network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_imbd.formats.contingencies import read_contingencies
from pyomo_imbd.network import Network
from pyomo_imbd.options import Outages, Workers
from pyomo_imbd.results import storage
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.studies.request import Request
from pyomo_imbd.studies.screening import outage_results
from pyomo_imbd.studies.security import verdict
from pyomo_imbd.studies.security.dispatch import solve_securely


class SecureAttempts:
    """`network` is the one that was given, with its units' shares and the list's notices."""

    def __init__(self, network: Network, request: Request, listed: Outages) -> None:
        if request.reporting.out is not None:
            storage.check_folder(request.reporting.out, listed.files())
        self.network, self._contingencies = read_contingencies(listed.contingencies, network)

    def solve(self, edited: Network, request: Request) -> Solution:
        """Normal limits that the edit has eased are not eased for the outages."""
        buses = zip(edited.buses, self.network.buses, strict=True)
        branches = zip(edited.branches, self.network.branches, strict=True)
        pinned = edited.replace(
            buses=[_with_emergency(bus, own, "vmin", "vmax") for bus, own in buses],
            branches=[_with_emergency(branch, own, "rating") for branch, own in branches],
        )
        return solve_securely(pinned, request, Outages(self._contingencies))

    def analysed(self, found: Solution) -> Solution:
        """With a verdict on the outages, for a point that no solve gave."""
        if found.outages is not None or found.status not in VERIFIED or found.state is None:
            return found
        listed, here = self._contingencies, Workers(jobs=1)
        rows = outage_results(found.network, found.state, listed, here, say=lambda text: None)
        is_secure = all(row.status == "secure" for row in rows)
        return replace(
            found, outages=rows, status=found.status if is_secure else verdict.unsecured(found)
        )


def _with_emergency(element: Any, own: Any, *limits: str) -> Any:
    missing = [limit for limit in limits if getattr(own, f"emergency_{limit}") is None]
    return replace(element, **{f"emergency_{limit}": getattr(own, limit) for limit in missing})
