import inspect
import os
import shutil
import signal
import subprocess
import sys

import pytest
from made_results import strict_json
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import formats
from pyomo_imbd.cli import main, parser
from pyomo_imbd.examples import example_folder

CASE = example_folder("grid6")
COMMAND = [sys.executable, "-m", "pyomo_imbd"]
KEYS = {
    *("status", "objective", "relaxed_objective", "interval_hours", "adjusted"),
    *("percent_adjusted", "max_violation", "iterations", "seconds", "diagnosis"),
    *("optimality_error", "stopped", "matches_network", "model_objective"),
    *("losses_mw", "violations"),
}


@pytest.fixture
def run(capfd):
    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    return run


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "pyomo_imbd", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    out, modules = imported_by("--help")
    assert "sweep" in out
    assert "argparse" in modules
    assert not modules & {"numpy", "pyomo", "pandas"}


@pytest.mark.slow
def test_json_stands_alone_even_when_the_solver_talks_and_needs_no_pandas(tmp_path):
    talk = ["--solver-option", "print_level=5"]
    out, modules = imported_by("solve", CASE, "--json", "--out", tmp_path, *talk)
    assert strict_json(out) == strict_json((tmp_path / "summary.json").read_text())
    assert set(strict_json(out)) >= KEYS
    assert any("Number of Iterations" in line for line in modules)
    assert not modules & {"pandas", "matplotlib"}


@pytest.mark.slow
def test_with_no_case_it_solves_the_example(run):
    code, out, err = run("solve")
    assert code == 0
    assert out.startswith("grid30: solved")
    assert f"{imbd.solve(imbd.example()).objective:,.2f} per hour" in out
    assert "Stage I" in err
    assert "Stage I" not in run("solve", CASE, "--quiet")[2]


def test_relaxed_is_a_success(run):
    code, out, _ = run("solve", CASE, "--relaxed", "--json")
    answer = strict_json(out)
    assert (code, answer["status"]) == (0, "relaxed")
    assert answer["objective"] == approx(answer["relaxed_objective"])


def test_no_solution_is_exit_code_1_with_a_diagnosis(run, tmp_path):
    case = shutil.copytree(CASE, tmp_path / "case")
    text = (case / "case.raw").read_text()
    (case / "case.raw").write_text(text.replace("\n6,'1',1,1,1,", "\n6,'1',1,1,1,9"))
    code, out, _ = run("solve", case, "--json", "--out", tmp_path / "out")
    answer = strict_json(out)
    assert (code, answer["status"], answer["objective"]) == (1, "infeasible", None)
    assert set(answer["diagnosis"][0]) == {"kind", "element", "amount", "unit"}
    assert not list(tmp_path.glob("out/sol*"))
    assert "Diagnosis" in run("solve", case)[1]


def test_every_flag_is_a_python_keyword():
    solve = parser()._subparsers._group_actions[0].choices["solve"]
    flags = {action.dest for action in solve._actions} - {"help", "json", "quiet"}
    keywords = {*inspect.signature(imbd.solve).parameters, *inspect.signature(imbd.read).parameters}
    assert "line_limits" in flags
    assert flags <= keywords


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "COMMAND"),
        (["solve", "missing.raw"], "missing.raw"),
        (["solve", CASE, "--k-adj", "nan"], "--k-adj"),
        (["solve", CASE, "--max-moves", "-1"], "--max-moves"),
        (["solve", CASE, "--taps", "1.1"], "taps"),
        (["solve", CASE, "--solver-option", "tol"], "NAME=VALUE"),
        (["solve", CASE, "--solver", "nonesuch"], "nonesuch"),
        (["solve", CASE, "--out", CASE / "case.raw" / "below"], "not a folder"),
        (["inspect", CASE, "--write-controls", CASE / "case.json"], "case.json"),
        (["sweep", CASE], "--k-adj"),
        (["sweep", CASE, "--k-adj", "1,x"], "'x'"),
        (["sweep", CASE, "--k-adj", "1", "--jobs", "0"], "jobs"),
    ],
)
def test_bad_input_is_exit_code_2_and_one_message_before_any_solving(run, arguments, message):
    code, out, err = run(*arguments)
    (line,) = (line for line in err.splitlines() if not line.startswith("Notice"))
    assert (code, out) == (2, "")
    assert line.startswith("imbd: error: ")
    assert message in line


