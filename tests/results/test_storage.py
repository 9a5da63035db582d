import csv
import dataclasses
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_results import as_stored, infeasible, solution, solved, strict_json, two_buses

import pyomo_imbd as imbd
from pyomo_imbd import network as grid
from pyomo_imbd.errors import InputError
from pyomo_imbd.examples import example, example_folder
from pyomo_imbd.formats import read
from pyomo_imbd.results.loading import load_result
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.results.storage import check_folder
from pyomo_imbd.results.table import Table

TABLES = ["buses", "generators", "branches", "devices", "dc_lines", "violations", "path"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def with_every_kind_of_element():
    table = grid.Correction("shift", (-0.1, 0.1), (1.0, 1.2))
    shifter = grid.Control((-0.1, 0.0, 0.1), locked=True, gang="inf")
    network = grid.Network(
        [grid.Bus(np.int64(5), name="nan"), grid.Bus(2, name="inf"), grid.Bus(9, star=True)],
        [
            grid.Branch(5, 2, x=0.1, phase_shifter=shifter, correction=table, to_shunt=0.1 - 2j),
            grid.Branch(2, 9, rating=np.float64(2), id="tie"),
        ],
        [
            grid.Generator(5, cost=grid.Piecewise(((0, 0), (1, 1 / 3))), capability=((1, 2, 3),)),
            grid.Generator(2, qmin=-1.0, q_per_p=0.2),
        ],
        [grid.Load(2, 0.1, q_admittance=0.2)],
        [grid.FixedShunt(2, b=0.3)],
        [grid.SwitchedShunt(5, grid.Bank(((3, -0.1),), "continuous"))],
        [grid.DcLine(5, 9, p=0.2)],
        notices=["one", "two"],
    )
    state = dataclasses.replace(grid.State.stored_in(network), tie_flow=np.array([0.1 + 0.7j]))
    return Result.from_solution(Solution("solved", "", network, state, notices=["three"]))


@pytest.mark.parametrize("make", [solved, infeasible, with_every_kind_of_element])
def test_a_result_is_whole_on_reload(make, tmp_path):
    result = make()
    result.save(tmp_path / "new" / "folder")
    loaded = load_result(tmp_path / "new" / "folder")
    assert loaded.to_dict() == result.to_dict()
    assert loaded.network == result.network
    assert str(loaded) == str(result)
    np.testing.assert_equal(vars(loaded.state), vars(result.state))
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    for name in ("summary.json", "result.json"):
        assert strict_json((tmp_path / "new" / "folder" / name).read_text())


@pytest.mark.parametrize("names", [["a, b"], ["a, b", "c", "d", "e"]])
def test_a_table_is_written_as_the_csv_module_would(names):
    texts = ["", " a ", 'say "b"', "c,d", "e\nf", "g\rh", None, 1.5, (1, 2)]
    numbers = np.array([0.0, -0.0, 0.1, 1 / 3, 1e-7, 1e22, np.inf, -2.0, 5e-324])
    columns = dict(zip(names, [texts, numbers, np.arange(9), numbers > 0], strict=False))
    expected = io.StringIO()
    csv.writer(expected).writerows([names, *zip(*columns.values(), strict=True)])
    assert Table(columns).csv().decode() == expected.getvalue()


def test_csv_files_keep_text_as_text_and_numbers_as_numbers(tmp_path):
    solved().save(tmp_path)

    def rows(name):
        with open(tmp_path / name, encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    assert [row["name"] for row in rows("buses.csv")] == ["'=1+1", "Malmö <b>$x$"]
    (branch,) = rows("branches.csv")
    assert (branch["id"], float(branch["p_to_mw"])) == ("01", pytest.approx(-50))
    assert [row["to_bus"] for row in rows("devices.csv")] == ["3", ""]


def test_a_failure_leaves_nothing_of_an_earlier_solution(tmp_path):
    (tmp_path / "solved_notes.txt").write_text("mine")
    as_stored(example("grid6")).save(tmp_path)
    assert {"solved.raw", "solution_BASECASE.txt", "buses.csv"} <= set(contents(tmp_path))
    infeasible().save(tmp_path)
    left = {"solved_notes.txt", "imbd-manifest.json", "summary.json", "result.json", "path.csv"}
    assert set(contents(tmp_path)) == {*left, "report.html"}


def test_a_loaded_result_saves_again_with_its_solved_case(tmp_path):
    as_stored(example("grid6")).save(tmp_path / "first")
    before = contents(tmp_path / "first")
    for name in ("first", "second"):
        load_result(tmp_path / "first").save(tmp_path / name)
        assert contents(tmp_path / name) == before


def test_the_input_is_never_replaced(tmp_path):
    as_stored(example("grid6")).save(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="would replace this input"):
        as_stored(read(tmp_path / "solved.raw")).save(tmp_path)
    assert contents(tmp_path) == before


def test_a_result_may_be_saved_beside_its_case(tmp_path):
    folder = shutil.copytree(example_folder("grid6"), tmp_path / "case")
    before = contents(folder)
    as_stored(read(folder)).save(folder)
    assert before.items() < contents(folder).items()


def test_a_full_disk_leaves_the_earlier_result(tmp_path, monkeypatch):
    solved().save(tmp_path)
    before, write = contents(tmp_path), Path.write_bytes

    def fill_up(path, content):
        if path.name == "devices.csv":
            raise OSError(28, "No space left on device")
        write(path, content)

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(InputError, match="No space left"):
        solved(two_buses(name="later")).save(tmp_path)
    assert contents(tmp_path) == before


def test_a_folder_that_cannot_be_used_is_found_without_making_anything(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file is not a folder"):
        check_folder(tmp_path / "file" / "below")
    check_folder(tmp_path / "not" / "yet")
    assert list(contents(tmp_path)) == ["file"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: text.replace('"format_version":2', '"format_version":3'),
            "format 3.*upgrade",
        ),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"Network"', '"os.system"'), "damaged"),
        (lambda text: text.replace('"parts":[[1.045,1.0]]', '"parts":[[1.045]]'), "damaged"),
        (lambda text: "[]", "not a saved result"),
    ],
)
def test_a_record_that_cannot_be_read_is_named(change, message, tmp_path):
    Result.from_solution(solution()).save(tmp_path)
    record = tmp_path / "result.json"
    record.write_text(change(record.read_text()))
    with pytest.raises(InputError, match=rf"result\.json: .*{message}"):
        load_result(tmp_path)


def test_a_record_cannot_name_files_outside_its_folder(tmp_path):
    (tmp_path / "precious").touch()
    solved().save(tmp_path / "out")
    record = tmp_path / "out" / "result.json"
    record.write_text(
        json.dumps(json.loads(record.read_text()) | {"solved_files": ["../precious"]})
    )
    solved().save(tmp_path / "out")
    assert (tmp_path / "precious").exists()


def test_a_missing_result_is_named(tmp_path):
    with pytest.raises(InputError, match="no saved result"):
        load_result(tmp_path / "nowhere")


@pytest.mark.slow
def test_a_result_saved_in_format_1_still_loads_and_starts_a_solve():
    folder = Path(__file__).parent / "format1"
    result = load_result(folder)
    saved = strict_json((folder / "summary.json").read_text())
    assert (result.status, result.iterations) == (saved["status"], saved["iterations"])
    assert result.objective == pytest.approx(saved["objective"], rel=1e-12)
    assert result.max_violation < 1e-5
    assert list(result.devices["kind"]) == ["tap", "tap", "shift", "shunt"]
    again = imbd.solve(result.network, start=result)
    assert again.objective == pytest.approx(result.objective, rel=1e-3)
