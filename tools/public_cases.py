"""Which public cases there are, and where they lie on this computer."""

import csv
import os
from pathlib import Path
from typing import NamedTuple

import platformdirs

TOOLS = Path(__file__).resolve().parent


class CaseFile(NamedTuple):
    name: str  # its path within the folder of cases
    repository: str  # on GitHub
    revision: str
    path: str
    sha256: str  # empty where none is known

    @property
    def group(self) -> str:
        return self.name.partition("/")[0]


def registry() -> list[CaseFile]:
    with (TOOLS / "public_cases.csv").open(encoding="utf-8", newline="") as file:
        return [CaseFile(**row) for row in csv.DictReader(file)]


def folder() -> Path:
    """`cases` in the folder that IMBD_SHARED names, or else in the user's cache."""
    parent = os.environ.get("IMBD_SHARED") or platformdirs.user_cache_dir("pyomo-imbd")
    return Path(parent).expanduser().resolve() / "cases"


def find(name: str) -> Path:
    """A file or folder such as "go/617". If any of it is missing, the error says how to get it."""
    cases = folder()
    within = [file for file in registry() if Path(file.name).is_relative_to(name)]
    needed = [file for file in within if file.sha256] or within
    missing = [file for file in needed if not (cases / file.name).is_file()]
    if missing:
        flag = "" if missing[0].sha256 else " --unverified"
        command = f"python tools/fetch_cases.py {missing[0].group}{flag}"
        raise FileNotFoundError(f"{missing[0].name} is not in {cases}; run `{command}`")
    if not (cases / name).exists():
        raise FileNotFoundError(f"{name} is not in {cases}, and is not one of the public cases")
    return cases / name
