"""The RAW file that a network came from."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path

from pyomo_imbd.formats import collector, packed
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.psse import go_solution
from pyomo_imbd.formats.psse.sections import parse
from pyomo_imbd.formats.psse.writer import Writer
from pyomo_imbd.network import Network, State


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
        has_only_its_own_elements = not any(writer.new.values())
        if self.dialect == "go2" and has_only_its_own_elements:
            text = go_solution.text(raw, self.as_read, writer.solved)
            files |= {"solution_BASECASE.txt": text.encode()} if text else {}
        return files
