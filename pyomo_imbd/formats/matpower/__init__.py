"""MATPOWER cases: `.m` and `.mat` files, and PYPOWER dictionaries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pyomo_imbd.formats import packed
from pyomo_imbd.formats.edits import Edits
from pyomo_imbd.formats.files import TextFile, read_bytes, read_text
from pyomo_imbd.formats.matpower import mat_file
from pyomo_imbd.formats.matpower.case import Case, Field
from pyomo_imbd.formats.matpower.elements import build_network
from pyomo_imbd.formats.matpower.m_file import MFile, new_file, rewrite
from pyomo_imbd.formats.matpower.solution import solved_tables
from pyomo_imbd.network import Network, State
from pyomo_imbd.network.grid import Kept, PowerFlowRules
from pyomo_imbd.network.settings import Floats


@dataclass(frozen=True, eq=False)
class MatpowerSource:
    """`content` is the text of a `.m` file, the bytes of a `.mat` file, or a dictionary's case.

    `as_read` is the network in it, which shares its elements with those made from it.
    """

    format: str
    paths: tuple[Path, ...]
    content: TextFile | bytes | Case = field(repr=False)
    as_read: Network = field(repr=False)
    rating: str = "A"
    keeps_set_points: bool = False
    rules = PowerFlowRules()

    def case(self) -> Case:
        if isinstance(self.content, TextFile):
            return MFile(self.content).case()
        if isinstance(self.content, bytes):
            return mat_file.load(self.content, self.paths[0])
        return self.content

    def keeping(self, kept: Kept) -> MatpowerSource:
        return replace(self, keeps_set_points=kept.set_points)

    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        def solved(case: Case) -> dict[str, Floats]:
            edits = Edits(network, self.as_read)
            return solved_tables(case, edits, state, self.rating, self.keeps_set_points)

        content = self.content
        if isinstance(content, TextFile):
            original = MFile(content)
            return {"solved.m": rewrite(original, solved(original.case()))}
        if isinstance(content, bytes):
            tables = solved(mat_file.load(content, self.paths[0]))
            return {"solved.mat": mat_file.rewrite(content, self.paths[0], tables)}
        return {"solved.m": new_file(content, solved(content))}


def read_file(path: Path, rating: str = "A") -> Network:
    content: TextFile | bytes
    if packed.plain(path).suffix.lower() == ".mat":
        content = read_bytes(path)
        case = mat_file.load(content, path)
    else:
        content = read_text(path)
        case = MFile(content).case()
    network, paths = build_network(case, rating), (packed.on_disk(path).absolute(),)
    source = MatpowerSource(f"MATPOWER version {case.version}", paths, content, network, rating)
    return network.replace(name=packed.plain(path).stem, source=source)


def read_dictionary(ppc: Mapping[str, Any], rating: str = "A") -> Network:
    case = Case({str(name): Field(value) for name, value in ppc.items()})
    network = build_network(case, rating)
    case.fields.clear()  # The tables are copies; the rest is the user's, and may not pickle.
    return network.replace(source=MatpowerSource("PYPOWER dictionary", (), case, network, rating))
