"""Which kind of result a folder holds, and which of its files were saved with it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

MANIFEST, MANIFEST_VERSION = "imbd-manifest.json", 1
SUMMARY, RECORD, BLOCKS, SWEEP = "summary.json", "result.json", "blocks.json", "sweep.json"
REPORT = "report.html"
SCHEDULE_TABLES = "periods.csv", "settings.csv", "operations.csv", "energy.csv", "curtailment.csv"
RUN_FOLDER = re.compile(r"(scenario_[\w.-]+|k_adj_[\d.e+-]+|start_\d+)(,[\w.+-]+)*")
DAMAGE = ValueError, TypeError, LookupError, AttributeError, RecursionError

# No separator, drive or leading dot, so that a name cannot lead out of its folder.
_PLAIN_NAME = re.compile(r"\w[\w.,+-]{0,199}")
_SOLVED_FILE = re.compile(r"solved[\w.-]*|solution_BASECASE\.txt")
_BLOCK_FOLDER = re.compile(r"block_\d+_\w*")
_PERIODS_HEADER = b"period,time,hours,status,cost,load_mw,losses_mw,"
# Before there were manifests, a table was written where this key of the summary had a value.
_TABLES_BY_KEY = {
    "status": ("path",),
    "objective": ("buses", "generators", "branches", "devices", "dc_lines"),
    "losses_mw": ("violations",),
    "losses_mwh": ("violations",),
    "security": ("contingencies",),
    "binding_outages": ("binding_outages",),
    "after": ("moves",),
}
RESULT_TABLES = {f"{name}.csv" for names in _TABLES_BY_KEY.values() for name in names}


class Manifest(NamedTuple):
    """`folders` hold the result's members, and each has a manifest of its own.

    `asked` is the command or the call that made the result, where that is known.
    """

    kind: str
    files: list[str]
    folders: list[str]
    asked: str = ""

    def content(self) -> bytes:
        entries = {"format_version": MANIFEST_VERSION, **self._asdict()}
        return (json.dumps(entries, indent=2) + "\n").encode()


def manifest_of(folder: Path) -> Manifest:
    """The stored one, or else what the records show. The kind is empty where nothing is saved."""
    with suppress(*DAMAGE):
        stored = _json_in(folder / MANIFEST)
        files, folders = (
            [name for name in stored[key] if _PLAIN_NAME.fullmatch(name)]
            for key in ("files", "folders")
        )
        return Manifest(str(stored["kind"]), files, folders, str(stored.get("asked", "")))
    return Manifest(_inferred_kind(folder), [*_inferred_files(folder)], _inferred_folders(folder))


def saved_files(folder: Path) -> Iterator[Path]:
    """Those of the result in `folder` and of its members. No link to a folder is followed."""
    manifest = manifest_of(folder)
    yield from (folder / name for name in (MANIFEST, *reversed(manifest.files)))
    for name in manifest.folders:
        if (folder / name).is_dir() and not (folder / name).is_symlink():
            yield from saved_files(folder / name)


def solved_names(record: dict[str, Any]) -> list[str]:
    return [name for name in record["solved_files"] if _SOLVED_FILE.fullmatch(name)]


def _inferred_kind(folder: Path) -> str:
    """Releases without a manifest left each other's records in place, so the newer one counts."""
    records = [folder / name for name in (BLOCKS, RECORD) if (folder / name).is_file()]
    if not records:
        return "sweep" if (folder / SWEEP).is_file() else ""
    if max(records, key=lambda path: path.stat().st_mtime_ns).name == BLOCKS:
        return "blocks"
    return "schedule" if "periods" in _json_in(folder / SUMMARY) else "result"


def _inferred_files(folder: Path) -> Iterator[str]:
    with suppress(*DAMAGE):
        yield from (*solved_names(_json_in(folder / RECORD)), RECORD, SUMMARY)
        summary = _json_in(folder / SUMMARY)
        for key, names in _TABLES_BY_KEY.items():
            if summary.get(key) is not None:
                yield from (f"{name}.csv" for name in names)
    # These outlived their schedule where another result was saved over it.
    with suppress(OSError), open(folder / SCHEDULE_TABLES[0], "rb") as periods:
        if _PERIODS_HEADER in periods.readline():
            yield from SCHEDULE_TABLES[:3]  # No release without a manifest wrote the others.
    if _json_in(folder / BLOCKS).keys() >= {"format_version", "blocks"}:
        yield BLOCKS
    if "runs" in _json_in(folder / SWEEP):
        yield from (SWEEP, "sweep.csv")


def _inferred_folders(folder: Path) -> list[str]:
    def is_member(inner: Path) -> bool:
        if _BLOCK_FOLDER.fullmatch(inner.name):
            return (folder / BLOCKS).is_file()
        if not RUN_FOLDER.fullmatch(inner.name):
            return False
        # A sweep tags its runs, all but those that it is to try again.
        record = _json_in(inner / BLOCKS) or _json_in(inner / RECORD)
        summary = _json_in(inner / SUMMARY) or record
        unfinished = summary.get("status") == "failed" or summary.get("stopped") == "interrupt"
        return bool(record.get("tag")) or (unfinished and (folder / SWEEP).is_file())

    older = (inner for inner in sorted(folder.glob("*_*")) if inner.is_dir())
    return [inner.name for inner in older if is_member(inner) and not (inner / MANIFEST).exists()]


def _json_in(path: Path) -> dict[str, Any]:
    """Empty where the file is missing or holds no JSON object."""
    with suppress(OSError, *DAMAGE):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}
