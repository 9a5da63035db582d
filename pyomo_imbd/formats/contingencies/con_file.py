"""A `.con` file: blocks from `CONTINGENCY label` to `END`, and outages by subsystem."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, combinations

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies.actions import Actions, shares_in
from pyomo_imbd.formats.contingencies.index import Entry
from pyomo_imbd.formats.contingencies.statements import Statement, block, statements
from pyomo_imbd.formats.contingencies.sub_file import Subsystems
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.network.outages import Contingency
from pyomo_imbd.network.outages.contingency import Dispatch

_BY_SUBSYSTEM = "outages by subsystem are SINGLE or DOUBLE, of BRANCH, TIE, UNIT or BUS"


def entries(file: TextFile, subsystems: Subsystems) -> Iterator[Entry]:
    """A SKIP block applies to the whole file, and a DEFAULT DISPATCH to what follows it."""
    found: list[Iterable[Entry]] = []
    rest, spared = statements(file), set[str]()
    default: tuple[Dispatch, ...] = ()
    for statement in rest:
        match statement.plain:
            case ["CONTINGENCY", *_]:
                found.append([_contingency(statement, rest, subsystems, default)])
            case ["SINGLE" | "DOUBLE", *_]:
                found.append(_by_subsystem(statement, subsystems, spared, default))
            case ["SKIP"]:
                for each in block(statement, rest):
                    with subsystems.applying(each):
                        spared.update(b.label for b in subsystems.index.listed_branch(each.plain))
            case ["DEFAULT", "DISPATCH", *more]:
                lines = block(statement, rest)
                with subsystems.applying(statement):
                    if more:
                        raise statement.unknown("one DEFAULT DISPATCH serves both directions")
                    default = (Dispatch(tuple(shares_in(lines, subsystems).items())),)
            case ["END"] | ["BUSNUMBERS"]:
                pass
            case _:
                found.append([_faulty(statement, _stray(statement, subsystems))])
    return chain.from_iterable(found)


def _contingency(
    opening: Statement,
    rest: Iterator[Statement],
    subsystems: Subsystems,
    default: tuple[Dispatch, ...],
) -> Entry:
    if not (label := " ".join(opening.words[1:]).strip()):
        raise opening.error("the contingency has no label")
    actions, faults = Actions(subsystems), list[InputError]()
    for statement in rest:
        plain = statement.plain
        if plain == ["END"]:
            changes = actions.changes(default)
            return Entry(label, changes, opening.line, actions.is_moot, next(iter(faults), None))
        if plain[:1] == ["CONTINGENCY"]:
            raise statement.error(f"contingency {label}, on line {opening.line}, has no END")
        has_dispatch = plain[-1:] == ["DISPATCH"]
        lines = block(statement, rest) if has_dispatch else []
        try:
            with statement.blamed():
                if words := statement.words[: len(plain) - has_dispatch]:
                    actions.apply(statement._replace(words=words))
                if has_dispatch:
                    actions.dispatch(shares_in(lines, subsystems))
        except InputError as error:
            faults.append(error)
    raise opening.error(f"the file is cut short: contingency {label} has no END")


def _stray(statement: Statement, subsystems: Subsystems) -> InputError:
    try:
        with statement.blamed():
            Actions(subsystems).apply(statement)
    except InputError as error:
        return error
    return statement.error("this outage is in no block from CONTINGENCY to END")


def _faulty(statement: Statement, error: InputError) -> Entry:
    return Entry(str(statement), (), statement.line, fault=error)


def _by_subsystem(
    statement: Statement, subsystems: Subsystems, spared: set[str], default: tuple[Dispatch, ...]
) -> Iterator[Entry]:
    """They are made as they are asked for, since the pairs may be too many."""
    try:
        with statement.blamed():
            singles = _singles(statement, subsystems)
    except InputError as error:
        yield _faulty(statement, error)
        return
    singles = [each for each in singles if spared.isdisjoint(e.label for e in each.elements)]
    size = 1 + (statement.plain[0] == "DOUBLE")
    if len(singles) < size:
        yield Entry(str(statement), (), statement.line)
    for group in combinations(singles, size):
        elements = (*(element for each in group for element in each.elements), *default)
        yield Entry(" and ".join(each.label for each in group), elements, statement.line)


def _singles(statement: Statement, subsystems: Subsystems) -> list[Contingency]:
    plain, network = statement.plain, subsystems.network
    if plain[2:3] not in (["IN"], ["FROM"]):
        raise statement.unknown(_BY_SUBSYSTEM)
    buses, branches = subsystems.take(words := plain[3:]), subsystems.branches
    match [plain[1], *words]:
        case ["BRANCH"] | ["BRANCH", "3WLOWVOLTAGE"]:
            return [c for c in branches if subsystems.has_branch(buses, c.elements, bool(words))]
        case ["TIE"] | ["TIE", "3WLOWVOLTAGE"]:
            return [c for c in branches if subsystems.has_tie(buses, c.elements)]
        case ["UNIT"]:
            units = (unit for unit in network.generators if unit.bus in buses and not unit.is_load)
            return [Contingency(unit.label, (unit,)) for unit in units]
        case ["BUS"]:
            return [Contingency(bus.label, (bus,)) for bus in network.buses if bus.number in buses]
    raise statement.unknown(_BY_SUBSYSTEM)
