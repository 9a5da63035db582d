"""PSS/E RAW files of revisions 29 to 36, as PSS/E means them or by the GO Competition's rules."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import collector, packed, unpriced
from pyomo_imbd.formats.files import TextFile, read_text, sibling
from pyomo_imbd.formats.psse import extras, go_solution, injections, stored_state, unmodelled
from pyomo_imbd.formats.psse.case import RawCase
from pyomo_imbd.formats.psse.converters import dc_lines, facts_devices
from pyomo_imbd.formats.psse.go_costs import Prices, json_with, read_json, read_rop, rop_with
from pyomo_imbd.formats.psse.lines import Lines
from pyomo_imbd.formats.psse.sections import RawFile, parse
from pyomo_imbd.formats.psse.set_points import with_set_points_moved, without_offsets
from pyomo_imbd.formats.psse.shares import with_shares_of
from pyomo_imbd.formats.psse.transformers import Transformers
from pyomo_imbd.formats.psse.writer import Writer, with_own_limits
from pyomo_imbd.network import Branch, DcLine, Generator, Network, State
from pyomo_imbd.network.grid import TABLES, Kept, PowerFlowRules

_DIALECTS = ("psse", "go1", "go2")
_RATINGS = ("A", "B", "C")


@dataclass(frozen=True, repr=False)
class RawSource:
    """Keeps the files' text, so that a case can be written back after they have changed.

    `as_read` is what the RAW and cost files say, without what a file of `extras` adds.
    """

    text: TextFile
    revision: int
    dialect: str
    costs: TextFile | None
    as_read: Network
    rating: str = "A"
    kept: Kept = field(default_factory=Kept)

    @property
    def format(self) -> str:
        return f"PSS/E RAW {self.revision}, {self.dialect} dialect"

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(packed.on_disk(file.path) for file in (self.text, self.costs) if file)

    @property
    def rules(self) -> PowerFlowRules:
        """By the GO rules a unit holds the voltage that it had, whatever it was meant to hold."""
        return PowerFlowRules(
            keeps_set_points=self.dialect == "psse", responds_by_area=self.dialect == "go1"
        )

    def keeping(self, kept: Kept) -> RawSource:
        return replace(self, kept=kept)

    def rated(self, rating: str) -> Network:
        """What the file says, with another of its ratings as the normal one."""
        return _assemble(RawCase(parse(self.text), self.dialect, rating), Prices())

    def shares_file(self) -> TextFile | None:
        path = sibling(self.text.path, ".inl")
        return read_text(path) if path else None

    @collector.paused()
    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        """The case with `state` in it, the files that go with it, and a Challenge 2 solution."""
        raw, files = parse(self.text), {}
        network = with_own_limits(network, self.as_read, is_posed=not self.kept.set_points)
        solved = state.store_in(network)
        if not (self.kept.set_points and self.rules.keeps_set_points):
            solved = with_set_points_moved(solved)
        if shares := self.shares_file():
            files["solved.inl"] = shares.encode(shares.lines)
            solved = self._without_shares_of(shares, solved, raw)
        writer = Writer(raw, self.as_read, without_offsets(solved), state, self.rating, self.kept)
        text = replace(self.text, lines=writer.write().lines())
        files["solved.raw"] = text.encode(text.lines)
        if self.dialect == "psse" and (moved := writer.set_points.warning()):
            warnings.warn(moved, stacklevel=2)
        if costs := self._costs_of(solved, writer.editor.keys):
            files["solved" + packed.plain(costs.path).suffix.lower()] = costs.encode(costs.lines)
        # Of the fields that extras keep, a solution changes only those of generators.
        posed = {"buses": network.buses, "branches": network.branches}
        if extras.is_edited(self.as_read, **posed, generators=solved.generators):
            prices = costs and (read_json if self.dialect == "go2" else read_rop)(costs)
            case = RawCase(parse(text), self.dialect, self.rating)
            files |= extras.files(solved, _assemble(case, prices or Prices()), writer.editor.keys)
        if self.dialect == "go2" and not any(writer.new[table] for table in TABLES):
            solution = go_solution.text(raw, self.as_read, solved)
            files |= {"solution_BASECASE.txt": solution.encode()} if solution else {}
        return files

    def _without_shares_of(self, file: TextFile, solved: Network, raw: RawFile) -> Network:
        """The copy of the file gives them again."""
        shares = [unit.participation for unit in solved.generators]
        if None in shares:
            return solved
        own = with_shares_of(file, solved, raw, self.dialect).generators
        if shares != [unit.participation for unit in own]:
            return solved
        return solved.replace(generators=[replace(unit, participation=None) for unit in own])

    def _costs_of(self, solved: Network, keys: dict[Any, Any]) -> TextFile | None:
        before = {unit.key: unit.cost for unit in self.as_read.generators}
        units = {
            key: unit
            for unit in solved.generators
            if before.get(key := keys.get((Generator, unit.key), unit.key)) != unit.cost
        }
        if not (self.costs and units):
            return self.costs
        edit = json_with if self.dialect == "go2" else rop_with
        return replace(self.costs, lines=edit(self.costs, units, solved.base_mva))


def read(path: str | os.PathLike[str], *, dialect: str | None = None, rating: str = "A") -> Network:
    """The network in a RAW file.

    The dialect is `go2` with a GO `.json` beside the file, `go1` with a `.rop`, and else `psse`.
    """
    if dialect is not None and dialect not in _DIALECTS:
        raise InputError(f"the dialect must be psse, go1 or go2, not {dialect!r}")
    if rating not in _RATINGS:
        raise InputError(f"the rating must be A, B or C, not {rating!r}")
    path = Path(path)
    raw = parse(read_text(path))
    raw.check_numbers()
    dialect, prices = _dialect_and_prices(path, dialect)
    case = RawCase(raw, dialect, rating)
    network = _assemble(case, prices)
    source = RawSource(raw.text, raw.revision, dialect, prices.text, network, rating)
    network = network.replace(
        name=_name(packed.plain(path)),
        notices=[
            f"Read as {source.format}.",
            *prices.notices,
            *case.notices(),
            *unmodelled.left_out(case),
        ],
        source=source,
    )
    beside = sibling(path, extras.SUFFIX)
    return extras.with_extras(read_text(beside), network) if beside else network


def _name(path: Path) -> str:
    folder = path.resolve().parent
    if path.stem.lower() != "case":
        return path.stem
    return folder.stem if packed.archive_of(folder) == folder else folder.name


def _dialect_and_prices(path: Path, dialect: str | None) -> tuple[str, Prices]:
    if dialect in (None, "go2") and (beside := sibling(path, ".json")):
        if prices := read_json(read_text(beside)):
            return "go2", prices
        if dialect:
            raise InputError("this is not a GO Challenge 2 file: it has no generators", beside)
    if dialect in (None, "go1") and (beside := sibling(path, ".rop")):
        return "go1", read_rop(read_text(beside))
    return dialect or "psse", Prices(notices=(unpriced.RAW,))


def _assemble(case: RawCase, prices: Prices) -> Network:
    if not case.buses:
        raise InputError("there is no bus in service", case.raw.text.path, case.raw.ends["bus"])
    loads = list(injections.loads(case))
    fixed_shunts = list(injections.fixed_shunts(case))
    generators = list(injections.generators(case, prices))
    lines = Lines(case)
    branches = lines.closed()
    transformers = Transformers(case)
    branches += transformers.closed()
    links = list(dc_lines(case))
    facts = list(facts_devices(case))
    switched_shunts = list(injections.switched_shunts(case))
    terminals = stored_state.terminals(case)

    network = Network(
        list(case.buses.values()),
        branches + [part for part in facts if isinstance(part, Branch)],
        generators + [part for part in facts if isinstance(part, Generator)],
        loads,
        fixed_shunts,
        switched_shunts,
        links + [part for part in facts if isinstance(part, DcLine)],
        base_mva=case.base,
        interval_hours=prices.hours,
        open_branches=lines.opened() + transformers.opened(),
    )
    unmodelled.refuse_split_buses(case, network)
    if links or facts or terminals:
        network = stored_state.follow_demand(case, network)
        mismatch = stored_state.StoredMismatch(network)
        network = stored_state.infer_outputs(case, network, mismatch)
        network = stored_state.with_capacitors(case, network, mismatch)
        network = stored_state.with_held(case, network, terminals, mismatch)
    with_machines = {unit.bus for unit in network.generators}
    for bus in network.buses:
        if bus.reference and bus.number not in with_machines:
            case.note("Swing buses with no machine in service", bus.label)
    return network
