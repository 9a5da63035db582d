"""The secure dispatch against enumeration, finite differences and the independent checkers."""

from dataclasses import replace

import check
import gocase
import numpy as np
import outages
import pytest
from flow_networks import dispatched
from secure_networks import OUTAGES, enumerated_costs, meshed, statuses

import pyomo_imbd as imbd
from pyomo_imbd.examples import example_folder
from pyomo_imbd.network.outages import Analysis, Contingency, every_single_outage, factors
from pyomo_imbd.network.outages.factors import Lineariser, quantities_of
from pyomo_imbd.network.powerflow import solve_power_flow
from pyomo_imbd.studies.security import cuts, decomposition, search


@pytest.fixture(scope="module")
def secured():
    return imbd.solve(meshed(), contingencies=OUTAGES)


@pytest.fixture(scope="module")
def costs():
    return enumerated_costs(meshed(), OUTAGES)


@pytest.mark.slow
def test_the_cost_is_that_of_enumeration_with_full_blocks(secured, costs):
    plain = imbd.solve(meshed())
    at_plain_settings = costs.get(tuple(map(plain.state.setting, plain.network.devices)), np.inf)
    assert plain.objective * 1.01 < min(costs.values()) < at_plain_settings / 1.002
    assert secured.status == "solved"
    assert secured.objective == pytest.approx(min(costs.values()), rel=1e-3)
    assert secured.cost_of_security == pytest.approx(secured.objective - plain.objective, rel=1e-4)


@pytest.mark.slow
def test_a_budget_of_moves_is_spent_as_enumeration_would(costs):
    priors = np.array([device.home for device in meshed().devices])
    allowed = [cost for settings, cost in costs.items() if (settings != priors).sum() <= 1]
    result = imbd.solve(meshed(), contingencies=OUTAGES, max_moves=1)
    assert (result.status, result.adjusted) == ("solved", 1)
    assert result.objective == pytest.approx(min(allowed), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "thresholds"),
    [
        (search, {"CHEAP_VARIABLES": 0}),
        (cuts, {"MOST_CUTS": 2}),
        (cuts, {"TERMS": 0, "FEWEST_TERMS": 8}),
    ],
    ids=["loose tolerances", "few cuts", "short cuts"],
)
def test_the_economies_of_a_large_grid_still_reach_the_optimum(
    module, thresholds, secured, costs, monkeypatch
):
    for name, value in thresholds.items():
        monkeypatch.setattr(module, name, value)
    result = imbd.solve(meshed(), contingencies=OUTAGES)
    assert list(result.path.objective) != list(secured.path.objective)
    assert (result.status, statuses(result)) == ("solved", ["secure"] * 4)
    settings = tuple(map(result.state.setting, result.network.devices))
    assert result.objective == pytest.approx(costs[settings], rel=2e-3)
    assert result.objective == pytest.approx(min(costs.values()), rel=5e-3)


@pytest.mark.slow
def test_power_flows_that_are_not_kept_are_repeated_with_the_same_result(secured, monkeypatch):
    monkeypatch.setattr(cuts, "KEPT_LIMITS", 0)
    monkeypatch.setattr(decomposition, "WORTH_COLLECTING", 0.0)
    result = imbd.solve(meshed(), contingencies=OUTAGES)
    assert list(result.path.objective) == pytest.approx(list(secured.path.objective), rel=1e-9)


@pytest.mark.slow
def test_a_point_with_skipped_outages_is_not_returned(monkeypatch):
    def stop_once_incomplete(*given, solve=decomposition.Decomposition.solve_master, **keywords):
        if not (centre := given[1]).is_complete:
            incomplete.append(centre.master.objective)
            raise KeyboardInterrupt
        return solve(*given, **keywords)

    incomplete = []
    monkeypatch.setattr(decomposition.Decomposition, "solve_master", stop_once_incomplete)
    monkeypatch.setattr(cuts, "MOST_CUTS", 2)
    listed = [*OUTAGES[:2], "line 2-3 circuit 1"]
    result = imbd.solve(meshed(), contingencies=listed, max_moves=1, on_interrupt="return")
    assert incomplete and result.objective != pytest.approx(incomplete[0])
    assert list(result.contingencies.status) == statuses(result, labels=listed)


