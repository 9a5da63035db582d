"""Records that are out of service, which a study may put back."""

from dataclasses import replace

import pytest
from raw_text import REVISIONS, Raw, fed, written

from pyomo_imbd.network import Branch, Generator, State, editing


def keys(elements):
    return [element.key for element in elements]


@pytest.mark.parametrize("dialect", ["psse", "go1", "go2"])
@pytest.mark.parametrize("revision", REVISIONS)
def test_open_branches_are_read_closed_and_written(revision, dialect, tmp_path):
    case = Raw(revision).generator(1).generator(1, name="2").line(1, 2).line(2, 3)
    case.line(1, 3, on=0).transformer((1, 2), {"v": 1.05}, name="7", on=0)
    network = case.read(tmp_path, dialect=dialect)
    assert keys(network.open_branches) == [(1, 3, "1"), (1, 2, "7")]
    assert (network.buses[0].area, network.buses[0].zone, network.buses[0].owner) == (7, 8, 9)

    first, second = network.generators
    switched = network.replace(
        branches=[network.branches[0], *network.open_branches],
        open_branches=[network.branches[1], Branch(3, 1, x=0.3, id="N")],
        generators=[first],
        idle_generators=[second, Generator(2)],
    )
    again = written(switched, State.stored_in(switched), tmp_path / "out", dialect=dialect)
    assert again.branches == switched.branches and keys(again.generators) == [first.key]
    assert keys(again.open_branches) == keys(switched.open_branches)
    if dialect == "go2":
        rows = (tmp_path / "out/solution_BASECASE.txt").read_text().splitlines()
        assert {"1, 3, 1, 1", "2, 3, 1, 0", "1, 2, 7, 1, 0", "1, 2, 0, 0, 0"} <= set(rows)


def test_an_open_record_takes_no_id_and_a_faulty_one_is_skipped(tmp_path):
    plain = fed().line(1, 3).read(tmp_path)
    case = fed().line(1, 3, on=0).line(1, 3).add("branch", "1, 2, '9',,,,,,,,,,, 0")
    network = case.transformer((1, 2), {"v": -1}, on=0).read(tmp_path)
    assert (network.branches, network.notices) == (plain.branches, plain.notices)
    assert keys(network.open_branches) == [(1, 3, "1#2")]


def test_edits_reach_open_branches_and_adding_one_closes_it(tmp_path):
    network = fed().line(1, 3, on=0).read(tmp_path)
    (spare,) = network.open_branches
    edited = editing.with_line_limits(network, in_current=True)
    assert edited.open_branches == (replace(spare, current_limited=True),)
    assert not network.add(spare).open_branches
