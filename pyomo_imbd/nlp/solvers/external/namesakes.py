"""Components on a new model that have the names, blocks and indices of another model's."""

from __future__ import annotations

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Param, Set, Var


class Namesakes:
    """Each is made when it is first asked for. A name that is taken on `root` gets a suffix."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._containers: dict[int, Any] = {}

    def place(self, original: Any, ctype: type) -> tuple[Any, Any]:
        """The container for the namesake of a component's member, and its index there."""
        owner = original.parent_component()
        if id(owner) not in self._containers:
            self._containers[id(owner)] = self.add(owner, _empty_like(owner, ctype))
        return self._containers[id(owner)], original.index()

    def add(self, original: Any, component: Any) -> Any:
        """Put a new component where `original` stands in its own model."""
        block = self._block(original.parent_block())
        block.add_component(unique_component_name(block, original.local_name), component)
        return component

    def _block(self, original: Any) -> Any:
        if original.parent_block() is None:
            return self._root
        blocks, index = self.place(original, Block)
        return blocks[index]


def _empty_like(owner: Any, ctype: type) -> Any:
    options = {"mutable": True} if ctype is Param else {}
    if not owner.is_indexed():
        return ctype(**options)
    options |= {"dense": False} if ctype in (Block, Var) else {}
    return ctype(Set(initialize=list(owner), dimen=None), **options)


def has_name(item: Any, ctype: type) -> bool:
    """Whether it is a component of this type on a model, and not one of the compiler's own."""
    return getattr(item, "ctype", None) is ctype and item.parent_block() is not None
