"""A written case keeps what was given in Python, and what a power flow has no business changing."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from pytest import approx
from raw_text import everything, shaken, written

import pyomo_imbd as imbd
from pyomo_imbd.network import State
from pyomo_imbd.network.grid import Kept, solved_files

pytestmark = pytest.mark.filterwarnings("ignore:solved.raw moves the control bands")
GO1 = Path(__file__).parents[1] / "flow/cases/go1_areas"
COSTS = [
    imbd.Polynomial((0, 3000)),
    imbd.Polynomial((50, 3000, 800)),
    imbd.Piecewise(((0.1, 40), (0.2, 90), (0.5, 400))),
]


def case(dialect, folder):
    if dialect == "psse":
        return everything().read(folder)
    return imbd.read(GO1) if dialect == "go1" else imbd.example("grid6")


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("dialect", ["psse", "go1", "go2"])
def test_units_costs_and_limits_are_read_back(dialect, cost, tmp_path):
    network = case(dialect, tmp_path)
    unit = imbd.Generator(2, 0, 0.5, cost=cost, id="peaker", q_per_p=0.2, participation=0.0)
    network = network.change(network.generators[0], cost=cost, pmax=3.0, responds="down").add(unit)
    network = network.change(network.branches[0], rating=0.7, emergency_rating=0.8, angle_max=0.3)
    network = network.change(network.buses[1], vmin=0.97)
    again = written(network, State.stored_in(network), tmp_path / "out")
    for one, other in zip(network.generators, again.generators, strict=True):
        assert [other.cost(p) for p in (0.1, 0.37)] == approx([one.cost(p) for p in (0.1, 0.37)])
        for name in ("pmax", "qmin", "q_per_p", "participation", "responds"):
            assert getattr(other, name) == getattr(one, name)
    assert again.branches[0] == network.branches[0] and again.buses[1].vmin == 0.97


@pytest.mark.parametrize("dialect", ["go1", "go2"])
def test_the_cost_file_alone_prices_a_new_unit(dialect, tmp_path):
    network = case(dialect, tmp_path).add(imbd.Generator(2, 0, 0.5, cost=COSTS[0], id="9"))
    written(network, State.stored_in(network), tmp_path)
    (tmp_path / "solved.extra.json").unlink()
    assert imbd.read(tmp_path / "solved.raw").generators[-1].cost(0.3) == approx(900)


def test_an_unedited_case_needs_no_extras_and_keeps_its_shares(tmp_path):
    folder = shutil.copytree(GO1, tmp_path / "case")
    imbd.power_flow(folder, contingencies="all", out=tmp_path / "out")
    names = {path.name for path in (tmp_path / "out").glob("solved*")}
    assert names == {"solved.raw", "solved.rop", "solved.inl"}


def test_a_held_dispatch_is_not_written_as_limits(tmp_path):
    network = everything().read(tmp_path)
    held = network.replace(generators=[replace(u, pmin=u.p, pmax=u.p) for u in network.generators])
    again = written(held, State.stored_in(held), tmp_path / "out")
    assert [unit.pmax for unit in again.generators] == [2, 2]


def test_bands_and_set_points_can_be_kept(tmp_path):
    network = everything().read(tmp_path)
    text = solved_files(network, shaken(network), Kept(bands=True, set_points=True))["solved.raw"]
    (tmp_path / "kept.raw").write_bytes(text)
    again = imbd.read(tmp_path / "kept.raw")
    assert [d.settings.band for d in again.devices] == [d.settings.band for d in network.devices]
    assert [unit.voltage_set_point for unit in again.generators] == [1.02, 1.02]


def test_an_edit_of_the_case_wins_over_its_extras_and_damaged_ones_are_refused(tmp_path):
    network = everything().read(tmp_path)
    network = network.change(network.generators[0], pmax=float("inf"))
    written(network, State.stored_in(network), tmp_path)
    raw, extras = tmp_path / "solved.raw", tmp_path / "solved.extra.json"
    raw.write_text(raw.read_text().replace("99999.0", "300"))
    again = imbd.read(raw)
    assert again.generators[0].pmax == 3 and "the case has changed" in again.notices[-1]
    record = json.loads(extras.read_text())
    record["fields"][0]["value"] = "much"
    extras.write_text(json.dumps(record))
    with pytest.raises(imbd.InputError, match=r"solved.extra.json.*fields\[0\]"):
        imbd.read(raw)
