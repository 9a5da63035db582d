import sys
from dataclasses import replace

import matplotlib
import networkx as nx
import numpy as np
import pytest
from made_results import as_stored, infeasible, solution, solved, two_buses
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from pyomo_imbd import network as grid
from pyomo_imbd import plot
from pyomo_imbd.errors import InputError
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.results.outages import OutageAnalysis, OutageResult
from pyomo_imbd.results.plots.network import bus_positions
from pyomo_imbd.studies.sweeps import Run, Sweep

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(figure, label, panel=0):
    """The artist with this label, from a figure that is known to render."""
    figure.canvas.draw()
    return next(a for a in figure.axes[panel].get_children() if str(a.get_label()) == label)


def from_graph(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    lines = [grid.Branch(a, b, x=0.1) for a, b in graph.edges]
    return grid.Network([grid.Bus(number) for number in graph], lines)


@pytest.fixture
def swept():
    dearer = solved(state=replace(solution().state, pg=np.array([1.2]), tap=np.array([1.0])))
    results = {10.0: dearer, 0.0: solved(), 1.0: infeasible(), 0.01: solved()}
    return Sweep(Run(None, k, result) for k, result in results.items())


@pytest.mark.slow
def test_the_path_sets_apart_steps_not_taken():
    figure = plot.path(solved())
    assert_allclose(drawn(figure, r"$\nu_1$").get_xydata(), [[0, 1], [2, 0], [3, 0]])
    assert_allclose(drawn(figure, "Step not taken").get_xdata(), [1])
    assert_allclose(figure.axes[1].lines[0].get_ydata(), [900, 1100, 1110])


def test_voltages_mark_the_buses_at_a_limit():
    figure = plot.voltages(solved(two_buses(name=r"$\nonsense$")))
    assert_allclose(drawn(figure, "At a limit (1)").get_offsets(), [[0, 1.045]])
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["70", "3"]


@pytest.mark.slow
def test_settings_show_prior_relaxed_and_final():
    figure = plot.settings(solved())
    heights = [drawn(figure, name).get_offsets()[0, 1] for name in ("Prior", "Relaxed", "Final")]
    assert_allclose(heights, [1, 0.96, 0.95])
    assert_allclose(drawn(figure, "Final", panel=1).get_offsets(), [[0, 15]])


def test_the_network_shows_prices_and_binding_limits_where_it_is_told():
    figure = plot.network(solved(), positions={70: (0, 0), 3: (4, 1)})
    assert_allclose(drawn(figure, "At its rating (1)").get_segments(), [[[0, 0], [4, 1]]])
    assert_allclose(drawn(figure, "At its upper voltage limit (1)").get_offsets(), [[0, 0]])
    (prices,) = (c.get_array() for c in figure.axes[0].collections if c.get_array() is not None)
    assert_allclose(prices, [20, 24])
    with pytest.raises(InputError, match="no entry for bus 3"):
        plot.network(solved(), positions={70: (0, 0)})


def test_cost_and_share_adjusted_against_k_adj(swept):
    figure = plot.sweep(swept)
    assert_allclose(drawn(figure, "No solution").get_xdata(), [1, 1])
    cost, share = (panel.lines[0].get_xydata().T for panel in figure.axes)
    assert_allclose(cost, [[0, 0.01, 1, 10], [1110, 1110, np.nan, 1210]])
    assert_allclose(share[1], [50, 50, np.nan, 0])


def test_dispatch_has_one_bar_for_each_distinct_optimum(swept):
    assert_allclose([bar.get_height() for bar in plot.dispatch(swept).axes[0].patches], [55, 60])


def test_scenarios_stand_side_by_side():
    figure = plot.sweep(Sweep([Run("peak", None, solved()), Run("night", None, solved())]))
    assert [label.get_text() for label in figure.axes[1].get_xticklabels()] == ["peak", "night"]


@pytest.mark.parametrize("picture", [plot.voltages, plot.settings, plot.network])
def test_a_failure_is_not_drawn_as_a_solution(picture):
    with pytest.raises(InputError, match="no solution to draw"):
        picture(infeasible())


def test_the_one_outage_that_adds_a_violation_is_first_and_named():
    old, new = Finding("overload", "line 1-2", 90, "MVA"), Finding("overload", "line 8-9", 4, "MVA")
    outages = [OutageResult(f"out {k}", "insecure", False, [old], 1, worst=0.9) for k in range(74)]
    outages.append(OutageResult("real", "insecure", False, [old, new], 2, 1, 0.8, worst_new=new))
    figure = plot.contingencies(solved(parts=(OutageAnalysis(outages),)))
    overloads, voltages = figure.axes
    assert voltages.get_xticklabels()[0].get_text() == "real"
    assert [text.get_text().strip() for text in overloads.texts[:2]] == ["line 8-9", "line 1-2"]


def test_missing_matplotlib_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        plot.voltages(solved())


def test_the_layout_recovers_a_lattice():
    lattice = nx.grid_2d_graph(12, 25)
    points = bus_positions(from_graph(lattice))
    assert np.corrcoef(pdist(points), pdist(np.array(list(lattice))))[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1),
        nx.empty_graph(3),
        nx.star_graph(12),
        nx.disjoint_union(nx.cycle_graph(9), nx.cycle_graph(9)),
    ],
)
def test_odd_networks_are_drawn_with_every_bus_apart(graph):
    network = from_graph(graph)
    assert pdist(bus_positions(network)).min(initial=1) > 0.2
    plot.network(as_stored(network)).canvas.draw()
