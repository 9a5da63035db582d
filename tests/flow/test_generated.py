"""Properties of generated grids. benchmarks/generated.py tries 2,000."""

import generated_grids as grids
import pytest

import pyomo_imbd as imbd

pytestmark = pytest.mark.slow
# Only here may the power flow of the remaining grid differ: its reference has no reactive limits.
FREE_REFERENCE = "in the peer's answer a unit is beyond its reactive limit"


@pytest.mark.parametrize("seed", [*range(12), 30, 64, 1097])
def test_an_outage_is_the_power_flow_of_the_grid_without_the_element(seed):
    network = grids.grid(seed)
    _, outages = grids.outages(network, seed)
    assert any(outage.state for outage in outages)
    for outage in outages:
        if outage.state:
            assert grids.own_fault(network, outage) is None
            rest, ours = grids.remaining(network, outage), grids.as_found(network, outage.state)
            assert grids.comparison(rest, ours, grids.by_ourselves) == grids.AGREES
        elif not outage.ending.converged and outage.message != "no generator is left":
            found = grids.comparison(grids.remaining(network, outage), None, grids.by_ourselves)
            assert found in (grids.NEITHER, FREE_REFERENCE)


def test_outages_agree_with_pandapower_where_it_keeps_the_rules():
    found = []
    for seed in range(2, 10, 2):
        network = grids.grid(seed)
        for outage in grids.outages(network, seed, 3)[1]:
            if outage.state:
                rest, ours = grids.remaining(network, outage), grids.as_found(network, outage.state)
                found.append(grids.comparison(rest, ours, grids.by_pandapower))
    assert grids.UNEXPLAINED not in found and found.count(grids.AGREES) > len(found) / 2


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_written_case_gives_the_same_state_and_verdicts(seed, tmp_path):
    (path := tmp_path / "grid.raw").write_text(grids.raw_text(grids.grid(seed)))
    result = imbd.power_flow(path, contingencies="all")
    assert grids.differences_read_back(result, tmp_path / "out") == []
