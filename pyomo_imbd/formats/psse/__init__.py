"""PSS/E RAW files of revisions 29 to 36, as PSS/E means them or by the GO Competition's rules."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import collector, packed, unpriced
from pyomo_imbd.formats.files import TextFile, read_text, sibling
from pyomo_imbd.formats.psse import go_solution, injections, stored_state, unmodelled
from pyomo_imbd.formats.psse.case import RawCase
from pyomo_imbd.formats.psse.converters import dc_lines, facts_devices
from pyomo_imbd.formats.psse.go_costs import Prices, read_json, read_rop
from pyomo_imbd.formats.psse.lines import Lines
from pyomo_imbd.formats.psse.sections import parse
from pyomo_imbd.formats.psse.transformers import Transformers
from pyomo_imbd.formats.psse.writer import Writer
from pyomo_imbd.network import Branch, DcLine, Generator, Network, State
from pyomo_imbd.network.grid import TABLES, PowerFlowRules

_DIALECTS = ("psse", "go1", "go2")
_RATINGS = ("A", "B", "C")


@dataclass(frozen=True, repr=False)
class RawSource:
    """Keeps the files' text, so that a case can be written back after they have changed."""

    text: TextFile
    revision: int
    dialect: str
    costs: TextFile | None
    as_read: Network

    @property
    def format(self) -> str:
        return f"PSS/E RAW {self.revision}, {self.dialect} dialect"

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(packed.on_disk(file.path) for file in (self.text, self.costs) if file)

    @property
    def rules(self) -> PowerFlowRules:
        """By the GO rules a unit holds the voltage that it had, whatever it was meant to hold."""
        return PowerFlowRules(keeps_set_points=self.dialect == "psse")

    @collector.paused()
    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        """The case with `state` in it, its cost file, and for Challenge 2 the solution file."""
        raw = parse(self.text)
        writer = Writer(raw, self.as_read, network, state)
        files = {"solved.raw": self.text.encode(writer.write().lines())}
        if self.dialect == "psse" and (moved := writer.set_points.warning()):
            warnings.warn(moved, stacklevel=2)
        if self.costs:
            files["solved" + packed.plain(self.costs.path).suffix.lower()] = self.costs.encode(
                self.costs.lines
            )
        has_only_its_own_elements = not any(writer.new[table] for table in TABLES)
        if self.dialect == "go2" and has_only_its_own_elements:
            text = go_solution.text(raw, self.as_read, writer.solved)
            files |= {"solution_BASECASE.txt": text.encode()} if text else {}
        return files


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
    source = RawSource(raw.text, raw.revision, dialect, prices.text, network)
    return network.replace(
        name=_name(packed.plain(path)),
        notices=[
            f"Read as {source.format}.",
            *prices.notices,
            *case.notices(),
            *unmodelled.left_out(case),
        ],
        source=source,
    )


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
