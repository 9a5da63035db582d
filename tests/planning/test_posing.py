"""Losses, bands, parallel units and soft limits, against enumeration and phasors."""

import itertools
import json
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pytest import approx
from raw_text import Raw
from small_grids import TAPS, TWINS, feeder, least_losses, phasors

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.network import Band
from pyomo_imbd.network.parallel import parallel_groups
from pyomo_imbd.opf.transfer import state_in

SINGLE = [(tap,) for tap in TAPS]
FORMULATIONS = pytest.mark.parametrize("formulation", ["polar", "iv"])


def noticed(result, words):
    return any(words in notice for notice in result.notices)


@pytest.mark.slow
@FORMULATIONS
@pytest.mark.parametrize("objective", ["cost", "losses"])
def test_the_least_losses_do_not_starve_the_load(objective, formulation):
    result = imbd.solve(feeder(current=0.5), objective=objective, formulation=formulation)
    assert result.status == "solved"
    assert result.losses_mw == approx(least_losses(SINGLE, current=0.5), rel=1e-4)
    assert result.objective == approx(result.losses_mw + (66 if objective == "cost" else 0))
    extra = 50 * (result.buses.loc[3, "vm"] - 1)
    assert f"{abs(extra):.1f} MW {'more' if extra > 0 else 'less'} is served" in str(result)


def test_a_load_of_constant_power_leaves_the_objective_the_generation():
    result = imbd.solve(feeder())
    assert result.objective == approx(result.generators["p_mw"].sum(), abs=1e-9)
    assert "is served" not in str(result)


def test_marginal_losses_are_the_slope_of_the_losses():
    network = imbd.example("grid6")
    result = imbd.solve(network, objective="losses", fixed=True)
    more = imbd.solve(network.add(imbd.Load(6, p=1e-3, id="x")), objective="losses", fixed=True)
    slope = (more.objective - result.objective) / 0.1
    assert result.buses.loc[6, "marginal_objective"] == approx(slope, rel=0.01)
    assert result.buses["price"].isna().all() and "MW of losses" in repr(result)


@pytest.mark.slow
@FORMULATIONS
def test_a_band_is_kept_or_else_counted(formulation):
    network = feeder(band=(0.98, 1.0))
    free = imbd.solve(network)
    assert free.buses.loc[3, "vm"] > 1.04 and noticed(free, "outside their device's band: 1,")
    kept = imbd.solve(network, bands=True, formulation=formulation)
    assert kept.status == "solved" and not kept.notices
    assert kept.losses_mw == approx(least_losses(SINGLE, (0.98, 1.0)), rel=1e-4)


@pytest.mark.slow
def test_a_shifter_keeps_its_flow_in_its_band():
    network = imbd.example()
    branch = next(branch for branch in network.branches if branch.phase_shifter)
    flow = imbd.solve(network).branches.loc[branch.key, "p_from_mw"]
    band = Band((flow - 30) / 100, (flow - 10) / 100, "real power")
    network = network.change(branch, phase_shifter=replace(branch.phase_shifter, band=band))
    result = imbd.solve(network, bands=True, soft=True)
    assert flow - 30 <= result.branches.loc[branch.key, "p_from_mw"] <= flow - 9.999


def test_a_band_beyond_the_limits_is_named_or_gives_way():
    network = feeder(band=(1.06, 1.08))
    hard = imbd.solve(network, bands=True)
    assert hard.status == "infeasible" and "--soft" in hard.message
    assert hard.diagnosis[0][:3] == (
        "a band and voltage limits that do not meet",
        "bus 3",
        approx(0.01),
    )
    soft = imbd.solve(network, bands=True, soft=True)
    assert soft.violations.iloc[:, :4].values.tolist() == [
        ["voltage out of band", "bus 3", approx(0.01, abs=1e-5), "p.u."]
    ]


@pytest.mark.slow
def test_twins_share_a_position_or_else_are_counted():
    network = feeder(TWINS)
    free, ganged = imbd.solve(network), imbd.solve(network, gang_parallel=True)
    every = itertools.product(TAPS, repeat=2)
    assert free.losses_mw == approx(least_losses(every, twins=TWINS), rel=1e-3)
    together = least_losses(zip(TAPS, TAPS, strict=True), twins=TWINS)
    assert ganged.losses_mw == approx(together, rel=1e-3)
    assert ganged.devices["final"].nunique() == 1 and not ganged.notices
    apart = imbd.solve(network, rounding=lambda _: [TAPS[7], TAPS[8]])
    assert noticed(apart, "different positions: 1,")


def test_what_is_a_parallel_group(tmp_path):
    tapped, impedances = {"cod": 1, "bus": 2}, (0, 0.1, 100) * 3
    case = Raw().generator(1).bus(4).line(2, 4, r=0, x=0)
    case.transformer((1, 2), tapped).transformer((1, 4), tapped, name="B")
    case.transformer((1, 2), tapped | {"n": 17}, name="COARSE")
    case.transformer((2, 1), tapped, name="TURNED")
    for name in "XY":
        case.transformer((1, 2, 3), {}, tapped, z=impedances, name=name)
    groups = parallel_groups(case.read(tmp_path))
    assert sorted([unit.key[-1] for unit in group] for group in groups) == [["1", "B"], ["X", "Y"]]


