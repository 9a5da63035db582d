"""A result's folder. `result.json` holds all that `load_result` needs; the rest is for people."""

from __future__ import annotations

import json
import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network, State
from pyomo_imbd.options import Reading
from pyomo_imbd.results import tables
from pyomo_imbd.results.encoding import decode, encode
from pyomo_imbd.results.figures import Figures
from pyomo_imbd.results.solution import OTHER_EQUATIONS, Solution

FORMAT_VERSION = 2
SUMMARY, RECORD = "summary.json", "result.json"
_OWN_FILES = {SUMMARY, RECORD, *(f"{table.__name__}.csv" for table in tables.ALL)}
_SOLVED_FILE = re.compile(r"solved[\w.-]*|solution_BASECASE\.txt")
_SOLVED_CASE = re.compile(r"solved\.\w+|solution_basecase\.txt")

Place = str | os.PathLike[str]
Loaded = TypeVar("Loaded", bound=Figures)


def input_files(network: Network, reading: Reading | None = None) -> list[Place]:
    """The files that a network was read from, with the tables that `reading` names."""
    given = () if reading is None else reading.files()
    return [*getattr(network.source, "paths", ()), *given]


def check_folder(folder: Place, inputs: Iterable[Place] = ()) -> None:
    """Refuse, before any work is done, a folder that a result could not safely be saved in."""
    folder = Path(folder)
    with explaining_refusal(folder):
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"cannot save here, because {nearest} is not a folder", folder)
        tempfile.TemporaryFile(dir=nearest).close()
        sources = [path for path in inputs if os.path.exists(path)]
        for path in folder.iterdir() if nearest == folder else ():
            name = path.name.lower()
            if name not in _OWN_FILES and not _SOLVED_CASE.fullmatch(name):
                continue
            if path.is_dir():
                raise InputError("this folder is in the way of a result's file", path)
            if path.exists() and any(path.samefile(source) for source in sources):
                raise InputError("saving would replace this input; choose another folder", path)


def save_result(result: Figures, folder: Place, *, tag: str = "") -> None:
    """`tag` is kept for `saved_tag`, by which a sweep knows its own runs."""
    folder = Path(folder)
    check_folder(folder, input_files(result.network))
    solved = _solved_files(result)
    record = {
        "format_version": FORMAT_VERSION,
        "tag": tag,
        "solved_files": list(solved),
        "solution": encode(result._solution),
    }
    files = {
        RECORD: json.dumps(record, allow_nan=False, separators=(",", ":")).encode(),
        **{f"{name}.csv": table.csv() for name, table in tables.of(result._solution).items()},
        **solved,
        SUMMARY: json_text(result.to_dict()).encode(),
    }
    with explaining_refusal(folder):
        replace_files(folder, files)


def load(folder: Place, kind: type[Loaded]) -> Loaded:
    """What `save_result` wrote, as a result of this `kind`."""
    folder = Path(folder)
    if folder.name in (SUMMARY, RECORD) and folder.is_file():
        folder = folder.parent
    for name in (RECORD, SUMMARY):
        if not os.path.isfile(folder / name):
            raise InputError(f"there is no saved result here: {name} is missing", folder)
    record = read_record(folder)
    with explaining_damage(folder):
        names = [name for name in _solved_names(record) if (folder / name).is_file()]
        solved = {name: (folder / name).read_bytes() for name in names}
        solution = decode(record["solution"])
        check_lengths(solution)
        if record["format_version"] == 1:
            solution = _from_format_1(solution)
        return kind(solution, solved)


def saved_tag(folder: Path) -> str | None:
    """The tag of the result in `folder`, or None where there is none that can be read."""
    with suppress(InputError):
        return read_record(folder).get("tag")
    return None


def json_text(content: Any) -> str:
    return json.dumps(content, allow_nan=False, indent=2) + "\n"


def _from_format_1(solution: Solution) -> Solution:
    """It has only a notice to say that a model's equations were not its network's."""
    for notice in solution.notices:
        if notice.startswith(OTHER_EQUATIONS):
            return replace(solution, difference=notice.removeprefix(OTHER_EQUATIONS))
    return solution


def check_lengths(solution: Solution) -> None:
    stored = vars(State.stored_in(solution.network))
    for state in filter(None, (solution.state, solution.relaxed_state)):
        for name, expected in stored.items():
            if expected is not None and len(getattr(state, name)) != len(expected):
                raise ValueError(f"{name} does not fit the network")


def _solved_files(result: Figures) -> dict[str, bytes]:
    if result._solved_files is not None:
        return result._solved_files
    source = result.network.source
    if source is None or result.objective is None:
        return {}
    try:
        return dict(source.solved_files(result.network, result.state))
    except Exception as error:  # Whatever is wrong with that file, the tables are still of use.
        warnings.warn(f"the solved case is not written, since {error}", stacklevel=4)
        return {}


def replace_files(folder: Path, files: dict[str, bytes]) -> None:
    """Nothing is touched until every new file is written in full.

    The summary goes first and comes back last, so a folder that has one is whole.
    """
    folder.mkdir(parents=True, exist_ok=True)
    earlier: set[str] = set()
    with suppress(InputError), explaining_damage(folder):
        earlier = {*_solved_names(json.loads((folder / RECORD).read_bytes())), *_OWN_FILES}
    with tempfile.TemporaryDirectory(dir=folder, prefix=".saving-") as staging:
        for name, content in files.items():
            Path(staging, name).write_bytes(content)
        for name in (SUMMARY, *(earlier - {RECORD})):
            (folder / name).unlink(missing_ok=True)
        for name in files:
            os.replace(Path(staging, name), folder / name)


def _solved_names(record: dict[str, Any]) -> list[str]:
    return [name for name in record["solved_files"] if _SOLVED_FILE.fullmatch(name)]


def read_record(folder: Path) -> dict[str, Any]:
    with explaining_damage(folder):
        record = json.loads((folder / RECORD).read_bytes())
        version = int(record["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"this result is in format {version}, and this version of pyomo-imbd reads up to "
            f"format {FORMAT_VERSION}; upgrade it",
            folder / RECORD,
        )
    return dict(record)


@contextmanager
def explaining_refusal(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot save here: {error.strerror or error}", folder) from error


@contextmanager
def explaining_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", error.filename) from error
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        cause = f"this is not a saved result, or it is damaged ({type(error).__name__}: {error})"
        raise InputError(cause, folder / RECORD) from error
