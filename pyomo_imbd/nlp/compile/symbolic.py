"""Differentiate one formula symbolically, and evaluate it over NumPy arrays from a tape."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "if": np.where,
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
    "==": lambda a, b: np.equal(a, b) * 1.0,
    "max": np.maximum,
    "min": np.minimum,
    **{
        name: getattr(np, name)
        for name in ("abs", "sign", "ceil", "floor", "exp", "log", "log10", "sqrt")
    },
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
# The derivative of `f = name(a)` with respect to `a`.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "abs": lambda a, f: a.apply("sign"),
    "exp": lambda a, f: f,
    "log": lambda a, f: a**-1,
    "log10": lambda a, f: a**-1 / math.log(10),
    "sqrt": lambda a, f: f**-1 * 0.5,
    "sin": lambda a, f: a.apply("cos"),
    "cos": lambda a, f: -a.apply("sin"),
    "tan": lambda a, f: f * f + 1,
    "sinh": lambda a, f: a.apply("cosh"),
    "cosh": lambda a, f: a.apply("sinh"),
    "tanh": lambda a, f: -(f * f) + 1,
    "asin": lambda a, f: (-(a * a) + 1) ** -0.5,
    "acos": lambda a, f: -((-(a * a) + 1) ** -0.5),
    "atan": lambda a, f: (a * a + 1) ** -1,
    "asinh": lambda a, f: (a * a + 1) ** -0.5,
    "acosh": lambda a, f: (a * a + -1) ** -0.5,
    "atanh": lambda a, f: (-(a * a) + 1) ** -1,
}
# On NumPy's scalars these take a tenth of the time of its functions.
_OPERATORS = {"add": operator.add, "mul": operator.mul, "div": operator.truediv}
# The place of its result, an operation, and the places of its operands.
_Instruction = tuple[int, Callable[..., Any], tuple[int, ...]]


class Graph:
    """Holds each distinct node once, so that common subexpressions are evaluated once."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def node(self, operation: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
        key = operation, tuple(arg.number for arg in args), value
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), operation, args, value)
        return self._nodes[key]

    def constant(self, value: float) -> Node:
        return self.node("constant", value=float(value))

    def input(self, position: int) -> Node:
        return self.node("input", value=position)

    def is_nonsmooth(self, variables: int) -> bool:
        """Whether a node switches between branches with the first `variables` inputs."""
        moving: set[Node] = set()
        for node in self._nodes.values():
            is_variable = node.operation == "input" and node.value < variables
            if is_variable or moving.intersection(node.args):
                moving.add(node)
        return any(node.operation in ("abs", "max", "min", "<", "<=", "==") for node in moving)