@pytest.mark.slow
@FORMULATIONS
def test_an_overload_that_cannot_be_cured_is_as_small_as_it_can_be(formulation):
    network = feeder(rating=0.6)
    hard = imbd.solve(network)
    assert hard.status == "infeasible" and "--soft" in hard.message
    result = imbd.solve(network, soft=True, formulation=formulation)
    assert result.status == "violating" and result.buses["vm"].max() == approx(1.05)
    voltages, _, sent = phasors(result.buses.loc[3, "vm"], result.devices["final"])
    assert voltages == approx(result.buses["vm"].to_numpy())
    assert result.violations.iloc[:, :4].values.tolist() == [
        ["overload", "line 1-2 circuit 1", approx(100 * abs(sent) - 60, abs=1e-4), "MVA"]
    ]
    assert result.objective == approx(100 * sent.real)
    assert result.losses_mw == approx(least_losses(SINGLE), rel=1e-3)
    assert imbd.solve(network, rating="none").status == "solved"


@pytest.mark.slow
def test_soft_limits_change_nothing_where_they_can_hold():
    hard, soft = (imbd.solve(imbd.example(), soft=soft) for soft in (False, True))
    assert soft.status == "solved" and soft.objective == approx(hard.objective, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rating", [0.05, 1.0])
def test_a_limit_is_kept_however_dear_that_is(rating):
    """Only 0.2 % of what the dear unit makes is taken off the weak line."""
    cheap, dear = (imbd.Polynomial((0.0, price)) for price in (1000.0, 3000.0))
    lines = [(1, 2, 4e-4, 5.0), (1, 3, 0.1, 0.4999), (2, 3, 0.1, 5.0), (1, 4, 0.1, rating)]
    network = imbd.Network(
        [imbd.Bus(number, 0.999, 1.0, reference=number == 1) for number in (1, 2, 3, 4)],
        [imbd.Branch(i, k, x=x, rating=limit) for i, k, x, limit in lines],
        [
            *(imbd.Generator(1, pmax=2, cost=cheap), imbd.Generator(2, pmax=2, cost=dear)),
            *(imbd.Generator(bus, pmax=0) for bus in (3, 4)),
        ],
        [imbd.Load(3, 0.9985), imbd.Load(4, 0.1)],
    )
    needed = imbd.solve(network.change(network.find(imbd.Branch, 1, 4), rating=1.0))
    assert needed.generators.loc[(2, "1"), "p_mw"] > 10
    result = imbd.solve(network, soft=True)
    assert list(result.violations["element"]) == ["line 1-4 circuit 1"] * (rating < 0.1)
    assert result.objective == approx(needed.objective, rel=1e-3)


def test_the_power_flow_never_gives_way():
    result = imbd.solve(feeder(unit={"pmax": 0.5}), soft=True)
    assert result.status == "infeasible" and "--soft" not in result.message


def test_a_violating_result_exits_with_0_and_is_saved(tmp_path, capsys):
    case = Raw().generator(1).line(1, 2, rating=30.0).line(2, 3).load(3, p=50.0)
    (tmp_path / "case.raw").write_text(case.text())
    arguments = [str(tmp_path / "case.raw"), "--soft", "--json", "--out", str(tmp_path / "out")]
    assert main(["solve", *arguments, "--objective", "losses"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["status"] == "violating" and printed["violations"][0]["kind"] == "overload"
    assert imbd.load_result(tmp_path / "out").to_dict() == printed


def test_a_soft_model_of_ones_own():
    m = imbd.build_model(feeder(band=(0.98, 1.0)), objective="losses", soft=True, bands=True)
    result = imbd.solve(m)
    assert result.status == "solved" and pyo.value(m.losses) == approx(result.losses_mw, rel=1e-3)
    m.vmin[1], m.vmax[1] = 0.9, 1.02
    m.floor = pyo.Constraint(expr=m.vm[1] >= 1.03)
    for result in imbd.solve(m), imbd.result_of(m):
        assert result.status == "violating" and result.matches_network
        assert result.violations.iloc[:, :4].values.tolist() == [
            ["voltage out of limits", "bus 1", approx(0.01, abs=1e-5), "p.u."]
        ]


def test_a_continuous_device_a_hair_past_its_end_is_on_it():
    network = feeder()
    smooth = imbd.Control((0.9, 1.1), continuous=True)
    m = imbd.build_model(network.change(network.branches[1], tap_changer=smooth))
    m.tap[2, 3, "1"].set_value(0.9 - 7e-9, skip_validation=True)
    assert state_in(m, m.homotopy.network.value).tap[1] == 0.9


@pytest.mark.slow
def test_a_sweep_of_losses_does_not_call_them_a_cost():
    runs = imbd.sweep(feeder(), k_adj=[0.1, 1], objective="losses", jobs=1)
    assert "losses in MW" in str(runs) and "cost" not in str(runs)
