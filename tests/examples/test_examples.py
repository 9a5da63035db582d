import json
import runpy
import subprocess
import sys

import numpy as np
import pytest

import pyomo_imbd as imbd
from pyomo_imbd.errors import InputError
from pyomo_imbd.examples import example, example_folder
from pyomo_imbd.network import State
from pyomo_imbd.network.physics import flows

NAMES = ["grid30", "grid6"]


@pytest.mark.parametrize("name", NAMES)
def test_an_example_is_meshed_balanced_and_has_every_kind_of_device(name):
    network = example(name)
    assert len(network.islands) == 1
    assert len(network.branches) >= len(network.buses)
    assert {device.kind for device in network.devices} == {"tap", "shift", "shunt"}
    assert np.abs(flows(network, State.stored_in(network)).mismatch).max() < 1e-3


def test_the_script_makes_the_bundled_files(tmp_path):
    runpy.run_path(str(example_folder().parent / "make_examples.py"))["main"](tmp_path)
    for name in NAMES:
        for file in ("case.raw", "case.json"):
            assert (tmp_path / name / file).read_text() == (example_folder(name) / file).read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_moving_the_devices_saves_money_by_an_independent_check(name, shared, tmp_path):
    costs = []
    for fixed in (True, False):
        result = imbd.solve(example(name), fixed=fixed, out=tmp_path)
        check = [
            shared / "tools/check.py",
            example_folder(name),
            tmp_path / "solution_BASECASE.txt",
        ]
        report = subprocess.run([sys.executable, *check], check=True, capture_output=True).stdout
        costs.append(json.loads(report)["cost_per_hour"])
        assert costs[-1] == pytest.approx(result.objective, rel=1e-6)
    assert costs[1] < 0.97 * costs[0]


def test_an_unknown_example_lists_the_known_ones():
    with pytest.raises(InputError, match="choose from grid30, grid6"):
        example("../data")
