"""Folders of every kind: those that releases stored, and one saved over another.

`stored/COMMIT/NAME` was saved by that release, from the bundled grid6, and `NAME.txt` is what it
printed. They stand for users' folders, so they are never made anew.
"""

import io
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from made_results import solution, solved

import pyomo_imbd as imbd
from pyomo_imbd.results import encoding
from pyomo_imbd.results.manifest import MANIFEST
from pyomo_imbd.results.solution import Part
from pyomo_imbd.results.sweep import Run, Sweep
from pyomo_imbd.results.table import Table

STORED = Path(__file__).parent / "stored"
FOLDERS = [
    *(f"aabede6/{name}" for name in ("solve", "sweep")),
    *(f"bee3abe/{name}" for name in ("solve", "flow", "secure", "voltvar", "custom")),
    *(f"bee3abe/{name}" for name in ("blocks", "schedule", "sweep")),
]
KINDS = [f"bee3abe/{name}" for name in ("secure", "blocks", "schedule", "sweep")]


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def names_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*")}


def assert_holds(new, old):
    """Every stored key has its value. Later releases may add keys."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-9, abs=1e-9) if isinstance(old, float) else old)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_released_folder_opens_whole(name, tmp_path):
    loaded = imbd.load_result(STORED / name)
    loaded.save(tmp_path)
    again = files_in(tmp_path)
    for file, content in files_in(STORED / name).items():
        if file.endswith(".csv"):
            old, new = (pd.read_csv(io.BytesIO(each)) for each in (content, again[file]))
            pd.testing.assert_frame_equal(new[old.columns], old, atol=1e-9)
        elif file.endswith(("summary.json", "sweep.json", "blocks.json")):
            assert_holds(json.loads(again[file]), json.loads(content))
        elif not file.endswith("result.json"):
            assert again[file] == content
    assert imbd.load_result(tmp_path).to_dict() == loaded.to_dict()
    if name.startswith("bee3abe") and name != "bee3abe/blocks":

        def steady(text):  # A rounding error depends on the machine. A row and a unit are new.
            return [
                line.replace(" per hour, which", ", which")
                for line in text.splitlines()
                if not line.lstrip().startswith(("Checked", "Periods"))
            ]

        assert steady(str(loaded)) == steady((STORED / f"{name}.txt").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KINDS, "bee3abe/flow", "bee3abe/voltvar"])
def test_any_result_can_be_laid_out_without_knowing_its_kind(name):
    result = imbd.load_result(STORED / name)
    assert result.summary().title in result.summary().html()
    assert any(len(table.frame()) for table in result.tables().values())
    assert result.pictures() or result.members()
    for picture in result.pictures():
        figure = getattr(imbd.plot, picture)(result)
        assert figure.axes
        plt.close(figure)


@pytest.mark.slow
@pytest.mark.parametrize("has_manifest", [False, True])
@pytest.mark.parametrize("earlier", FOLDERS)
def test_saving_leaves_only_the_users_own_of_an_earlier_study(earlier, has_manifest, tmp_path):
    later = imbd.load_result(STORED / KINDS[2 if "blocks" in earlier else 1])
    folder = tmp_path / "used"
    if has_manifest:
        imbd.load_result(STORED / earlier).save(folder)
    else:
        shutil.copytree(STORED / earlier, folder)
    solved().save(folder / "scenario_mine")
    inner = [path.name for path in folder.iterdir() if path.is_dir()]
    own = {"notes.csv", "solved_by_hand.txt", *(f"{name}/notes.txt" for name in inner)}
    own |= {"moves.csv", "contingencies.csv", "energy.csv"} - names_in(folder)
    for name in own:
        (folder / name).write_text("mine")
    own |= {f"scenario_mine/{name}" for name in files_in(folder / "scenario_mine")}
    later.save(folder)
    later.save(tmp_path / "fresh")
    assert set(files_in(folder)) == own | set(files_in(tmp_path / "fresh"))
    assert imbd.load_result(folder).to_dict() == later.to_dict()


def test_what_a_release_left_of_several_studies_goes_too(tmp_path):
    for name in ("schedule", "sweep", "blocks", "solve"):
        shutil.copytree(STORED / "bee3abe" / name, tmp_path / "used", dirs_exist_ok=True)
    for name in ("used", "fresh"):
        solved().save(tmp_path / name)
    assert names_in(tmp_path / "used") == names_in(tmp_path / "fresh")


def test_the_manifest_tells_the_kind_and_only_without_one_the_age(tmp_path):
    for name in ("solve", "blocks"):
        shutil.copytree(STORED / "bee3abe" / name, tmp_path, dirs_exist_ok=True)
    os.utime(tmp_path / "result.json", (1, 1))
    assert imbd.load_result(tmp_path).kind == "blocks"
    solved().save(tmp_path)
    shutil.copytree(STORED / "bee3abe/blocks", tmp_path, dirs_exist_ok=True)
    os.utime(tmp_path / "result.json", (1, 1))
    assert imbd.load_result(tmp_path).kind == "result"


def test_a_manifest_cannot_lead_out_of_its_folder(tmp_path):
    outside, folder = tmp_path / "outside", tmp_path / "out"
    for place in (outside, folder):
        solved().save(place)
    before = files_in(outside)
    (folder / "link").symlink_to(outside)
    (folder / "linked.csv").symlink_to(outside / "buses.csv")
    files = ["../outside/buses.csv", str(outside / "path.csv"), "link/devices.csv", "linked.csv"]
    folders = ["../outside", str(outside), "link", "..", ".", ""]
    listed = {"format_version": 1, "kind": "result", "files": files, "folders": folders}
    (folder / MANIFEST).write_text(json.dumps(listed))
    solved().save(folder)
    assert files_in(outside) == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[", "damaged"),
        ('{"format_version": 2}', "upgrade"),
        ('{"format_version": 1, "kind": "other"}', "kind 'other'"),
    ],
)
def test_a_manifest_that_cannot_be_read_is_named_and_can_be_saved_over(text, message, tmp_path):
    imbd.load_result(STORED / "bee3abe/schedule").save(tmp_path)
    (tmp_path / MANIFEST).write_text(text)
    with pytest.raises(imbd.InputError, match=f"{MANIFEST}: .*{message}"):
        imbd.load_result(tmp_path)
    solved().save(tmp_path)
    assert not (tmp_path / "periods.csv").exists()


@pytest.mark.parametrize("fault", [PermissionError(13, "in use"), KeyboardInterrupt()])
@pytest.mark.parametrize("moves_made", [0, 5, 20, 35])
def test_a_save_that_fails_part_way_changes_nothing(moves_made, fault, tmp_path, monkeypatch):
    shutil.copytree(STORED / "bee3abe/schedule", tmp_path, dirs_exist_ok=True)
    before, move, left = (files_in(tmp_path), names_in(tmp_path)), os.replace, [1] * moves_made

    def failing(source, target):
        if not left:
            raise fault
        left.pop()
        move(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises((imbd.InputError, KeyboardInterrupt)):
        imbd.load_result(STORED / "bee3abe/blocks").save(tmp_path)
    assert (files_in(tmp_path), names_in(tmp_path)) == before


def test_an_earlier_studys_file_stays_where_it_is_the_input(tmp_path):
    shutil.copytree(STORED / "bee3abe/sweep", tmp_path, dirs_exist_ok=True)
    case = next(tmp_path.glob("*/solved.raw"))
    imbd.power_flow(case, out=tmp_path)
    assert case.exists()
    assert not (case.parent / "result.json").exists()


def test_a_sweep_that_maximises_keeps_its_best_run(tmp_path):
    runs = [Run(name, None, solved(model_objective=own)) for name, own in (("a", 1.0), ("b", 2.0))]
    for run in runs:
        run.sense = -1
    Sweep(runs).save(tmp_path)
    assert imbd.load_result(tmp_path).best.scenario == "b"
    for path in tmp_path.rglob("imbd-*.json"):  # As a release stored it.
        path.unlink()
    assert imbd.load_result(tmp_path).best.scenario == "b"


@pytest.mark.slow
def test_a_sweep_replaces_another_study_and_extends_a_sweep(tmp_path):
    shutil.copytree(STORED / "bee3abe/blocks", tmp_path, dirs_exist_ok=True)
    network, here = imbd.example("grid6"), {"out": tmp_path, "jobs": 1}
    imbd.sweep(network, scenarios={"a": {"fixed": True}}, **here)
    assert not list(tmp_path.glob("block*"))
    scenarios = {"a": {"max_moves": -1}, "b": {"relaxed": True}}
    done = imbd.sweep(network, scenarios=scenarios, **here)
    assert list(done.table["status"]) == ["failed", "relaxed"]
    pd.testing.assert_frame_equal(imbd.load_result(tmp_path).table, done.table)
    assert imbd.sweep(network, scenarios={"a": {"fixed": True}}, **here).runs[0].reused
    assert imbd.sweep(network, scenarios={"b": {"relaxed": True}}, **here).runs[0].reused
    solved().save(tmp_path)
    assert not list(tmp_path.glob("s[cw]e*"))


def test_a_study_needs_only_a_part_and_its_line_in_the_registry(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Bound(Part):
        key = "bound"
        value: float

        def figures(self, solution):
            return {"lower_bound": self.value}

        def rows(self, solution):
            yield "Bound", solution.with_unit(self.value)

        def tables(self, solution):
            return {"bounds": Table({"value": [self.value]})}

    monkeypatch.setattr(encoding, "PARTS", (*encoding.PARTS, Bound))
    monkeypatch.setitem(encoding.RECORDS, "Bound", Bound)
    imbd.Result(solution().with_parts(Bound(12.5))).save(tmp_path)
    loaded = imbd.load_result(tmp_path)
    assert loaded.to_dict()["lower_bound"] == 12.5
    assert "12.5 per hour" in str(loaded)
    assert (tmp_path / "bounds.csv").read_text().split() == ["value", "12.5"]
    solved().save(tmp_path)
    assert not (tmp_path / "bounds.csv").exists()
