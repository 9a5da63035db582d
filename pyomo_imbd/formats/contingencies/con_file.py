"""A `.con` file: blocks from `CONTINGENCY label` to `END`, with an outage on each line."""

from __future__ import annotations

import re
from collections.abc import Iterator

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies.index import ElementIndex, Entry
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.network.elements import Branch, Element

_STRAIGHT_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d\ufeff", "''\"\" ")
# A quote inside a word, as in 'O'HARE', closes nothing.
_WORD = re.compile(r"""(['"])(.*?)\1(?=[\s,;/]|$)|([^\s,;]+)""")
_LONGEST_LINE = 1000
_COMMENT_MARKS = "/", "!", "#", "@!"

# The one spelling of each word that has several.
_PLAIN = {
    **dict.fromkeys(["OPEN", "TRIP", "DISCONNECT", "REMOVE"], "OPEN"),
    **dict.fromkeys(["BRANCH", "LINE", "TRANSFORMER"], "BRANCH"),
    **dict.fromkeys(["UNIT", "MACHINE", "GENERATOR"], "UNIT"),
    **dict.fromkeys(["CIRCUIT", "CKT", "CIRCUITS", "CIRCUT"], "CKT"),
    **dict.fromkeys(["FROM", "AT"], "FROM"),
}
_NOUNS = {"UNIT": "generator", "LOAD": "load", "SHUNT": "fixed shunt", "SWSHUNT": "switched shunt"}
# A statement is matched with its words joined by tabs.
_BUS, _ID = r"(?:\tBUS)?\t(\d{1,15})", r"\t([^\t]*)"
_BRANCH = re.compile(
    rf"OPEN\t(BRANCH|THREEWINDING)\tFROM{_BUS}\tTO{_BUS}(?:\tTO{_BUS})?(?:\tCKT{_ID})?", re.ASCII
)
_AT_BUS = re.compile(rf"OPEN\t({'|'.join(_NOUNS)})(?:{_ID})?\tFROM{_BUS}", re.ASCII)
_WHOLE_BUS = re.compile(r"OPEN\tBUS\t(\d{1,15})", re.ASCII)

_KNOWN = (
    "the statements are OPEN BRANCH FROM BUS i TO BUS j CIRCUIT c, DISCONNECT BUS i, and REMOVE "
    "UNIT, LOAD, SHUNT or SWSHUNT id FROM BUS i"
)
_NOT_SUPPORTED = {
    **dict.fromkeys(
        ["SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL", "SKIP"],
        "outages by subsystem need a .sub file, which is not read; list them, or ask for 'all'",
    ),
    **dict.fromkeys(
        ["SET", "INCREASE", "RAISE", "DECREASE", "REDUCE", "CHANGE", "MOVE", "ADD", "CLOSE"],
        "a contingency can only take elements out",
    ),
    **dict.fromkeys(["BUSNAMES", "BRANCHNAMES"], "buses must be given by number"),
}


def entries(file: TextFile, index: ElementIndex) -> Iterator[Entry]:
    entry: Entry | None = None
    elements: list[Element] = []
    for number, line in enumerate(file.lines, 1):
        try:
            if not (words := _words(line)):
                continue
            keyword = words[0].upper()
            if keyword == "CONTINGENCY":
                if entry:
                    raise InputError(f"contingency {entry.label}, on line {entry.line}, has no END")
                if not (label := " ".join(words[1:]).strip()):
                    raise InputError("the contingency has no label")
                entry, elements = Entry(label, (), number), []
            elif keyword == "END" and not words[1:]:
                if entry:
                    yield entry._replace(elements=tuple(elements))
                entry = None
            elif keyword != "BUSNUMBERS":
                named = _named(words, index)
                if entry is None:
                    raise InputError("this outage is in no block from CONTINGENCY to END")
                elements += named
                entry = entry if named else entry._replace(already_out=True)
        except InputError as error:
            raise InputError(error.cause, file.path, number) from None
    if entry:
        cause = f"the file is cut short: contingency {entry.label} has no END"
        raise InputError(cause, file.path, entry.line)


def _words(line: str) -> list[str]:
    words: list[str] = []
    for match in _WORD.finditer(line[: _LONGEST_LINE + 1].translate(_STRAIGHT_QUOTES)):
        bare = match[3] or ""
        if bare.startswith("/") or (
            not words and (bare.startswith(_COMMENT_MARKS) or bare.upper() == "COM")
        ):
            return words
        words.append(bare or " ".join(match[2].split()))
    if len(line.rstrip()) > _LONGEST_LINE:
        raise InputError(f"a statement may have at most {_LONGEST_LINE:,} characters")
    return words


def _named(words: list[str], index: ElementIndex) -> list[Element]:
    """The elements in service that a statement takes out."""
    plain = [word.upper() for word in words]
    plain = plain[: plain.index("COM")] if "COM" in plain else plain
    # An id is not respelled, since a circuit may be called AT.
    statement = "\t".join(
        word if _is_id(plain, k) else _PLAIN.get(word, word) for k, word in enumerate(plain)
    ).partition("/")[0]
    if match := _BRANCH.fullmatch(statement):
        buses = tuple(int(bus) for bus in match.groups()[1:4] if bus and int(bus))
        if len(buses) == 2 and match[1] == "BRANCH":
            return index.find("branch", buses, match[5] or "1")
        if len(buses) == 3:
            legs = index.find("three-winding transformer", buses, match[5] or "1")
            # THREEWINDING opens only the winding at its first bus.
            first = [leg for leg in legs if isinstance(leg, Branch) and leg.from_bus == buses[0]]
            return legs if match[1] == "BRANCH" else [*first]
    if match := _AT_BUS.fullmatch(statement):
        return index.find(_NOUNS[match[1]], (int(match[3]),), match[2] or None)
    if match := _WHOLE_BUS.fullmatch(statement):
        return index.find("bus", (int(match[1]),), None)
    why = _NOT_SUPPORTED.get(words[0].upper(), _KNOWN)
    raise InputError(f"the statement {' '.join(words)[:80]!r} is not known: {why}")


def _is_id(words: list[str], k: int) -> bool:
    after_circuit = k > 0 and _PLAIN.get(words[k - 1]) == "CKT"
    return after_circuit or (k == 2 and words[3:4] in (["FROM"], ["AT"]))
