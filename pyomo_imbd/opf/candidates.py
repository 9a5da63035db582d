"""Which branches a model may switch, and which units it may shut down or start."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Branch, Network
from pyomo_imbd.network.editing import with_notices
from pyomo_imbd.network.grid import connected_components
from pyomo_imbd.network.switching import (
    committable_generators,
    is_all,
    switchable_branches,
    with_states,
)


@dataclass(frozen=True)
class Candidates:
    """`network` has them all in service. `closed` and `committed` are their states in the case."""

    network: Network
    closed: dict[Any, int]
    committed: dict[Any, int]

    @staticmethod
    def of(network: Network, switchable: Any = None, commit: Any = False) -> Candidates:
        if switchable is None and not commit:
            return Candidates(network, {}, {})
        branches, notices = _within_islands(network, switchable)
        on = {element.key for table in (network.branches, network.generators) for element in table}
        closed = {branch.key: int(branch.key in on) for branch in branches}
        committed = {u.key: int(u.key in on) for u in committable_generators(network, commit)}
        whole = with_states(network, dict.fromkeys(closed, 1), dict.fromkeys(committed, 1))
        return Candidates(with_notices(whole, notices), closed, committed)

    def contracted(self) -> dict[Any, tuple[int, int]]:
        """Each switch's ends, in a graph whose nodes are what the other branches hold together."""
        network = self.network
        start, end = (network.places("branches", side) for side in ("from_bus", "to_bus"))
        held = [k for k, branch in enumerate(network.branches) if branch.key not in self.closed]
        node = connected_components(len(network.buses), start[held], end[held]).tolist()
        place = network.bus_index
        return {key: (node[place[key[0]]], node[place[key[1]]]) for key in self.closed}


def bridges(ends: dict[Any, tuple[int, int]]) -> list[Any]:
    """The edges without which the graph would fall apart."""
    import networkx

    pairs = {key: frozenset(nodes) for key, nodes in ends.items()}
    parallel = Counter(pairs.values())
    found = set(map(frozenset, networkx.bridges(networkx.Graph(list(ends.values())))))
    return [key for key, pair in pairs.items() if pair in found and parallel[pair] == 1]


def _within_islands(network: Network, given: Any) -> tuple[list[Branch], list[str]]:
    """Each island has its own angle reference, so a switch joins two only to feed a load."""
    group = {bus: k for k, island in enumerate(network.islands) for bus in island}
    fed = {group[unit.bus] for unit in network.generators}
    fed |= {group[bus] for link in network.dc_lines for bus in link.key[:2]}
    loaded = {group[load.bus] for load in network.loads}
    kept, left = [], []
    for branch in switchable_branches(network, given):
        one, other = sorted((group[branch.from_bus], group[branch.to_bus]), key=fed.__contains__)
        if one != other and (one in fed or (one not in loaded and other in fed)):
            left.append(branch)
            continue
        kept.append(branch)
        if one != other:
            group = {bus: other if k == one else k for bus, k in group.items()}
            if one in loaded:
                loaded.add(other)
    if left and not is_all(given):
        raise InputError(
            f"switchable: {left[0].label} is open between two islands, which cannot be joined; "
            "close it in the case, or use reconfigure for a feeder"
        )
    notice = "Open branches between two islands, which stay open: {:,}, such as {}."
    return kept, [notice.format(len(left), left[0].label)] if left else []
