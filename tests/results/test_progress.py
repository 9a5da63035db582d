import sys
from dataclasses import replace

import nbformat
import pytest
from made_results import STEPS
from nbclient import NotebookClient

from pyomo_imbd.results.progress import Progress


def show(steps):
    progress = Progress()
    for step in steps:
        progress(step)
    progress.close()


def test_a_pipe_gets_few_plain_lines_however_long_the_search(capsys):
    show([*STEPS, *(replace(STEPS[-1], stage="search", seconds=k / 100) for k in range(500))])
    out, err = capsys.readouterr()
    assert (out, "\r" in err) == ("", False)
    lines = err.splitlines()
    assert lines[0].split()[:4] == ["Stage", "I", "nu1", "1.000"]
    assert "1535 it" in lines[-1]
    assert len(lines) < 10


def test_a_terminal_keeps_one_line_a_stage(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "60")
    show(STEPS)
    first, second, end = capsys.readouterr().err.split("\n")
    assert (first.count("\r"), second.count("\r"), end) == (3, 1, "")
    assert "step not taken" in first
    assert {len(line) for line in first.split("\r")[1:]} == {59}


@pytest.mark.slow
def test_a_notebook_shows_progress_summary_and_picture_once_each(request):
    cells = [
        f"import sys; sys.path[:0] = {[str(request.config.rootpath / 'tests')]!r}",
        "from made_results import STEPS, solved\n"
        "from pyomo_imbd.results.progress import Progress\n"
        "progress = Progress()\n"
        "for step in STEPS: progress(step)",
        "solved()",
        "from pyomo_imbd import plot\nplot.voltages(solved())",
        "figure = plot.voltages(solved())",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook).execute()
    (progress,), (summary,), *pictures = (
        [output["data"] for output in cell.outputs if "data" in output]
        for cell in notebook.cells[1:]
    )
    assert [line[:8] for line in progress["text/plain"].split("\n")] == ["Stage I ", "Stage II"]
    assert "1,110.00 per hour" in summary["text/html"]
    assert [["image/png" in data for data in shown] for shown in pictures] == [[True], [True]]
