"""Warnings, streams that take no more, and runs that were cut short."""

import os
import subprocess
import sys
import warnings

import pytest
from made_results import solved

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.examples import example_folder
from pyomo_imbd.formats.psse import Writer
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.sweep import Run, Sweep

CASE = str(example_folder("grid6"))
COMMAND = [sys.executable, "-m", "pyomo_imbd"]
needs_full = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")


@pytest.mark.filterwarnings("always")
def test_a_warning_is_one_sentence(tmp_path, capfd, monkeypatch):
    def fail(self):
        warnings.warn("use df.loc[row] = value", FutureWarning, stacklevel=1)
        for _ in range(2):
            warnings.warn("a set point\n   was moved.", stacklevel=1)
        raise ValueError("a record is too long")

    monkeypatch.setattr(Writer, "write", fail)
    before = warnings.showwarning
    assert main(["flow", CASE, "--quiet", "--out", str(tmp_path)]) == 0
    assert [line for line in capfd.readouterr().err.splitlines() if "Notice" not in line] == [
        "Warning: a set point was moved.",
        "Warning: the solved case is not written, since a record is too long.",
    ]
    assert warnings.showwarning is before


@needs_full
@pytest.mark.parametrize("flag", ["--help", "--version", pytest.param("", marks=pytest.mark.slow)])
def test_a_full_standard_output_is_one_message(flag, tmp_path):
    words = [flag] if flag else ["flow", CASE, "--quiet", "--out", tmp_path]
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, *words], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert [line for line in done.stderr.splitlines() if "Notice" not in line] == [
        "imbd: error: cannot write to standard output: No space left on device"
    ]
    assert flag or imbd.load_result(tmp_path).status == "solved"


@pytest.mark.slow
@pytest.mark.parametrize("is_full", [False, pytest.param(True, marks=needs_full)])
def test_a_study_is_saved_though_nobody_takes_its_progress(is_full, tmp_path):
    unread, pipe = os.pipe()
    os.close(unread)
    with open(pipe, "w") as closed, open("/dev/full" if is_full else os.devnull, "w") as full:
        stream = full if is_full else closed
        words = ["solve", CASE, "--out", tmp_path]
        done = subprocess.run([*COMMAND, *words], stdout=stream, stderr=stream)
    assert done.returncode == (2 if is_full else 0)
    assert imbd.load_result(tmp_path).status == "solved"


@pytest.mark.parametrize("message", ["", "2 limits are broken", "the time limit was reached"])
@pytest.mark.parametrize("status", ["solved", "failed"])
def test_every_kind_of_summary_says_once_that_time_ran_out(message, status):
    late = solved(status=status, message=message, stopped="time limit")
    for result in (late, BlockResults({"a": late}, 1.0), Sweep([Run(None, 0.1, late)])):
        for text in (str(result), result.summary().text(), result._repr_html_()):
            assert text.count("time limit") == 1
            assert message in text
    assert "time limit" not in str(solved())


def test_a_long_list_of_remarks_does_not_hide_the_time_limit():
    runs = [Run(None, None, solved(stopped=why)) for why in [*["stalled"] * 6, "time limit"]]
    for start, run in enumerate(runs):
        run.start = start
    assert "1 run reached the time limit." in str(Sweep(runs))
