"""A network with other branches closed and other units running, and those that a user names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.elements import Branch, Generator
from pyomo_imbd.network.grid import Network

Switchable = TypeVar("Switchable", bound=Branch | Generator)


def every_branch(network: Network) -> list[Branch]:
    """Those in service, and then the open ones."""
    return _joined(network.branches, network.open_branches)


def every_generator(network: Network) -> list[Generator]:
    """Those in service, and then the idle ones."""
    return _joined(network.generators, network.idle_generators)


def _joined(on: Sequence[Switchable], off: Sequence[Switchable]) -> list[Switchable]:
    """An element that was added in the place of one that is off replaces it."""
    keys = {element.key for element in on}
    return [*on, *(element for element in off if element.key not in keys)]


def with_states(
    network: Network, closed: Mapping[Any, Any], committed: Mapping[Any, Any] | None = None
) -> Network:
    """With each branch and unit in service or not, as given by its key. Others stay as they are."""
    branches, open_branches = _parted(network.branches, every_branch(network), closed)
    units, idle = _parted(network.generators, every_generator(network), committed or {})
    return network.replace(
        branches=branches, open_branches=open_branches, generators=units, idle_generators=idle
    )


def _parted(
    now_on: Sequence[Switchable], every: list[Switchable], states: Mapping[Any, Any]
) -> tuple[list[Switchable], list[Switchable]]:
    on, off = list[Switchable](), list[Switchable]()
    for place, element in enumerate(every):
        (on if states.get(element.key, place < len(now_on)) else off).append(element)
    return on, off


def is_all(given: Any) -> bool:
    return given is True or (isinstance(given, str) and given.strip().lower() == "all")


def switchable_branches(network: Network, given: Any) -> list[Branch]:
    """For `all`, or a list of branches, keys or labels. Open branches are among them."""
    if is_all(given):
        return [branch for branch in every_branch(network) if branch.switchable]
    return _named(() if given is None else given, every_branch(network), "switchable", "'all'")


def committable_generators(network: Network, given: Any) -> list[Generator]:
    """For True, or a list of generators, keys or labels. Idle units are among them."""
    if is_all(given):
        return every_generator(network)
    return _named(given or (), every_generator(network), "commit", "True")


def _named(given: Any, elements: list[Switchable], option: str, every: str) -> list[Switchable]:
    """A branch's key may have its buses either way round."""
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"{option} must be {every} or a list, not {given!r}")
    index: dict[Any, Switchable] = {(*each.key[-2::-1], each.id): each for each in elements}
    for element in elements:
        index[element.key] = index[element.label] = element
    chosen = set()
    for item in given:
        name: Any = item.key if isinstance(item, Branch | Generator) else item
        if isinstance(name, tuple | list) and name:
            name = *name[:-1], str(name[-1])
        if not isinstance(name, tuple | str) or name not in index:
            example = f", such as {elements[0].key} or {elements[0].label!r}" if elements else ""
            raise InputError(
                f"{option}: {getattr(item, 'label', repr(item))} is not one that the network has. "
                f"Give its elements, or their keys or labels{example}"
            )
        chosen.add(index[name].key)
    return [element for element in elements if element.key in chosen]
