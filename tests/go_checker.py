"""Judge a result by the independent checker of GO solutions."""

import json
import subprocess
import sys


def checked_cost(shared, case, result, folder):
    """The checker's cost per interval, once it has passed the saved solution."""
    assert result.status == "solved", result.message
    result.save(folder)
    command = [sys.executable, shared / "tools/check.py", case, folder / "solution_BASECASE.txt"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    return json.loads(run.stdout)["cost_per_interval"]
