"""Evaluate formulas over NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_imbd.nlp.compile.symbolic import OPERATIONS, Node

# The place of its result, an operation, and the places of its operands.
_Step = tuple[int, Callable[..., Any], tuple[int, ...]]


class Tape:
    """The operations that lead to some outputs, in order. Its first inputs are the variables."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        needed, waiting = {}, list(outputs)
        while waiting:
            node = waiting.pop()
            if node.number not in needed:
                needed[node.number] = node
                waiting.extend(node.args)
        self._nodes = [needed[number] for number in sorted(needed)]
        self._outputs = [node.number for node in outputs]

    def bound(self, variables: int, data: Sequence[Any], absorbing: bool = False) -> BoundTape:
        """With all done that the variables do not enter, and no product with 1 or sum with 0.

        If `absorbing`, zero times infinity is zero.
        """
        slots: list[Any] = [None] * variables  # None where a variable enters
        places: dict[int, int] = {}
        steps: list[_Step] = []
        for node in self._nodes:
            operation, known = node.operation, node.value
            if operation == "input":
                if node.value < variables:
                    places[node.number] = node.value
                    continue
                known = data[node.value - variables]
            elif node.args:
                function, args = _function(node, absorbing)
                operands = tuple(places[arg.number] for arg in args)
                values = [slots[place] for place in operands]
                if (same := _unchanged_operand(operation, values)) is not None:
                    places[node.number] = operands[same]
                    continue
                if any(value is None for value in values):
                    steps.append((len(slots), function, operands))
                else:
                    known = function(*values)
            places[node.number] = len(slots)
            slots.append(known)
        return BoundTape(slots, steps, [places[number] for number in self._outputs])


class BoundTape:
    """A function of the variables alone."""

    def __init__(self, slots: list[Any], steps: list[_Step], outputs: list[int]) -> None:
        used = {*outputs, *(place for _, _, operands in steps for place in operands)}
        self._slots = [value if place in used else None for place, value in enumerate(slots)]
        self._steps, self._outputs = steps, outputs

    def __call__(self, variables: list[Any]) -> list[Any]:
        """Each output as an array, or as a scalar where it depends on no array."""
        slots = self._slots.copy()
        slots[: len(variables)] = variables
        # The hot loop of every solve.
        for place, function, operands in self._steps:
            if len(operands) == 2:
                slots[place] = function(slots[operands[0]], slots[operands[1]])
            else:
                slots[place] = function(*map(slots.__getitem__, operands))
        return [slots[place] for place in self._outputs]


def multiply_absorbing(a: Any, b: Any) -> Any:
    return np.where(((a == 0) & np.isinf(b)) | ((b == 0) & np.isinf(a)), 0.0, np.multiply(a, b))


def _function(node: Node, absorbing: bool) -> tuple[Callable[..., Any], tuple[Node, ...]]:
    if node.operation == "pow" and node.args[1].equals(2):
        return np.square, node.args[:1]
    is_absorbing = absorbing and node.operation == "mul"
    return multiply_absorbing if is_absorbing else OPERATIONS[node.operation], node.args


def _unchanged_operand(operation: str, values: list[Any]) -> int | None:
    """Which operand is the result, because the other is neutral."""
    if operation in ("add", "mul", "div"):
        neutral = 0.0 if operation == "add" else 1.0
        for other in (1,) if operation == "div" else (1, 0):
            if isinstance(values[other], float) and values[other] == neutral:
                return 1 - other
    return None
