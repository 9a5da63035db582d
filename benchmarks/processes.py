"""Run each tool as a whole process, and describe the run in the same words for all."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from harness import TOOLS

HERE = Path(__file__).resolve().parent
SOLUTION = "solution_BASECASE.txt"
RELEASE = "bee3abe"
_FIGURES = "status", "objective", "iterations", "interval_hours"
_MAXRSS_PER_MB = 1e6 if sys.platform == "darwin" else 1e6 / 1024


def imbd(arguments, folder, timeout):
    """The command as a user runs it. A GO case's solution is written and checked."""
    split, is_go = folder / "split.json", Path(arguments[0]).is_dir()
    out = ["--out", folder / "out"] if is_go else []
    command = [HERE / "timed_imbd.py", split, "solve", *arguments, "--json", *out]
    row, answer = measure(command, folder, timeout)
    row |= {name: answer[name] for name in _FIGURES if answer}
    if split.exists():
        row["split"] = json.loads(split.read_text())
    return row | _verdict(arguments[0], folder / "out" / SOLUTION)


def release(arguments, folder, timeout):
    """The command of the last release."""
    command = ["-m", "pyomo_imbd", "solve", *arguments, "--json"]
    row, answer = measure(command, folder, timeout, is_release=True)
    return row | {name: answer[name] for name in _FIGURES if answer}


def notebook(arguments, folder, timeout):
    """With the seconds of the solve alone."""
    row, answer = measure([HERE / "notebook_solves.py", *arguments], folder, timeout)
    return row | answer


@cache
def _released_source():
    """From this repository's history."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


@cache
def _compiled(source):
    """To bytecode, as an installed package is."""
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", Path(source, "pyomo_imbd")], check=True
    )
    return str(source)


def casadi(arguments, folder, timeout):
    command = [TOOLS / "peer.py", arguments[0], "--out", folder / SOLUTION]
    row, answer = measure(command, folder, timeout)
    if answer:
        last = answer["discrete"]
        solved = last["status"] in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        row["status"] = "solved" if solved else "failed"
        row["objective"] = last["cost_per_hour"] if solved else None
        row["iterations"] = answer["relaxed"]["iterations"] + last["iterations"]
    return row | _verdict(arguments[0], folder / SOLUTION)


def plain_peer(tool, arguments, folder, timeout):
    row, answer = measure([HERE / "peers.py", tool, arguments[0]], folder, timeout)
    return row | answer


def bare_imbd(arguments, folder, timeout):
    """With nothing wrapped, so that nothing is imported early."""
    row, _ = measure(["-m", "pyomo_imbd", *arguments], folder, timeout)
    return row | ({"status": "done"} if row["exit code"] == 0 else {})


def measure(command, folder, timeout, is_release=False):
    """A Python process's time and peak memory, and the JSON object that it printed."""
    output, errors = folder / "stdout", folder / "stderr"
    source = _compiled(_released_source().name if is_release else HERE.parent)
    place = {"cwd": folder, "env": os.environ | {"PYTHONPATH": source}}
    with output.open("w") as out, errors.open("w") as err:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *command], stdout=out, stderr=err, start_new_session=True, **place
        )
    timer = threading.Timer(timeout, _end, [process])
    timer.start()
    try:
        _, ending, usage = os.wait4(process.pid, 0)
    except KeyboardInterrupt:
        _end(process)
        raise
    finally:
        timer.cancel()
    seconds = time.perf_counter() - began
    process.returncode = os.waitstatus_to_exitcode(ending)
    row = {
        "status": "time-out" if seconds >= timeout else "failed",
        "seconds": seconds,
        "processor seconds": usage.ru_utime + usage.ru_stime,
        "MB": usage.ru_maxrss / _MAXRSS_PER_MB,
        "exit code": process.returncode,
    }
    if process.returncode:
        row["error"] = errors.read_text()[-300:]
    text = "\n" + output.read_text()
    with suppress(ValueError):
        return row, json.loads(text[text.index("\n{") :])
    return row, {}


def _end(process):
    """With its group, since Egret runs its solver as a further process."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _verdict(case, solution):
    if not solution.exists():
        return {}
    return {"check": "passes" if run_checker(case, solution).returncode == 0 else "FAILS"}


def run_checker(case, solution):
    command = [sys.executable, TOOLS / "check.py", case, solution]
    return subprocess.run(command, capture_output=True, check=False)
