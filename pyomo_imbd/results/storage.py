"""What every kind of result offers, and how any of them is saved."""

from __future__ import annotations

import json
import os
import re
import shutil
import tempfile
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

from pyomo_imbd.common.text import Summary, SummaryRow
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import write_atomically
from pyomo_imbd.network import Network
from pyomo_imbd.options import Reading, Reporting
from pyomo_imbd.results import manifest, report
from pyomo_imbd.results.manifest import MANIFEST, REPORT, Manifest, manifest_of, saved_files
from pyomo_imbd.results.table import Table

_RESULT_FILES = {MANIFEST, REPORT, manifest.SUMMARY, manifest.RECORD, *manifest.RESULT_TABLES}
_SOLVED_CASE = re.compile(r"solved\.\w+|solution_basecase\.txt")
_MOST_SPELLED = 20

Place = str | os.PathLike[str]


class StudyResult(ABC):
    """A single result, the results of blocks, a schedule or a sweep.

    `kind` names it in its folder's manifest, and `figures_file` holds its `to_dict`. A sweep
    knows its saved runs again by their `fingerprint`. `asked` is the command or the call that
    made it, where that is known.
    """

    kind: ClassVar[str]
    figures_file: ClassVar[str] = manifest.SUMMARY
    fingerprint = asked = ""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The headline figures, as `--json` prints them."""

    @abstractmethod
    def summary(self) -> Summary:
        """The same for people."""

    @abstractmethod
    def tables(self) -> dict[str, Table]:
        """Those that apply, by the names of their CSV files."""

    def question(self) -> list[SummaryRow]:
        """What was asked, and of which case."""
        rows = [("Study", self.asked), ("Case", self.case_in_brief())]
        return [(label, text) for label, text in rows if text]

    def case_in_brief(self) -> str:
        return next((member.case_in_brief() for member in self.members().values()), "")

    def pictures(self) -> list[str]:
        """The functions of `imbd.plot` that its report shows, the most telling first."""
        return []

    def members(self) -> Mapping[str, StudyResult]:
        """The results that it is made of, by the names of their folders."""
        return {}

    def input_files(self) -> list[Place]:
        """What saving must not replace or remove."""
        return [path for member in self.members().values() for path in member.input_files()]

    @abstractmethod
    def records(self) -> dict[str, bytes]:
        """The files that `load` reads."""

    @classmethod
    @abstractmethod
    def load(cls, folder: Path) -> StudyResult:
        """From a folder that holds this kind."""

    def save(self, folder: Place) -> None:
        """Write it in place of any earlier result; `load_result` reads it back."""
        save(self, Path(folder))

    def __str__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()


def input_files(network: Network, reading: Reading | None = None) -> list[Place]:
    """The files that a network was read from, with the tables that `reading` names."""
    given = () if reading is None else reading.files()
    return [*(network.source.paths if network.source else ()), *given]


def as_call(study: str, keywords: Mapping[str, Any]) -> str:
    """For `StudyResult.asked`. Where the result went, and how it was shown, is left out."""

    def spelled(value: Any) -> str:
        if isinstance(value, str | os.PathLike):
            return repr(os.fspath(value))
        if isinstance(value, list | tuple) and len(value) <= _MOST_SPELLED:
            return f"[{', '.join(map(spelled, value))}]"
        is_plain = value is None or isinstance(value, Real)
        return str(value) if is_plain else f"<{type(value).__name__}>"

    given = (f"{k}={spelled(v)}" for k, v in keywords.items() if k not in Reporting.declared())
    return f"{study}({', '.join(['case', *given])})"


def check_folder(folder: Place, inputs: Iterable[Place] = (), names: Collection[str] = ()) -> None:
    """Refuse, before any work is done, a folder that a result could not safely be saved in.

    `names` are the files that will be written beside those of a single result.
    """
    folder = Path(folder)
    with _explaining_refusal(folder):
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"cannot save here, because {nearest} is not a folder", folder)
        tempfile.TemporaryFile(dir=nearest).close()
        sources = _identities(inputs)
        for path in folder.iterdir() if nearest == folder else ():
            name = path.name.lower()
            if name in _RESULT_FILES or name in names or _SOLVED_CASE.fullmatch(name):
                _check_replaceable(path, sources)


def save(
    result: StudyResult,
    folder: Path,
    saved_members: list[str] | None = None,
    *,
    with_report: bool = True,
) -> None:
    """All of the result is put in place, or else the folder stays as it was.

    `saved_members` are folders that stay as they are, and that stand for the result's members.
    """
    inputs = set(result.input_files())
    check_folder(folder, inputs)
    reporter = _Reporter() if with_report else None
    with _explaining_refusal(folder):
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(dir=folder, prefix=".saving-"))
        new, old = staging / "new", staging / "old"
        touched: list[Path] = []
        try:
            names = _write(result, new, saved_members, reporter)
            outgoing = _outgoing(folder, names, _identities(inputs), saved_members or ())
            touched = [folder / inner for name in names + outgoing for inner in name.parents[:-1]]
            away = [(folder / name, old / name) for name in outgoing]
            _move_all(away + [(new / name, folder / name) for name in names])
            shutil.rmtree(old, ignore_errors=True)
        finally:
            shutil.rmtree(new, ignore_errors=True)
            # An earlier file that could not be moved back stays in `old`.
            _remove_if_empty([*touched, staging, *staging.rglob("*")])
    if reporter and reporter.was_interrupted:
        raise KeyboardInterrupt


def save_member(member: StudyResult, folder: Path, name: str, kind: str) -> None:
    """Ahead of the whole, which will be of this `kind`. Until then an earlier result stays."""
    earlier = manifest_of(folder)
    folders = list(dict.fromkeys([*earlier.folders, name]))
    listed = earlier._replace(kind=earlier.kind or kind, folders=folders)
    write_atomically(folder / MANIFEST, listed.content())
    save(member, folder / name, with_report=False)


def require(folder: Path, *names: str) -> None:
    for name in names:
        if not os.path.isfile(folder / name):
            raise InputError(f"there is no saved result here: {name} is missing", folder)


@contextmanager
def reading(path: Path, newest_version: int | None = None) -> Iterator[dict[str, Any]]:
    """A JSON record. A fault that shows while it is used is reported as damage to that file."""
    try:
        record = json.loads(path.read_bytes())
        if newest_version and (version := int(record["format_version"])) > newest_version:
            raise InputError(
                f"this result is in format {version}, and this version of pyomo-imbd reads up to "
                f"format {newest_version}; upgrade it",
                path,
            )
        yield record
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", error.filename) from error
    except manifest.DAMAGE as error:
        cause = f"this is not a saved result, or it is damaged ({type(error).__name__}: {error})"
        raise InputError(cause, path) from error


def compact_json(content: Any) -> bytes:
    return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def indented_json(content: Any) -> bytes:
    return (json.dumps(content, allow_nan=False, indent=2) + "\n").encode()


class _Reporter:
    """Neither a fault in the report nor Ctrl-C while it is drawn may cost the study."""

    was_interrupted = False

    def files(
        self, result: StudyResult, tables: dict[str, Table], saved: Collection[str]
    ) -> dict[str, bytes]:
        try:
            try:
                return {REPORT: report.page(result, tables, saved)}
            except KeyboardInterrupt:
                self.was_interrupted = True
                return {REPORT: report.page(result, tables, saved, with_pictures=False)}
        except Exception as error:
            warnings.warn(f"{REPORT} is not written, since {error}", stacklevel=5)
            return {}


def _write(
    result: StudyResult,
    folder: Path,
    saved_members: list[str] | None = None,
    reporter: _Reporter | None = None,
) -> list[Path]:
    """The files' paths within `folder`. A manifest follows all that it lists."""
    members = result.members() if saved_members is None else {}
    inner = [name / path for name in members for path in _write(members[name], folder / name)]
    tables, folders = result.tables(), saved_members or list(members)
    files = {f"{name}.csv": table.csv() for name, table in tables.items()}
    files |= result.records()
    files.setdefault(result.figures_file, indented_json(result.to_dict()))
    if reporter:
        files |= reporter.files(result, tables, {*files, *folders})
    files[MANIFEST] = Manifest(result.kind, list(files), folders, result.asked).content()
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return [*inner, *map(Path, files)]


