import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from run_notebooks import local_path

from pyomo_imbd.examples import example_folder

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
# The outputs may have been stored on another computer than this one.
ANYONES_FOLDER = r"/(home|Users|root|tmp|work|var|opt)/|site-packages|\b[A-Z]:\\\\"
PLOT = re.compile(r"imbd\.plot\.|\.plot\(")


def executed(path, folder):
    """Every output of a run in `folder`."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_the_outputs_of_one_clean_run(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert cells[-1].outputs
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]
    pictures = [out.data.pop("image/png") for out in outputs if "image/png" in out.get("data", {})]
    assert len(pictures) == sum(len(PLOT.findall(cell.source)) for cell in cells)
    assert local_path(str(outputs)) is None
    assert not re.search(ANYONES_FOLDER, str(outputs))
    assert path.stat().st_size < 300_000


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_shows_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("IMBD_PAPER_CASES", raising=False)
    outputs = executed(path, tmp_path)
    warnings = [output.text for output in outputs if output.get("name") == "stderr"]
    assert not [text for text in warnings if "font cache" not in text]
    pictures = [output for output in outputs if "image/png" in output.get("data", {})]
    assert len(pictures) == len(PLOT.findall(path.read_text(encoding="utf-8")))


@pytest.mark.slow
def test_the_papers_notebook_solves_the_cases_that_it_finds(tmp_path, monkeypatch):
    for name in ("CaseBStar", "D", "DStar"):
        shutil.copytree(example_folder("grid6"), tmp_path / "cases" / name)
    monkeypatch.setenv("IMBD_PAPER_CASES", str(tmp_path / "cases"))
    outputs = executed(next(path for path in NOTEBOOKS if "papers" in path.name), tmp_path)
    texts = (output.get("data", {}).get("text/plain", "") for output in outputs)
    table = next(text for text in texts if "paper's cost" in text)
    solved = [line.split()[0] for line in table.splitlines() if "solved" in line]
    assert solved == ["BStar", "D", "DStar"]
    assert "missing: A, AStar, B, C, CStar, E, EStar, F," in outputs[0].text
    assert "tools/fetch_cases.py paper" in outputs[0].text
