"""The lines of PSS/E's `.con`, `.sub` and `.mon` files, as words."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile

_STRAIGHT_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d\ufeff\x1a", "''\"\"  ")
# A quote inside a word, as in 'O'HARE', closes nothing.
_WORD = re.compile(r"""(['"])(.*?)\1(?=[\s,;/]|$)|([^\s,;]+)""")
_LONGEST_LINE = 1000
_COMMENT_MARKS = "/", "!", "#", "@!"
# No power, voltage or number of a bus is this large.
_LARGEST = 1e15

# The one spelling of each word that has several.
_PLAIN = {
    **dict.fromkeys(["OPEN", "TRIP", "DISCONNECT", "REMOVE"], "OPEN"),
    **dict.fromkeys(["BRANCH", "BRANCHES", "LINE", "LINES", "TRANSFORMER"], "BRANCH"),
    **dict.fromkeys(["UNIT", "MACHINE", "GENERATOR"], "UNIT"),
    **dict.fromkeys(["CIRCUIT", "CKT", "CIRCUITS", "CIRCUT"], "CKT"),
    **dict.fromkeys(["FROM", "AT"], "FROM"),
    **dict.fromkeys(["TIE", "TIES"], "TIE"),
    **dict.fromkeys(["SUBSYSTEM", "SYSTEM"], "SUBSYSTEM"),
    **dict.fromkeys(["INCREASE", "RAISE", "CHANGE", "ALTER", "MODIFY"], "INCREASE"),
    **dict.fromkeys(["DECREASE", "REDUCE"], "DECREASE"),
}
_BEFORE_A_NAME = "CKT", "SUBSYSTEM", "TWOTERMDC", "VSCDC", "DCLINE", "FACTS"

# Parts of patterns for `Statement.match`.
BUS, NAME = r"(?:\tBUS)?\t(\d{1,15})", r"\t([^\t]*)"
ENDS = rf"{BUS}\tTO{BUS}(?:\tTO{BUS})?(?:\tCKT{NAME})?"


class Statement(NamedTuple):
    """`words` are as they were written, without their quotes."""

    words: list[str]
    path: Path
    line: int

    @property
    def plain(self) -> list[str]:
        """In capitals and in one spelling, up to any comment."""
        found: list[str] = []
        words = [word.upper() for word in self.words]
        for k, word in enumerate(words):
            # A name is not respelled, since a circuit may be called AT.
            if (k and found[-1] in _BEFORE_A_NAME) or (k == 2 and words[3:4] in (["FROM"], ["AT"])):
                word = word.partition("/")[0] if found[-1] == "CKT" else word
                found.append(word)
            elif word == "COM":
                break
            else:
                word = word.partition("/")[0]
                found.append(_PLAIN.get(word, word))
            if word != words[k]:
                break
        return found

    @property
    def is_end(self) -> bool:
        return self.words[0][:3].upper() == "END" and self.plain == ["END"]

    def match(self, pattern: str) -> re.Match[str] | None:
        """Against the `plain` words, joined by tabs."""
        return re.fullmatch(pattern, "\t".join(self.plain), re.ASCII)

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.line)

    def unknown(self, why: str) -> InputError:
        return self.error(f"the statement {str(self)!r} is not known: {why}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An error that has no place gets this one."""
        try:
            yield
        except InputError as error:
            raise (error if error.line else self.error(error.cause)) from None

    def __str__(self) -> str:
        return " ".join(self.words)[:80]


def statements(file: TextFile) -> Iterator[Statement]:
    for number, line in enumerate(file.lines, 1):
        words, has_comment = _words(line[: _LONGEST_LINE + 1])
        if len(line.rstrip()) > _LONGEST_LINE and not has_comment:
            cause = f"a statement may have at most {_LONGEST_LINE:,} characters"
            raise InputError(cause, file.path, number)
        if words:
            yield Statement(words, file.path, number)


def block(opening: Statement, rest: Iterator[Statement]) -> list[Statement]:
    """The statements up to the next END."""
    found: list[Statement] = []
    for statement in rest:
        if statement.is_end:
            return found
        if statement.plain[:1] == ["CONTINGENCY"]:
            raise statement.error(f"the block on line {opening.line} has no END")
        found.append(statement)
    raise opening.error("the file is cut short: this block has no END")


def number(word: str) -> float:
    with suppress(ValueError):
        if word.isascii() and isfinite(value := float(word)) and abs(value) < _LARGEST:
            return value
    raise InputError(f"a number is needed in place of {word[:40]!r}")


def _words(line: str) -> tuple[list[str], bool]:
    words: list[str] = []
    for match in _WORD.finditer(line.translate(_STRAIGHT_QUOTES)):
        bare = match[3] or ""
        if bare.startswith("/") or (
            not words and (bare.startswith(_COMMENT_MARKS) or bare.upper() == "COM")
        ):
            return words, True
        words.append(bare or " ".join(match[2].split()))
    return words, False