def test_out_never_replaces_a_controls_file(run, tmp_path):
    controls = tmp_path / "devices.csv"
    run("inspect", CASE, "--write-controls", controls)
    code, _, err = run("solve", CASE, "--controls", controls, "--out", tmp_path)
    assert (code, [path.name for path in tmp_path.iterdir()]) == (2, ["devices.csv"])
    assert "would replace this input" in err


def test_inspect_counts_what_is_in_service(run, shared):
    code, out, _ = run("inspect", shared / "cases/go/ieee14", "--json")
    facts = strict_json(out)
    names = [
        "buses",
        "generators",
        "branches",
        "tap_changers",
        "phase_shifters",
        "switched_shunts",
        "islands",
    ]
    assert code == 0
    assert [facts[name] for name in names] == [15, 6, 22, 1, 2, 3, 1]
    assert (facts["load_mw"], facts["load_mvar"]) == approx((273.9, 78.5))
    facts = strict_json(run("inspect", shared / "cases/go/617", "--json")[1])
    assert facts["stored_mismatch_mva"] == approx(0.02, abs=0.01)


def test_the_starting_controls_change_nothing_and_edits_to_them_are_kept(run, tmp_path):
    controls = tmp_path / "controls.csv"
    assert run("inspect", CASE, "--write-controls", controls)[0] == 0
    assert run("inspect", CASE, "--controls", controls)[1] == run("inspect", CASE)[1]
    controls.write_text("edited")
    assert run("inspect", CASE, "--write-controls", controls)[0] == 2
    assert controls.read_text() == "edited"


@pytest.mark.slow
def test_sweep_prints_its_runs_and_resumes(run, tmp_path):
    arguments = ["sweep", CASE, "--k-adj", "1,0", "--jobs", "1", "--out", tmp_path]
    code, out, _ = run(*arguments, "--json")
    runs = strict_json(out)["runs"]
    assert (code, [one["k_adj"] for one in runs]) == (0, [1, 0])
    assert set(runs[0]) >= KEYS
    _, out, err = run(*arguments)
    assert err.count("saved earlier") == 2
    assert f"{runs[0]['objective']:,.2f}" in out


def test_ctrl_c_while_reading_still_gives_the_object(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(formats, "read", interrupt)
    code, out, _ = run("solve", CASE, "--json")
    assert (code, strict_json(out)["status"]) == (1, "failed")
    assert set(strict_json(out)) >= KEYS


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX process groups")
def test_ctrl_c_ends_a_sweep_cleanly_with_its_finished_runs():
    weights = ",".join(map(str, range(300)))
    arguments = ["sweep", CASE, "--k-adj", weights, "--jobs", "1", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    as_in_a_terminal = {
        "start_new_session": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with subprocess.Popen([*COMMAND, *arguments], **pipes, **as_in_a_terminal) as process:
        next(line for line in process.stderr if line.startswith("[1/300]"))
        os.killpg(process.pid, signal.SIGINT)
        out, err = process.communicate()
    runs = strict_json(out)["runs"]
    assert (runs[0]["status"], runs[-1]["status"]) == ("solved", "failed")
    assert all(line.startswith("[") for line in err.splitlines())


@pytest.mark.slow
def test_a_closed_pipe_and_a_narrow_encoding_give_no_traceback(tmp_path):
    case = shutil.copytree(CASE, tmp_path / "Malmö")
    narrow = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, "inspect", case], capture_output=True, env=narrow)
    assert (done.returncode, done.stdout[:5]) == (0, b"Malm?")
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "inspect", case], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, b"Error" in done.stderr) == (0, False)
