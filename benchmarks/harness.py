"""What the benchmarks share: their options, the log, isolated runs and Markdown tables.

They need a POSIX system.
"""

import argparse
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

TOOLS = Path(__file__).resolve().parents[1] / "tools"
sys.path.append(str(TOOLS))
import public_cases  # noqa: E402

CASES = public_cases.folder()
SHARED = CASES.parent


def public_case(name):
    """The path of a case such as "go/617". Without it, exit and say how to get it."""
    try:
        return public_cases.find(name)
    except FileNotFoundError as error:
        sys.exit(str(error))


def parser(description, timeout):
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = options.add_argument
    add("--cases", nargs="+", default=["*"], metavar="NAME", help="only these; * is a wildcard")
    add("--log", type=Path, help="append each run to this file, and skip the runs that it holds")
    add("--report", action="store_true", help="run nothing, and print what the log holds")
    add("--timeout", type=int, default=timeout, help="seconds for one run (default: %(default)s)")
    return options


def chosen(names, patterns):
    found = [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]
    if not found:
        sys.exit(f"no case matches; there are: {', '.join(names)}")
    return found


class Log:
    """One JSON object a line. Several processes may append to it at once."""

    def __init__(self, path):
        self.path = path

    def rows(self, **key):
        rows = map(json.loads, self.path.read_text().splitlines())
        return [row for row in rows if key.items() <= row.items()]

    def add(self, row):
        with self.path.open("a") as file:
            file.write(json.dumps(row) + "\n")
        print(*list(row.values())[:5], file=sys.stderr)


@contextmanager
def open_log(path):
    with tempfile.TemporaryDirectory() as folder:
        path = path or Path(folder, "log.jsonl")
        path.touch()
        yield Log(path)


def record(log, key, run, timeout):
    """Log `run()` from a forked process, unless it is logged. A crash or time-out is a row."""
    if log.rows(**key):
        return
    own_alarm = signal.alarm(0)
    if (child := os.fork()) == 0:
        # Ctrl-C must end the process, not be logged as the run's result.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.alarm(timeout)
        try:
            log.add(key | run())
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)
    ending = -os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    signal.alarm(own_alarm)
    if not log.rows(**key) and ending not in (signal.SIGINT, signal.SIGTERM):
        log.add(key | {"status": "time-out" if ending == signal.SIGALRM else "crashed"})


def in_parallel(function, items, jobs):
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        list(pool.map(function, items))


def shown(number, form):
    return "" if number is None else format(number, form)


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|")
    print()


def print_conditions(conditions):
    """Print each (text, whether it holds), and return the exit code."""
    conditions = list(conditions)
    print_table(
        ("Condition", "Holds"), [(text, "yes" if holds else "NO") for text, holds in conditions]
    )
    return int(not all(holds for _, holds in conditions))
