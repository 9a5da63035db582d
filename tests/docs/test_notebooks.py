import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from pyomo_imbd.examples import example_folder

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def executed(path, folder):
    """Every output of a run in `folder`."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def test_the_notebooks_are_stored_without_outputs():
    assert NOTEBOOKS
    for path in NOTEBOOKS:
        cells = nbformat.read(path, as_version=4).cells
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells), path


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_shows_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("IMBD_PAPER_CASES", raising=False)
    outputs = executed(path, tmp_path)
    warnings = [output.text for output in outputs if output.get("name") == "stderr"]
    assert not [text for text in warnings if "font cache" not in text]
    pictures = [output for output in outputs if "image/png" in output.get("data", {})]
    assert len(pictures) == path.read_text(encoding="utf-8").count("imbd.plot.")


def test_the_papers_notebook_solves_the_cases_that_it_finds(tmp_path, monkeypatch):
    shutil.copytree(example_folder("grid6"), tmp_path / "cases" / "CaseBStar")
    monkeypatch.setenv("IMBD_PAPER_CASES", str(tmp_path / "cases"))
    table = executed(NOTEBOOKS[-1], tmp_path)[-1].data["text/plain"]
    assert [line.split()[0] for line in table.splitlines() if "solved" in line] == ["BStar"]
