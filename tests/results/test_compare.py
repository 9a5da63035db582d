import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from made_results import infeasible, solved, strict_json, two_buses
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.results.outages import OutageAnalysis, OutageResult

STORED = Path(__file__).parent / "stored"
FOLDERS = sorted(f"{path.parent.name}/{path.name}" for path in STORED.glob("*/*") if path.is_dir())


def limited(rating=1.1, vmax=1.045, vmin=0.9):
    """55 MVA enter the branch, from a bus at 1.045 p.u. to one at 1 p.u."""
    network = two_buses()
    (first, second), (branch,) = network.buses, network.branches
    buses = [replace(first, vmax=vmax), replace(second, vmin=vmin)]
    network = network.replace(buses=buses, branches=[replace(branch, rating=rating)])
    return solved(network, status="violating")


def test_violations_come_go_and_stay():
    found = imbd.compare(limited(rating=1.0, vmax=1.04), limited(rating=0.9, vmin=1.02))
    rows = found.to_dict()["violations"]
    assert [(row["change"], row["element"], row["before"], row["after"]) for row in rows] == [
        ("came", "bus 3", None, approx(0.02)),
        ("went", "bus 70", approx(0.005), None),
        ("stayed", two_buses().branches[0].label, approx(5), approx(10)),
    ]
    assert "1 violation came, 1 went, 1 stayed" in str(found)
    assert found.settings.empty


def test_after_outages_only_what_both_solved_comes_or_goes():
    """Bus 3 hangs on three lines. With two left, each carries about half of its load."""

    def study(load, ratings):
        buses = [imbd.Bus(1, 0.5, 1.5, True), imbd.Bus(3, 0.5, 1.5)]
        lines = [imbd.Branch(1, 3, x=0.01, rating=r, id=id) for id, r in ratings.items()]
        network = imbd.Network(
            buses=buses, branches=lines, generators=[imbd.Generator(1)], loads=[imbd.Load(3, load)]
        )
        return imbd.power_flow(network, contingencies="all", jobs=1)

    def changes(before, after):
        rows = imbd.compare(before, after).to_dict()["outage_violations"]
        return {(row["change"], row["contingency"][-1], row["element"][-1]) for row in rows}

    first = study(1.0, {"a": 0.4, "b": 9.0, "c": 9.0})
    assert changes(first, study(1.0, {"a": 9.0, "b": 0.4, "c": 9.0})) == {
        *(("went", outage, "a") for outage in "bc"),
        *(("came", outage, "b") for outage in "ac"),
    }
    assert changes(first, study(0.1, {"a": 0.4, "b": 9.0})) == {("went", "b", "a")}
    analysis = first.solution.part(OutageAnalysis)
    unsolved = [OutageResult(each.label, "unsolved") for each in analysis.outages]
    lost = imbd.Result(first.solution.with_parts(OutageAnalysis(unsolved)))
    assert imbd.compare(first, lost).to_dict()["outage_violations"] is None


def test_violations_after_outages_are_compared_in_a_released_folder_too():
    found = imbd.compare(STORED / "bee3abe/flow", STORED / "bee3abe/secure").outage_violations
    assert set(zip(found["change"], found["contingency"], strict=True)) >= {
        ("came", "line 5-6 circuit 1"),
        ("went", "generator 1 at bus 5"),
    }


def test_figures_and_settings_are_those_of_the_saved_tables():
    folders = [STORED / "bee3abe" / name for name in ("flow", "secure")]
    found = imbd.compare(*folders)
    for side, folder in zip(("before", "after"), folders, strict=True):
        summary = json.loads((folder / "summary.json").read_text())
        figures = found.figures[side]
        assert figures["cost"] == approx(summary["objective"])
        assert figures["losses"] == approx(summary["losses_mw"])
        assert figures["insecure_outages"] == len(summary["security"]["insecure"])
    old, new = (pd.read_csv(folder / "devices.csv", index_col=0)["final"] for folder in folders)
    devices = found.settings.set_index("element")["change"].filter(old.index)
    assert devices.to_dict() == approx((new - old)[new != old].to_dict())
    old, new = (pd.read_csv(each / "contingencies.csv", index_col=0)["status"] for each in folders)
    assert set(found.contingencies["contingency"]) == set(old.index[old != new]) != set()


