"""The RAW file that a network came from."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.go import solution
from pyomo_imbd.formats.psse.assembly import assemble
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.psse.sections import parse
from pyomo_imbd.network import Network, Polynomial, State


@dataclass(frozen=True, repr=False)
class RawSource:
    """Keeps the files' text, so that a case can be written back after they have changed."""

    text: TextFile
    revision: int
    dialect: str
    costs: TextFile | None

    @property
    def format(self) -> str:
        return f"PSS/E RAW {self.revision}, {self.dialect} dialect"

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(file.path for file in (self.text, self.costs) if file)

    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        """The case with `state` in it, its cost file, and for Challenge 2 the solution file."""
        case = Reading(parse(self.text), self.dialect, "A")
        as_read = assemble(case, lambda bus, name: Polynomial())
        solved = state.store_in(network)
        files = {}
        if self.costs:
            files["solved" + self.costs.path.suffix.lower()] = self.costs.encode(self.costs.lines)
        if self.dialect == "go2" and (text := solution.text(case.raw, as_read, solved)):
            files["solution_BASECASE.txt"] = text.encode()
        return files
