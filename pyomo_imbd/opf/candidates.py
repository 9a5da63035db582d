"""Which branches may be switched, and which units may be shut down or started."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Branch, Generator, Network
from pyomo_imbd.network.editing import with_notices
from pyomo_imbd.network.grid import connected_components

Named = TypeVar("Named", Branch, Generator)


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
        units = [*network.generators, *network.idle_generators]
        units = units if commit is True else _named(commit or (), units, "commit", "True")
        closed, committed = _states(branches, network.branches), _states(units, network.generators)
        whole = with_notices(
            network,
            notices,
            branches=[*network.branches, *(b for b in branches if not closed[b.key])],
            open_branches=[b for b in network.open_branches if b.key not in closed],
            generators=[*network.generators, *(u for u in units if not committed[u.key])],
            idle_generators=[u for u in network.idle_generators if u.key not in committed],
        )
        return Candidates(whole, closed, committed)

    def contracted(self) -> dict[Any, tuple[int, int]]:
        """Each switch's ends, in a graph whose nodes are what the other branches hold together."""
        network = self.network
        start, end = (network.places("branches", side) for side in ("from_bus", "to_bus"))
        held = [branch.key not in self.closed for branch in network.branches]
        node = connected_components(len(network.buses), start[held], end[held]).tolist()
        place = network.bus_index
        return {key: (node[place[key[0]]], node[place[key[1]]]) for key in self.closed}


def bridges(ends: dict[Any, tuple[int, int]]) -> list[Any]:
    """The edges without which the graph would fall apart."""
    import networkx

    parallel = Counter(map(frozenset, ends.values()))
    found = set(map(frozenset, networkx.bridges(networkx.Graph(list(ends.values())))))
    return [
        key
        for key, nodes in ends.items()
        if (at := frozenset(nodes)) in found and parallel[at] == 1
    ]


def switchable_branches(network: Network, given: Any) -> list[Branch]:
    """For `all`, or a list of branches, keys or labels. Open branches are among them."""
    branches = [*network.branches, *network.open_branches]
    if _is_all(given):
        return [branch for branch in branches if branch.switchable]
    return _named(() if given is None else given, branches, "switchable", "'all'")


def _is_all(given: Any) -> bool:
    return given is True or (isinstance(given, str) and given.strip().lower() == "all")


def _named(given: Any, elements: Sequence[Named], option: str, every: str) -> list[Named]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"{option} must be {every} or a list, not {given!r}")
    index: dict[Any, Named] = {}
    for element in elements:
        *buses, id = element.key
        index[(*buses[::-1], id)] = element
    for element in elements:
        index[element.key] = index[element.label] = element
    chosen = set()
    for item in given:
        name: Any = getattr(item, "key", item)
        name = (*name[:-1], str(name[-1])) if isinstance(name, tuple | list) and name else name
        found = index.get(name) if isinstance(name, tuple | str) else None
        if found is None or not isinstance(item, type(found) | tuple | list | str):
            example = f", such as {elements[0].key} or {elements[0].label!r}" if elements else ""
            raise InputError(
                f"{option}: the network has no {getattr(item, 'label', repr(item))}. Give its "
                f"elements, or their keys or labels{example}"
            )
        chosen.add(found.key)
    return [element for element in elements if element.key in chosen]


def _states(chosen: Sequence[Named], in_service: Sequence[Named]) -> dict[Any, int]:
    keys = {element.key for element in in_service}
    return {element.key: int(element.key in keys) for element in chosen}


def _within_islands(network: Network, given: Any) -> tuple[list[Branch], list[str]]:
    """Each island has its own angle reference, so no switch may join two that can stand alone."""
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
    if left and not _is_all(given):
        raise InputError(
            f"switchable: {left[0].label} is open between two islands, which cannot be joined; "
            "close it in the case, or use reconfigure for a feeder"
        )
    notice = "Open branches between two islands, which stay open: {:,}, such as {}."
    return kept, [notice.format(len(left), left[0].label)] if left else []
