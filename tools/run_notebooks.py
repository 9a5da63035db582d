#!/usr/bin/env python3
"""Execute notebooks in place and store their outputs, so that they can be read without running.

Usage: run_notebooks.py [NOTEBOOK ...]      (default: all in notebooks/)
A notebook is left as it was if a cell fails, or if an output names a folder of this computer.
"""

import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[1]


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(notebook.metadata)  # a copy: the kernel adds its own version
    NotebookClient(
        notebook,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    ).execute()
    notebook.metadata = metadata
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if found := local_path(str(cell.get("outputs", ""))):
            raise ValueError(f"an output names {found}")
    nbformat.write(notebook, path)


def local_path(text: str) -> str | None:
    folders = ROOT, Path.home(), Path(sys.prefix), Path(tempfile.gettempdir())
    # The look-behind passes over the same letters within an address or an encoded picture.
    starts = "|".join(re.escape(repr(str(folder))[1:-1]) for folder in folders)
    found = re.search(rf"(?:(?<![\w+/.])|(?<=\\n))(?:{starts})(?!\w)[^\s'\"]*", text)
    return found[0] if found else None


def main(paths: list[Path]) -> int:
    failed = False
    for path in paths or sorted((ROOT / "notebooks").glob("*.ipynb")):
        try:
            run(path)
        except (CellExecutionError, OSError, ValueError) as error:
            failed = True
            print(f"{path.name}: not stored: {error}", file=sys.stderr)
        else:
            print(f"{path.name}: stored", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main([Path(name) for name in sys.argv[1:]]))