@pytest.mark.slow
@pytest.mark.parametrize("name", FOLDERS)
def test_any_released_folder_equals_itself_and_can_be_set_beside_another_kind(name):
    same = imbd.compare(STORED / name, STORED / name)
    assert set(same.figures["change"]) == {0}
    assert same.settings.empty and same.contingencies.empty and same.unshared.empty
    for other in ("schedule", "blocks", "flow"):
        pair = STORED / name, STORED / "bee3abe" / other
        there, back = imbd.compare(*pair), imbd.compare(*reversed(pair))
        assert there.figures.loc["losses", "change"] == -back.figures.loc["losses", "change"]
        assert len(there.settings) == len(back.settings)
        assert "Losses, MW" in str(there)


def test_a_schedule_is_compared_by_its_means_and_period_by_period():
    plan = imbd.load_result(STORED / "bee3abe/schedule")
    found = imbd.compare(plan.results[0], plan)
    hours = plan.periods["hours"].sum()
    assert found.figures.loc["cost", "after"] == approx(plan.periods["cost"].sum() / hours)
    assert found.figures.loc["losses_of_horizon", "after"] == approx(plan.losses_mwh)
    assert set(found.settings["where"]) == {f"period {k}" for k in plan.periods.index[1:]}


def test_the_cost_of_a_study_of_losses_is_still_its_cost():
    found = imbd.compare(solved(), solved(minimised="losses"))
    assert list(found.figures.loc["cost", ["before", "after"]]) == approx([1110, 1110])


def test_different_networks_are_named_as_such():
    found = imbd.compare(solved(), STORED / "bee3abe/solve")
    sides = found.unshared.set_index("element")["only_in"]
    assert (sides["bus 70"], sides["bus 6"]) == ("before", "after")
    assert "bus 3" not in sides
    assert any("networks differ" in notice for notice in found.notices)


def test_nothing_goes_where_the_second_study_has_no_solution():
    found = imbd.compare(limited(rating=1.0), infeasible())
    assert found.to_dict()["violations"] is None
    assert found.violations.empty
    assert found.notices == ["The second study has no solution, so there is nothing to compare."]
    assert "infeasible" in str(imbd.compare(infeasible(), infeasible()))


def test_the_command_prints_json_and_saves_what_loads_again(tmp_path, capfd):
    folders = [str(STORED / name) for name in ("aabede6/solve", "bee3abe/voltvar")]
    for _ in range(2):
        assert main(["compare", *folders, "--json", "--out", str(tmp_path)]) == 0
        printed = strict_json(capfd.readouterr().out)
    assert printed == imbd.compare(*folders).to_dict() == imbd.load_result(tmp_path).to_dict()
    assert {"report.html", "settings.csv"} <= {path.name for path in tmp_path.iterdir()}
    for wrong, cause in ((tmp_path, "is a comparison"), (tmp_path / "no", "no saved result")):
        assert main(["compare", folders[0], str(wrong)]) == 2
        assert cause in capfd.readouterr().err


@pytest.mark.parametrize("name", ["solve", "sweep"])
def test_it_is_never_saved_over_a_study(name, tmp_path):
    folder = shutil.copytree(STORED / "bee3abe" / name, tmp_path / name)
    with pytest.raises(imbd.InputError, match="would replace the study"):
        imbd.compare(folder, solved(), out=folder)
    with pytest.raises(imbd.InputError, match="would replace the study"):
        imbd.compare(folder, solved()).save(folder)
    assert imbd.load_result(folder).kind != "comparison"
