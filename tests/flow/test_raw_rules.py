"""What a RAW file says of its plants, in a power flow and after an outage."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.formats.contingencies import read_contingencies
from pyomo_imbd.network.outages import Analysis

CASES = Path(__file__).with_name("cases")
MVAR_PER_MW = np.tan(np.arccos(0.95))


def edited(name, folder, *changes):
    text = (CASES / f"{name}.raw").read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (path := folder / f"{name}.raw").write_text(text)
    return path


def after(name, case=None):
    network, (listed,) = read_contingencies(
        CASES / f"{name}.con", imbd.read(case or CASES / f"{name}.raw")
    )
    return Analysis(network, imbd.power_flow(network).state, scheduled=True).after(listed)


@pytest.mark.parametrize(
    ("name", "q", "vm"),
    [("remote_out_of_reach", -0.15, 1.02558), ("remote_behind_held", 0.3, 0.99159)],
)
def test_a_plant_that_cannot_reach_its_target_ends_on_its_limit(name, q, vm):
    state = imbd.power_flow(CASES / f"{name}.raw").state
    assert (state.qg[-1], state.vm[1]) == approx((q, vm), abs=1e-5)


def test_plants_hold_their_own_set_points_once_their_jumper_opens():
    outage = after("coupler")
    assert (outage.status, outage.state.vm[4]) == ("secure", approx(0.98045, abs=1e-5))


def test_with_nothing_to_hold_a_voltage_an_outage_is_unsolved():
    outage = after("last_regulator")
    assert outage.status == "unsolved" and "hold a voltage" in outage.message


def test_the_range_of_a_wind_farm_follows_its_output():
    assert imbd.power_flow(CASES / "wind_mode2.raw").state.qg[1] == approx(0.1 * MVAR_PER_MW)
    outage = after("wind_mode2")
    assert outage.state.qg[1] == approx(outage.state.pg[1] * MVAR_PER_MW, abs=1e-5)
    assert (outage.status, outage.worst) == ("insecure", approx(0.049, abs=1e-3))


def test_a_unit_at_a_fixed_power_factor_is_a_generator(tmp_path):
    result = imbd.power_flow(edited("wind_mode3", tmp_path, ("49.3", "7")), contingencies="all")
    assert result.state.qg[1] == approx(1.5 * MVAR_PER_MW)
    assert "generator 1 at bus 2" in result.contingencies.index


@pytest.mark.parametrize(("flag", "rises"), [(0, True), (1, False), (2, False), (3, True)])
def test_a_base_load_unit_stays(flag, rises, tmp_path):
    case = edited("base_load", tmp_path, ("900,0,2,", f"900,0,{flag},"), (",150,0,", ",250,0,"))
    p = after("base_load", case).state.pg[1]
    assert p > 1.7 if rises else p == approx(1)


def test_a_statcom_is_limited_in_current():
    state = imbd.power_flow(CASES / "statcom.raw").state
    assert state.qg[1] == approx(0.2 * state.vm[1]) and state.vm[1] < 0.85


def test_an_optimum_keeps_a_statcom_within_its_current():
    result = imbd.solve(CASES / "statcom.raw", voltage=(0.8, 1.0))
    assert result.status == "solved" and result.state.qg[1] == approx(
        0.2 * result.state.vm[1], abs=1e-5
    )


def test_a_power_flow_and_keep_bands_write_the_bands_unchanged(tmp_path):
    text = (CASES / "shared_remote.raw").read_text()
    (case := tmp_path / "a.raw").write_text(
        text.replace("0,0,1.1,0.9,1.1,0.9,33", "1,2,1.1,0.9,1.2,1.19,33")
    )
    imbd.power_flow(case, out=tmp_path / "flow")
    imbd.solve(case, fixed=True, keep_bands=True, out=tmp_path / "solve")
    for name in ("flow", "solve"):
        assert imbd.read(tmp_path / name).branches[-1].tap_changer.band.low == 1.19


def test_in_go_challenge_1_only_the_outages_areas_respond():
    listed = {"contingencies": CASES / "go1_areas/case.con"}
    with ThreadPoolExecutor(1) as pool:
        result = imbd.power_flow(CASES / "go1_areas", executor=pool, **listed)
    assert list(result.contingencies["status"]) == ["secure"]
    assert imbd.power_flow(CASES / "go1_areas", dialect="psse", **listed).security["insecure"]


def test_solver_settings_that_are_not_followed_are_named(tmp_path):
    settings = "t\nt\nSOLVER, FNSL, ACTAPS=1, AREAIN=0, DCTAPS=1, VARLIM=-1\n0\n1,'B1'"
    text = (CASES / "statcom.raw").read_text()
    (tmp_path / "a.raw").write_text("0,100,35\n" + settings + text.partition("1,'B1'")[2])
    assert any("(ACTAPS=1, VARLIM=-1)" in each for each in imbd.read(tmp_path / "a.raw").notices)


def test_one_odd_droop_does_not_change_the_meaning_of_the_others(tmp_path):
    case = shutil.copy(CASES / "base_load.raw", tmp_path)
    rows = (f"{bus},1,4,1,0,{r},0\n" for bus, r in ((1, 0.05), (2, 0.1), (3, 5)))
    (tmp_path / "base_load.inl").write_text("".join(rows))
    network, _ = read_contingencies("all", imbd.read(case))
    assert [unit.participation for unit in network.generators] == approx([2000, 1000, 20])
    assert any("such as generator 1 at bus 3" in notice for notice in network.notices)


@pytest.mark.slow
@pytest.mark.parametrize("study", [imbd.power_flow, imbd.solve])
@pytest.mark.parametrize("name", ["shared_remote", "swing_remote", "coupler", "wind_mode2"])
def test_the_written_case_gives_the_same_state_and_verdicts(name, study, tmp_path):
    listed = CASES / f"{name}.con"
    outages = {"contingencies": listed} if listed.exists() else {}
    result = study(CASES / f"{name}.raw", out=tmp_path, **outages)
    again = imbd.power_flow(tmp_path / "solved.raw", **outages)
    assert again.state.vm == approx(result.state.vm, abs=1e-5)
    assert again.state.qg == approx(result.state.qg, abs=1e-4)
    assert again.security == result.security
    assert [u.regulated_bus for u in again.network.generators] == [
        u.regulated_bus for u in result.network.generators
    ]
