import json
import subprocess
import sys

import check
import gocase
import pytest
from public_cases import TOOLS

import pyomo_imbd as imbd
from pyomo_imbd.examples import example_folder

CASE = example_folder("grid30")


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solution")
    imbd.solve(CASE, fixed=True, out=folder)
    return folder / "solution_BASECASE.txt"


def test_no_tool_mentions_the_product():
    assert not [path.name for path in TOOLS.glob("*.py") if "pyomo_imbd" in path.read_text("utf-8")]


def test_the_checker_notices_a_megawatt_too_many(solution):
    case, point = gocase.read(CASE), check.read_solution(solution)
    assert check.check(case, point)["feasible"]
    point["generator"][case.gen.key[0]][0] += 1 / case.base
    report = check.check(case, point)
    assert not report["feasible"]
    assert report["balance"] == pytest.approx(1 / case.base, abs=1e-5)


@pytest.mark.slow
def test_an_outage_is_solved_and_one_of_an_unknown_unit_is_left_out(solution, tmp_path):
    _, start, end, circuit = gocase.read(CASE).branch.key[0]
    con = tmp_path / "case.con"
    con.write_text(
        f"CONTINGENCY LINE\nOPEN BRANCH FROM BUS {start} TO BUS {end} CIRCUIT {circuit}\nEND\n"
        "CONTINGENCY UNIT\nREMOVE UNIT 1 FROM BUS 999\nEND\nEND\n"
    )
    command = [sys.executable, TOOLS / "outages.py", CASE, solution, con]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (report["contingencies"], report["splitting"], report["unsolved"]) == (1, 0, [])