@pytest.mark.slow
def test_a_failed_rounding_leaves_the_plain_settings_to_be_secured(monkeypatch):
    def fail_to_round(
        self, centre, settings, *rest, solve=decomposition.Decomposition.solve_master, **keywords
    ):
        return None if settings == "rounded" else solve(self, centre, settings, *rest, **keywords)

    monkeypatch.setattr(decomposition.Decomposition, "solve_master", fail_to_round)
    network = meshed(emergency_vmin=0.85)
    result, plain = imbd.solve(network, contingencies=OUTAGES), imbd.solve(network)
    assert (result.status, result.cost_of_security > 0) == ("solved", True)
    assert [*map(result.state.setting, network.devices)] == [
        *map(plain.state.setting, network.devices)
    ]


@pytest.mark.slow
def test_the_prices_are_the_slopes_of_the_cost(secured):
    ratings = secured.binding_outages.query("kind == 'rating'")
    m = imbd.build_model(meshed(rating=1.31))
    for device in secured.network.devices:
        m.component(device.kind)[device.key].fix(secured.state.setting(device))
    eased = imbd.solve(m, contingencies=OUTAGES)
    assert len(ratings)
    assert ratings.price.sum() == pytest.approx(secured.objective - eased.objective, rel=0.05)


@pytest.mark.slow
def test_the_checkers_confirm_a_secure_dispatch(tmp_path):
    folder = example_folder()
    entries = (folder / "case.con").read_text().split("CONTINGENCY")[1:]
    # The checker takes a label to be one word. No dispatch secures the loss of 3-14.
    kept = [f"CONTINGENCY C{k}\n" + e.partition("\n")[2] for k, e in enumerate(entries)]
    (tmp_path / "list.con").write_text("".join(e for e in kept if "TO BUS 14" not in e))
    options = {"contingencies": tmp_path / "list.con", "gap": 0.05, "out": tmp_path / "out"}
    result = imbd.solve(folder, **options)
    assert result.status == "solved"

    case, solution = gocase.read(folder), tmp_path / "out" / "solution_BASECASE.txt"
    intact = check.check(case, check.read_solution(solution))
    assert intact["feasible"]
    assert intact["cost_per_hour"] == pytest.approx(result.objective, rel=1e-6)
    listed = outages.read_outages(case, tmp_path / "list.con")
    report = outages.analyse(case, outages.read_point(case, solution), listed)
    assert report["contingencies"] == result.security["contingencies"] == 11
    assert report["insecure"] == report["unsolved"] == []


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_a_cut_has_the_slopes_of_its_excess(seed, monkeypatch):
    monkeypatch.setattr(factors, "BARELY_LIMITED", 1e-9)  # Those terms are damped on purpose.
    network = dispatched(seed)
    here = solve_power_flow(network).state
    random = np.random.default_rng(seed)
    moved = {
        name: getattr(here, name) + 1e-6 * random.normal(size=len(getattr(here, name)))
        for name in ("vm", "pg", "qg", "dc_p")
    }
    moved |= {kind: getattr(here, kind).copy() for kind in ("tap", "shift", "shunt")}
    for device in network.devices:
        moved[device.kind][device.index] += 1e-6 * random.normal()
    there = Analysis(network, replace(here, **moved), tolerance=1e-12)
    there = there.after(Contingency("", ())).state
    before, after = (Analysis(network, state, tolerance=1e-12) for state in (here, there))
    lineariser, errors, changes = Lineariser(before), [], []
    for contingency in every_single_outage(network):
        one, other = before.after(contingency), after.after(contingency)
        if one.message or other.message:
            continue
        limits = [limit for limit, _ in one.broken(-np.inf) if limit.kind != "high voltage"]
        linear = lineariser.excesses(one, limits, terms=1_000)
        for (kind, place), cut in zip(limits, linear, strict=True):
            changes.append(other.excess[kind][place] - one.excess[kind][place])
            errors.append(cut.at(quantities_of(network, there)) - other.excess[kind][place])
    assert len(changes) > 50
    assert np.linalg.norm(errors) < 1e-3 * np.linalg.norm(changes)
