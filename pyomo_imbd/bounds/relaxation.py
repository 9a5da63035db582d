"""A conic program whose optimum is no higher than that of any operating point of a network."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.bounds.affine import Affine
from pyomo_imbd.bounds.branches import Branches
from pyomo_imbd.bounds.cliques import Extension, Pair
from pyomo_imbd.bounds.loops import constraint_loops, edges_of
from pyomo_imbd.bounds.problem import Problem
from pyomo_imbd.bounds.program import Builder, ConicProgram
from pyomo_imbd.bounds.sources import supply


def relax(problem: Problem, extension: Extension | None = None) -> ConicProgram:
    """The cone relaxation, or with an `extension` the semidefinite one on its cliques."""
    builder, network, (low, high) = Builder(), problem.network, problem.voltages
    buses, nodes = len(network.buses), int(problem.nodes.max()) + 1
    squares = builder.variables(low**2, high**2, enforced=True)
    branches = Branches(builder, problem, squares)
    constraint_loops(builder, problem, branches, squares, extension)

    served = _loads(builder, problem, squares)
    drawn = served.summed(network.places("loads"), buses) + _shunts(builder, problem, squares)
    most_drawn = drawn.size.copy()
    for end, most in zip(("from_bus", "to_bus"), branches.most_flows(), strict=True):
        np.add.at(most_drawn, network.places("branches", end), most)
    lost = abs(network.column("dc_lines", "loss_fixed"))
    np.add.at(most_drawn, network.places("dc_lines", "to_bus"), lost)
    at_nodes = np.bincount(problem.nodes, most_drawn).astype(float)
    supplied, generated = supply(builder, problem, at_nodes)

    drawn += branches.from_end.summed(branches.start, buses)
    drawn += branches.to_end.summed(branches.end, buses)
    mismatch = (supplied - drawn).summed(problem.nodes, nodes)
    builder.zero(mismatch)
    builder.zero(mismatch.imag)

    if problem.minimised == "losses":
        builder.minimise(generated * network.base_mva)
    if problem.minimised != "cost":
        builder.minimise(served * -network.base_mva)
    if problem.minimised == "generation":
        own = network.column("buses", "vm")[network.places("loads")]
        for power, part in enumerate(("p", "p_current", "p_admittance")):
            load = network.column("loads", part) * own**power
            builder.minimise(Affine.constant(load * network.base_mva))
    return builder.program()


def _loads(builder: Builder, problem: Problem, squares: Affine) -> Affine:
    """What each load draws. A constant current needs |V|, between the root and its secant."""
    network, at = problem.network, problem.network.places("loads")
    power, current, admittance = (
        network.column("loads", f"p{part}") + 1j * network.column("loads", f"q{part}")
        for part in ("", "_current", "_admittance")
    )
    needed = np.isin(np.arange(len(squares)), at[current != 0])
    low, high = (each * needed for each in problem.voltages)
    magnitudes, varies = builder.variables(low, high), low < high
    one = Affine.constant(np.ones(int(varies.sum())))
    builder.square_at_most(magnitudes[varies], squares[varies], one)
    builder.nonnegative((magnitudes * (low + high) - squares - low * high)[varies])
    return magnitudes[at] * current + squares[at] * admittance + power


def _shunts(builder: Builder, problem: Problem, squares: Affine) -> Affine:
    """What the shunts at each bus draw. A free one has any susceptance between its ends."""
    network, column = problem.network, problem.network.column
    fixed = column("fixed_shunts", "g") - 1j * column("fixed_shunts", "b")
    at = network.places("fixed_shunts")
    drawn = (squares[at] * fixed).summed(at, len(squares))

    ends = [
        (each.b, each.b)
        if each.bank.locked or problem.fixed
        else (each.bank.values[0], each.bank.values[-1])
        for each in network.switched_shunts
    ]
    least, most = np.array(ends, float).reshape(-1, 2).T
    at, is_free = network.places("switched_shunts"), least < most
    raised = builder.variables(0.0, is_free * problem.voltages[1][at] ** 2)
    builder.between(0 * raised[is_free], raised[is_free], squares[at][is_free])
    reactive = squares[at] * least + raised * (most - least)
    return drawn + (reactive * (column("switched_shunts", "g_per_b") - 1j)).summed(at, len(squares))


def graph_of(problem: Problem) -> tuple[dict[Pair, float], int]:
    """The edges whose extension `relax` takes, and how many pieces have a free setting."""
    builder, (low, high) = Builder(), problem.voltages
    branches = Branches(builder, problem, builder.variables(low**2, high**2))
    return edges_of(branches), int((~branches.is_rigid).sum())
