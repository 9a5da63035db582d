"""The kinds of value that options take: what each accepts, and how it is typed in a shell."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral, Real
from typing import Any


@dataclass(frozen=True)
class Kind:
    """A value is put in its usual form by `tidy`. Unless it then `holds`, the error says what was
    `expected`. `parse` reads a flag's text, and raises `ValueError` with the cause.
    """

    expected: str = ""
    holds: Callable[[Any], bool] = lambda value: True
    tidy: Callable[[Any], Any] = lambda value: value
    parse: Callable[[str], Any] = str
    metavar: str | None = None
    choices: tuple[str, ...] | None = None


def one_of(*choices: str, or_function: bool = False) -> Kind:
    *others, last = (*choices, "a function") if or_function else choices
    return Kind(
        f"{', '.join(others)} or {last}",
        lambda value: (or_function and callable(value)) or value in choices,
        choices=choices,
    )


def one_of_any_case(*choices: str) -> Kind:
    spellings = {choice.casefold(): choice for choice in choices}

    def spelt(value: Any) -> Any:
        return spellings.get(str(value).casefold(), value)

    return replace(
        one_of(*choices), expected=f"one of {', '.join(choices)}", tidy=spelt, parse=spelt
    )


def number_or_text(text: str) -> int | float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text


def _is_amount(value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < math.inf


def _amount(text: str) -> float:
    with suppress(ValueError):
        if _is_amount(float(text)):
            return float(text)
    raise ValueError(f"{text!r} is not a finite number of 0 or more")


def _share(text: str) -> float:
    number = text.strip().removesuffix("%")
    return _amount(number) / (1 if number == text.strip() else 100)


def _listed(value: Any) -> Any:
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else value


def _is_falling(value: Any) -> bool:
    if not (isinstance(value, tuple) and value and all(_is_amount(nu) for nu in value)):
        return False
    return value[0] <= 1 and all(first > second for first, second in pairwise(value))


def _falling(text: str) -> tuple[float, ...]:
    values = tuple(map(_amount, text.split(",")))
    if not _is_falling(values):
        raise ValueError(f"{text!r} does not fall from at most 1 toward 0")
    return values


def _count(text: str) -> int:
    if not text.strip().isdecimal():
        raise ValueError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _name(text: str) -> str:
    if not text:
        raise ValueError("the name is empty")
    return text


def _setting(text: str) -> dict[str, int | float | str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise ValueError(f"{text!r} is not of the form NAME=VALUE")
    return {name: number_or_text(value)}


# Whatever uses such a value checks it, with a better message than could be given here.
UNCHECKED = Kind()
SWITCH = Kind(tidy=bool)
FUNCTION = Kind("a function", callable)
AMOUNT = Kind("a number, 0 or more", _is_amount, parse=_amount)
SHARE = Kind("a share of the cost, 0 or more", _is_amount, parse=_share, metavar="SHARE")
SECONDS = Kind(
    "a number of seconds",
    lambda value: isinstance(value, Real) and float(value) >= 0,
    parse=_amount,
    metavar="SECONDS",
)
COUNT = Kind(
    "a whole number, 0 or more",
    lambda value: isinstance(value, Integral) and int(value) >= 0,
    parse=_count,
    metavar="N",
)
POSITIVE_COUNT = replace(
    COUNT,
    expected="a whole number of 1 or more",
    holds=lambda value: isinstance(value, Integral) and int(value) >= 1,
)
TOLERANCE = Kind(
    "a number above 0", lambda value: _is_amount(value) and value > 0, parse=_amount, metavar="TOL"
)
FALLING = Kind(
    "a list of numbers that fall from at most 1 toward 0, or a function",
    lambda value: callable(value) or _is_falling(value),
    _listed,
    _falling,
    "NU,...",
)
FILE = Kind(metavar="FILE")
OUTPUT = Kind(parse=_name)
SETTINGS = Kind(parse=_setting, metavar="NAME=VALUE")
