"""The public RAW samples, against other readers."""

import contextlib
import io

import pytest
from pytest import approx
from raw_text import mismatch_mva

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import psse


@pytest.fixture
def samples(shared):
    return shared / "cases/formats"


def test_every_sample_is_read_but_the_invalid_one(samples):
    files = [path for path in samples.rglob("*") if path.suffix.lower() == ".raw"]
    refused = {}
    for path in files:
        try:
            psse.read(path)
        except InputError as error:
            refused[path.name] = error.line, error.field
    assert len(files) >= 29 and refused == {"IEEE_14_bus_invalid.raw": (1, "SBASE")}


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("IEEE_14_bus", "IEEE_14_bus_delimiter"),
        ("IEEE_14_bus", "IEEE_14_bus_whitespaceAsDelimiter"),
        ("IEEE_14_bus", "IEEE_14_bus_rev35"),
        ("IEEE_14_bus", "IEEE_14_bus_nodeBreaker_rev35"),
        ("IEEE_14_bus", "IEEE_14_isolated_buses"),
        ("IEEE_24_bus", "IEEE_24_bus_rev35"),
    ],
)
def test_twins_are_one_network(name, twin, samples):
    one, other = (psse.read(samples / f"powsybl/{stem}.raw") for stem in (name, twin))
    assert one == other


@pytest.mark.parametrize(
    "name",
    [
        "matpower/t_psse_case2.raw",
        "powermodels/case3.raw",
        "powermodels/case30.raw",
        "powsybl/IEEE_14_bus.raw",
        "powsybl/Illinois200.RAW",
    ],
)
def test_a_state_solved_by_another_tool_balances(name, samples):
    assert mismatch_mva(psse.read(samples / name)) < 0.06


@pytest.mark.parametrize("name", ["powermodels/case30.raw", "powsybl/Illinois200.RAW"])
def test_grg_pssedata_reads_the_same_values(name, samples):
    grg = pytest.importorskip("grg_pssedata.io")
    with contextlib.redirect_stderr(io.StringIO()):
        case = grg.parse_psse_case_file(str(samples / name))
    network = psse.read(samples / name)
    ours = {
        "buses": [(bus.number, bus.vm, bus.vmax) for bus in network.buses],
        "loads": [(load.bus, 100 * load.p, 100 * load.q) for load in network.loads],
        "units": [(unit.bus, 100 * unit.pmax, 100 * unit.qmin) for unit in network.generators],
        "lines": [(b.to_bus, b.x, b.charging) for b in network.branches if not b.transformer],
    }
    theirs = {
        "buses": [(bus.i, bus.vm, bus.nvhi) for bus in case.buses],
        "loads": [(load.i, load.pl, load.ql) for load in case.loads if load.status],
        "units": [(unit.i, unit.pt, unit.qb) for unit in case.generators if unit.stat],
        "lines": [(line.j, line.x, line.b) for line in case.branches if line.st],
    }
    for table, rows in theirs.items():
        assert ours[table] == [approx(row) for row in rows]
