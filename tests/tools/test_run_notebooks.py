import nbformat
import pytest
import run_notebooks


def notebook(folder, source):
    path = folder / "one.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)
    return path


@pytest.mark.slow
def test_outputs_are_stored_with_nothing_of_the_run(tmp_path):
    path = notebook(tmp_path, "print(6 * 7, flush=True); print('https://example.org/tmp/a')")
    assert run_notebooks.main([path]) == 0
    stored = nbformat.read(path, as_version=4)
    (cell,) = stored.cells
    assert [output.text for output in cell.outputs] == ["42\nhttps://example.org/tmp/a\n"]
    assert stored.metadata == cell.metadata == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "reason"),
    [("1 / 0", "ZeroDivisionError"), ("import sys; print('in\\n' + sys.prefix)", "output names")],
)
def test_a_bad_run_leaves_the_notebook_as_it_was(source, reason, tmp_path, capsys):
    path = notebook(tmp_path, source)
    before = path.read_bytes()
    assert run_notebooks.main([path]) == 1
    assert reason in capsys.readouterr().err
    assert path.read_bytes() == before