class Node:
    """A constant, an input, or an operation on earlier nodes."""

    def __init__(
        self, graph: Graph, number: int, operation: str, args: tuple[Node, ...], value: Any
    ) -> None:
        self.graph, self.number, self.operation = graph, number, operation
        self.args, self.value = args, value
        self._derivatives: dict[int, Node] = {}

    def equals(self, value: float) -> bool:
        return self.operation == "constant" and self.value == value

    def apply(self, operation: str, *others: Node | float) -> Node:
        """`operation(self, *others)`, simplified."""
        graph = self.graph
        args = (self, *(a if isinstance(a, Node) else graph.constant(a) for a in others))
        if all(arg.operation == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return graph.constant(OPERATIONS[operation](*(arg.value for arg in args)))
        if operation in ("add", "mul"):
            args = tuple(sorted(args, key=lambda arg: arg.number))
            for one, other in (args, args[::-1]):
                if one.equals(0):
                    return other if operation == "add" else one
                if one.equals(1) and operation == "mul":
                    return other
        elif operation == "pow" and args[1].equals(0):
            return graph.constant(1)
        elif operation in ("pow", "div") and args[1].equals(1):
            return self
        if operation == "div" and self.equals(0):
            return self
        if operation == "if" and args[1] is args[2]:
            return args[1]
        return graph.node(operation, args)

    def __add__(self, other: Node | float) -> Node:
        return self.apply("add", other)

    def __mul__(self, other: Node | float) -> Node:
        return self.apply("mul", other)

    def __truediv__(self, other: Node | float) -> Node:
        return self.apply("div", other)

    def __pow__(self, other: Node | float) -> Node:
        return self.apply("pow", other)

    def __neg__(self) -> Node:
        return self * -1

    def derivative(self, position: int) -> Node:
        """With respect to the input at `position`."""
        if position not in self._derivatives:
            self._derivatives[position] = self._differentiate(position)
        return self._derivatives[position]

    def _differentiate(self, position: int) -> Node:
        slopes = [arg.derivative(position) for arg in self.args]
        if all(slope.equals(0) for slope in slopes):
            return self.graph.constant(self.operation == "input" and self.value == position)
        match self.operation, self.args, slopes:
            case "add", _, (da, db):
                return da + db
            case "mul", (a, b), (da, db):
                return da * b + a * db
            case "div", (_, b), (da, db):
                return (da + -(self * db)) / b
            case "pow", (a, b), (da, db):
                return b * a ** (b + -1) * da + self * a.apply("log") * db
            case "if", (condition, _, _), (_, da, db):
                return condition.apply("if", da, db)
            case "max", (a, b), (da, db):
                return a.apply("<", b).apply("if", db, da)
            case "min", (a, b), (da, db):
                return a.apply("<", b).apply("if", da, db)
            case name, (a,), (da,) if name in _SLOPES:
                return _SLOPES[name](a, self) * da
        return self.graph.constant(0)  # a comparison, sign, floor or ceiling is flat in pieces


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

    def bound(
        self, variables: int, data: Sequence[Any], absorbing: bool = False, is_scalar: bool = False
    ) -> BoundTape:
        """The tape with `data` folded in as constants, and without products by 1 or sums with 0.

        If `absorbing`, zero times infinity is zero. If it `is_scalar`, so will its variables be.
        """
        slots: list[Any] = [None] * variables  # None where a variable enters
        places: dict[int, int] = {}
        steps: list[_Instruction] = []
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
                    quick = function if absorbing else _OPERATORS.get(operation, function)
                    steps.append((len(slots), quick, operands))
                else:
                    known = function(*values)
            places[node.number] = len(slots)
            slots.append(known)
        # Beside an array, NumPy would turn a number into one at every call.
        operand = np.float64 if is_scalar else np.asarray
        slots = [None if value is None else operand(value) for value in slots]
        return BoundTape(slots, steps, [places[number] for number in self._outputs])


class BoundTape:
    """A function of the variables alone."""

    def __init__(self, slots: list[Any], steps: list[_Instruction], outputs: list[int]) -> None:
        used = {*outputs, *(place for _, _, operands in steps for place in operands)}
        self._slots = [value if place in used else None for place, value in enumerate(slots)]
        self._steps, self._outputs = _with_slots_reused(steps, outputs)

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


def _with_slots_reused(
    steps: list[_Instruction], outputs: list[int]
) -> tuple[list[_Instruction], list[int]]:
    """A result replaces one that is no longer needed, which keeps the arrays in the CPU's cache."""
    last_use = {place: k for k, (_, _, operands) in enumerate(steps) for place in operands}
    last_use |= dict.fromkeys(outputs, len(steps))
    slot_of: dict[int, int] = {}
    vacant: list[int] = []
    reusing = []
    for k, (place, function, operands) in enumerate(steps):
        sources = tuple(slot_of.get(operand, operand) for operand in operands)
        vacant += (
            slot_of.pop(each) for each in operands if last_use[each] == k and each in slot_of
        )
        slot_of[place] = vacant.pop() if vacant else place
        reusing.append((slot_of[place], function, sources))
    return reusing, [slot_of.get(place, place) for place in outputs]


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
