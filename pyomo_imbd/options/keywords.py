"""How an option is declared, and how declarations become a function's keywords."""

from __future__ import annotations

import inspect
import os
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from functools import cache
from typing import Any, TypeVar

from pyomo_imbd.errors import InputError
from pyomo_imbd.options.kinds import FILE, Kind

F = TypeVar("F", bound=Callable[..., Any])
G = TypeVar("G", bound="Group")


@dataclass(frozen=True)
class Option:
    """`flag` is True for the name with dashes, False for none, or another spelling. `section` is
    its heading in `--help`, where that is not its group's. `python` adds what only Python can do.
    """

    default: Any
    kind: Kind
    help: str
    python: str = ""
    flag: bool | str = True
    metavar: str | None = None
    section: str | None = None
    name: str = ""
    annotation: Any = Any

    @property
    def description(self) -> str:
        return f"{self.help[0].upper()}{self.help[1:]}. {self.python}".strip()

    def checked(self, given: Any) -> Any:
        """None is accepted wherever it is the default."""
        if given is None and self.default is None:
            return None
        value = self.kind.tidy(given)
        if not self.kind.holds(value):
            raise InputError(f"{self.name} must be {self.kind.expected}, not {given!r}")
        return value


def option(default: Any, kind: Kind, help: str, **details: Any) -> Any:
    """A field of a `Group`. The `details` are those of `Option`."""
    return field(default=default, metadata={"option": Option(default, kind, help, **details)})


@dataclass(frozen=True)
class Group:
    """Options that are used together. Making one checks its values."""

    SECTION = ""

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            object.__setattr__(self, name, declared.checked(getattr(self, name)))

    @classmethod
    @cache
    def declared(cls) -> Mapping[str, Option]:
        found = {}
        for each in fields(cls):
            declared = each.metadata["option"]
            section = cls.SECTION if declared.section is None else declared.section
            found[each.name] = replace(
                declared, name=each.name, annotation=each.type, section=section
            )
        return found

    @classmethod
    def among(cls: type[G], keywords: Mapping[str, Any]) -> G:
        """From those of the keywords that are this group's."""
        return cls(**{name: keywords[name] for name in cls.declared() if name in keywords})

    def changed(self) -> list[str]:
        """The options that are not at their defaults."""
        return [
            name
            for name, declared in self.declared().items()
            if (value := getattr(self, name)) is not declared.default
            and (declared.default is None or value != declared.default)
        ]

    def files(self) -> list[str | os.PathLike[str]]:
        """The input files that these options name."""
        given = (getattr(self, name) for name, each in self.declared().items() if each.kind is FILE)
        return [value for value in given if isinstance(value, str | os.PathLike)]


class Keywords:
    """The options that one function, and its command, take: some groups, `without` a few."""

    def __init__(self, *groups: type[Group], without: Collection[str] = ()) -> None:
        self.options = {
            name: declared
            for group in groups
            for name, declared in group.declared().items()
            if name not in without
        }
        self.refused: dict[str, str] = {}

    def with_defaults(self, defaults: Mapping[str, Any]) -> Keywords:
        """The same options, for a function that fills these in."""
        other = Keywords()
        other.options = self.options | {
            name: replace(self.options[name], default=value) for name, value in defaults.items()
        }
        return other

    def refusing(self, names: Collection[str], advice: str) -> Keywords:
        """Without options that a user may well try, and who is then told what to do instead."""
        other = Keywords()
        other.options = {name: each for name, each in self.options.items() if name not in names}
        other.refused = self.refused | dict.fromkeys(names, advice)
        return other

    def refuse_others(self, function: str, given: Collection[str]) -> None:
        for name in given:
            if name in self.refused:
                raise InputError(f"{function} does not take {name}: {self.refused[name]}")
            if name not in self.options:
                close = get_close_matches(name, self.options, n=1)
                hint = f"; did you mean {close[0]!r}?" if close else ""
                raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{hint}")

    def shown_on(self, function: F) -> F:
        """A decorator: `help` and `inspect.signature` give the options in place of `**keywords`."""
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        added = [each for name, each in self.options.items() if name not in signature.parameters]
        by_name = inspect.Parameter.KEYWORD_ONLY
        parameters = [
            inspect.Parameter(each.name, by_name, default=each.default, annotation=each.annotation)
            for each in added
        ]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *parameters])
        entries = [
            textwrap.fill(
                f"{each.name}: {each.description}",
                width=92,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
            )
            for each in added
        ]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keywords:", *entries])
        return function
