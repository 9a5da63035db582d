"""MATLAB's operations on two-dimensional arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.errors import InputError

Array = NDArray[Any]
# An array, a string, or the items of a cell array.
Value = Array | str | list[Any]
# None is the bare colon, which selects everything.
Subscripts = Sequence[Array | None]

CONSTANTS = {
    **dict.fromkeys(("Inf", "inf"), math.inf),
    **dict.fromkeys(("NaN", "nan"), math.nan),
    "pi": math.pi,
    "true": True,
    "false": False,
}
_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
    "min": np.fmin,
    "max": np.fmax,
}
_FUNCTIONS: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "isempty": lambda a: a.size == 0,
    "numel": lambda a: float(a.size),
    "length": lambda a: float(max(a.shape) if a.size else 0),
    "size": lambda a: np.array(a.shape, float),
    "sum": lambda a: a.sum(axis=int(len(a) == 1)),
    "find": lambda a: _oriented(np.flatnonzero(a.T) + 1.0, row=len(a) == 1),
}
FUNCTIONS = {*_FUNCTIONS, "min", "max", "zeros", "ones", "repmat"}


def numeric(value: Value | None) -> Array:
    if not isinstance(value, np.ndarray):
        raise InputError("a number belongs here")
    return value


def scalar(value: Value | None) -> float:
    if numeric(value).size != 1:
        raise InputError("a single number belongs here")
    return float(numeric(value).item())


class Arithmetic:
    """Operations that together make at most `allowance` numbers, so that no file can run away."""

    def __init__(self, allowance: int) -> None:
        self._allowance = allowance

    def spend(self, *shape: float) -> None:
        size = math.prod(max(extent, 1) for extent in shape)
        if not size <= self._allowance:
            raise InputError("the statements compute far more numbers than a case needs")
        self._allowance -= int(size)

    def copy(self, array: Array) -> Array:
        self.spend(array.size)
        return array.astype(float)

    def binary(self, operator: str, left: Value | None, right: Value | None) -> Array:
        a, b = numeric(left), numeric(right)
        elementwise = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
        if not elementwise.get(operator, True):
            if operator != "*" or a.shape[1] != len(b):
                raise InputError(f"'{operator}' of these matrices is not supported")
            self.spend(*a.shape, b.shape[1])
            return self.copy(a) @ self.copy(b)
        if any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
            raise InputError(f"the two sides of '{operator}' differ in size")
        self.spend(*map(max, a.shape, b.shape))
        return _OPERATORS[operator.lstrip(".")](np.asarray(a, float), np.asarray(b, float))

    def range(self, first: float, step: float, last: float) -> Array:
        steps = (last - first) / step + 1e-10 if step else -1.0
        self.spend(abs(steps))
        return first + step * np.arange(max(math.floor(steps) + 1, 0), dtype=float)[None, :]

    def call(self, name: str, arguments: Subscripts) -> Array:
        if name in _FUNCTIONS and len(arguments) == 1:
            return np.atleast_2d(_FUNCTIONS[name](self.copy(numeric(arguments[0]))))
        if name in ("min", "max") and len(arguments) == 2:
            return self.binary(name, *arguments)
        if name == "size" and len(arguments) == 2 and scalar(arguments[1]) in (1, 2):
            return np.array([[numeric(arguments[0]).shape[int(scalar(arguments[1])) - 1]]], float)
        if name in ("zeros", "ones") and len(arguments) in (1, 2):
            rows, columns = (max(scalar(arguments[k]), 0) for k in (0, -1))
            self.spend(rows, columns)
            return np.full((int(rows), int(columns)), float(name == "ones"))
        if name == "repmat" and len(arguments) in (2, 3):
            block, times = (
                numeric(arguments[0]),
                np.hstack([numeric(a).ravel() for a in arguments[1:]]),
            )
            if len(times) in (1, 2):
                rows, columns = (max(times[k], 0) for k in (0, -1))
                self.spend(rows, columns, block.size)
                return np.tile(self.copy(block), (int(rows), int(columns)))
        raise InputError(f"this use of {name} is not supported")

    def join(self, parts: Sequence[Array], axis: int) -> Array:
        parts = [part for part in parts if part.size]
        if len({part.shape[1 - axis] for part in parts}) > 1:
            raise InputError("the parts of this matrix differ in size")
        self.spend(sum(part.size for part in parts))
        return np.concatenate(parts, axis) if parts else np.zeros((0, 0))

    def select(self, array: Array, subscripts: Subscripts) -> Array:
        places = self._places(array, subscripts)
        if _extent(array, places) != array.shape:
            raise InputError("an index is beyond the end of the matrix")
        chosen = array[places]
        if len(subscripts) == 2:
            return chosen
        index = subscripts[0]
        if index is not None and min(index.shape) > 1 and index.dtype != bool:
            return chosen.reshape(index.shape, order="F")
        is_vector = array.size > 1 and 1 in array.shape
        return _oriented(chosen, row=index is not None and len(array if is_vector else index) == 1)

    def assign(self, array: Array, subscripts: Subscripts, value: Array) -> Array:
        """Change `array` in place, or a copy where it has to grow."""
        places = self._places(array, subscripts)
        extent = _extent(array, places)
        if extent != array.shape or array.dtype != float:
            self.spend(*extent)
            grown = np.zeros(extent)
            grown[: len(array), : array.shape[1]] = array
            array = grown
        shape = np.broadcast_shapes(*(place.shape for place in places))
        if value.size != 1:
            if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
                raise InputError("the two sides of '=' differ in size")
            value = value.reshape(shape)
        array[places] = value.item() if value.size == 1 else value
        return array

    def delete_rows(self, array: Array, subscripts: Subscripts) -> Array:
        if len(subscripts) != 2 or subscripts[1] is not None:
            raise InputError("only whole rows can be deleted")
        self.select(array, subscripts)
        return np.delete(self.copy(array), self._indices(subscripts[0], len(array)), axis=0)

    def _places(self, array: Array, subscripts: Subscripts) -> tuple[Array, ...]:
        if len(subscripts) == 2:
            rows, columns = map(self._indices, subscripts, array.shape)
            self.spend(len(rows), len(columns))
            return np.ix_(rows, columns)
        if len(subscripts) != 1:
            raise InputError("a matrix takes one or two indices")
        flat = self._indices(subscripts[0], array.size)
        if (flat >= array.size).any():
            raise InputError("an index is beyond the end of the matrix")
        return np.divmod(flat, max(len(array), 1))[::-1]

    def _indices(self, subscript: Array | None, extent: int) -> Array:
        self.spend(extent if subscript is None else subscript.size)
        if subscript is None:
            return np.arange(extent)
        flat = subscript.ravel(order="F")
        if flat.dtype == bool:
            return np.flatnonzero(flat)
        if not ((flat >= 1) & (flat < 2**31) & (flat == np.floor(flat))).all():
            raise InputError("an index must be a whole number from 1 up")
        return flat.astype(np.intp) - 1


def _extent(array: Array, places: tuple[Array, ...]) -> tuple[int, ...]:
    """The shape that holds both `array` and `places`."""
    return tuple(
        max(size, int(place.max(initial=-1)) + 1)
        for size, place in zip(array.shape, places, strict=True)
    )


def _oriented(vector: Array, *, row: bool) -> Array:
    return vector[None, :] if row else vector[:, None]
