from dataclasses import replace

import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.formats.contingencies import read_contingencies
from pyomo_imbd.network.outages import Analysis, every_single_outage
from pyomo_imbd.network.outages.contingency import applied

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("area", [6, 40])
def test_one_areas_outages_are_the_power_flows_without_their_elements(shared, area):
    case = shared / "cases/planning/alberta_2013_FLL.raw"
    result = imbd.power_flow(case, contingencies="all", areas=[area], min_kv=138, new_only=True)
    found, network = result.outage_violations, result.network
    assert set(found["area"]) == {area} and found["base_kv"].min() >= 138
    assert set(found["contingency"]) == set(result.security["insecure"])
    listed = {each.label: each for each in every_single_outage(network)}
    analysis = Analysis(network, result.state, scheduled=True)
    for label, rows in found.groupby("contingency"):
        outputs = zip(network.generators, analysis.after(listed[label]).state.pg, strict=True)
        shared_out = network.replace(generators=[replace(unit, p=p) for unit, p in outputs])
        rest = imbd.power_flow(applied(shared_out, listed[label]))
        values = {f"bus {number}": vm for number, vm in rest.buses["vm"].items()}
        loadings = rest.branches["loading_percent"] * rest.branches["rating_mva"] / 100
        values |= {b.label: mva for b, mva in zip(rest.network.branches, loadings, strict=True)}
        assert rows["after"].tolist() == approx([values[e] for e in rows["element"]], rel=1e-4)


@pytest.mark.parametrize("name", ["sample_v33.raw", "sample_v35.raw"])
def test_a_planning_cases_dc_and_multi_section_lines(shared, tmp_path, name):
    network = imbd.read(shared / f"cases/planning/{name}")
    first, last = network.dc_lines[0], next(e for e in network.dc_lines if "VDC" in e.id)
    (tmp_path / "list.con").write_text(
        f"CONTINGENCY A\nBLOCK TWOTERMDC '{first.id}'\nBLOCK VSCDC '{last.id}'\n"
        "OPEN LINE FROM BUS 204 TO BUS 201 CIRCUIT &1\nEND\nEND\n"
    )
    (found,) = read_contingencies(tmp_path / "list.con", network).contingencies
    assert found.elements[:2] == (first, last)
    assert [each.label.split()[1] for each in found.elements[2:]] == ["201-207", "204-207", "207"]