def _outgoing(
    folder: Path, names: list[Path], inputs: set[tuple[int, int]], kept: Collection[str]
) -> list[Path]:
    """The files of earlier results, unless they are inputs, and any other of the new `names`."""
    for name in names:
        _check_replaceable(folder / name, inputs)
    earlier = [
        path.relative_to(folder)
        for place in sorted({folder / name.parent for name in names})
        if place == folder or not place.is_symlink()
        for path in saved_files(place)
        if not (path.is_dir() or _identities([path]) & inputs)
    ]
    leaving = (name for name in dict.fromkeys(earlier + names) if name.parts[0] not in kept)
    return [name for name in leaving if os.path.lexists(folder / name)]


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """If one fails, or Ctrl-C comes, those that were made are undone."""
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                with suppress(OSError):
                    os.rename(target, source)
        raise


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in sorted(set(folders), reverse=True):
        with suppress(OSError):
            folder.rmdir()


def _identities(paths: Iterable[Place]) -> set[tuple[int, int]]:
    """Equal for one file, by whichever name or link it is reached."""
    found = (os.stat(path) for path in paths if os.path.exists(path))
    return {(status.st_dev, status.st_ino) for status in found}


def _check_replaceable(path: Path, inputs: set[tuple[int, int]]) -> None:
    if path.is_dir():
        raise InputError("this folder is in the way of a result's file", path)
    if _identities([path]) & inputs:
        raise InputError("saving would replace this input; choose another folder", path)


@contextmanager
def _explaining_refusal(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot save here: {error.strerror or error}", folder) from error
