"""The best solution so far, and the limits on operations that a solution must keep."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_imbd.declarations.roles import (
    Connectivity,
    OperationLimit,
    OperationLimits,
    Setting,
    applied_scale,
    declared,
    role_of,
)
from pyomo_imbd.errors import InputError
from pyomo_imbd.network.grid import connected_components
from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.subproblems.choices import Choices
from pyomo_imbd.subproblems.program import Program
from pyomo_imbd.subproblems.solver import TOLERANCE, Solved

FIXED = -1


class Incumbent:
    """`best` is the cheapest point that was offered and is a solution of the discrete problem.

    A search that has shown that there is none sets `are_all_settings_infeasible`.
    """

    RULES = "move more than max_moves allows, break a limit on operations, or split the grid"

    def __init__(self, program: Program, max_moves: int | None) -> None:
        self.best: Solved | None = None
        self.are_all_settings_infeasible = False
        self._program, self._max_moves = program, max_moves
        self._tracked: Choices | None = None
        self._tracks: list[Track] = []

    def offer(self, solved: Solved) -> None:
        if not (solved.violation <= TOLERANCE and np.isfinite(solved.cost)):
            return
        if (self.best is None or solved.cost <= self.best.cost) and self.admits(solved.point.x):
            self.best = solved

    def offer_initial_values(self) -> Solved | None:
        """The point that the model came with, if it is a solution."""
        program, x = self._program, self._program.initial
        if not self.admits(x):
            return None
        rows = program.rows(x)
        excess = np.nan_to_num(program.relaxed.excess(rows)[program.relaxed.kept], nan=np.inf)
        cost, violation = program.cost(rows[OBJECTIVE]), float(excess.max(initial=0.0))
        self.offer(given := Solved(program.cold_at(x), True, cost, violation, 0, ""))
        return given if given.is_feasible and np.isfinite(cost) else None

    def prefer(self, solved: Solved | None) -> None:
        """Take a solution that is as good as the best one, even if it costs a hair more."""
        if solved is not None and self.admits(solved.point.x):
            self.best = solved

    def forget(self) -> None:
        self.best = None

    def admits(self, x: Floats) -> bool:
        """Whether `x` is within its bounds, on available settings, and within its budgets."""
        program = self._program
        choices, data = program.choices, program.relaxed.data
        settings, room = x[choices.columns], TOLERANCE * np.maximum(1, abs(x))
        return bool(
            program.is_complete
            and ((x >= data.lower - room) & (x <= data.upper + room)).all()
            and (settings == choices.nearest(settings))[choices.discrete].all()
            and self.within_budget(settings)
            and self.keeps_caps(settings)
            and self.is_connected(x)
        )

    def is_connected(self, x: Floats) -> bool:
        return not self.cut_sets(x)

    def cut_sets(self, x: Floats) -> list[Indices]:
        """For each part that `x` cuts off a declared graph, the columns of the edges out of it."""
        cuts = []
        for columns, ends in self._graphs:
            present = x[columns] > 0.5
            parts = connected_components(ends.max(initial=0) + 1, *ends[present].T)[ends]
            crosses = parts[:, 0] != parts[:, 1]
            cuts += [columns[crosses & (parts == k).any(axis=1)] for k in np.unique(parts[crosses])]
        return cuts

    @cached_property
    def _graphs(self) -> list[tuple[Indices, Indices]]:
        """The columns and the ends of the edges that may be present."""
        program, graphs = self._program, []
        for variables, graph in declared(program.pyomo_model, Connectivity):
            columns = program.model.columns_of(variables[key] for key in graph.ends)
            ends = np.unique([*graph.ends.values()], return_inverse=True)[1].reshape(-1, 2)
            may_close = (columns >= 0) & (program.relaxed.data.upper[columns] > 0.5)
            graphs.append((columns[may_close], ends[may_close]))
        return graphs

    def may_move(self) -> Mask:
        """The choices that are left more than one setting by their bounds and their budgets."""
        choices = self._program.choices
        movable = self._program.relaxed.free[choices.columns] & choices.discrete
        for track in self.tracks:
            if track.limit.most == 0 and track.start is not None:
                movable[track.cells[track.cells != FIXED]] = False
        return movable & ~choices.has_prior if self._max_moves == 0 else movable

    def within_budget(self, settings: Floats) -> bool:
        return self._program.choices.within_budget(settings, self._max_moves)

    def keeps_caps(self, settings: Floats) -> bool:
        choices = self._program.choices
        return all(track.allows(track.path_at(choices, settings)) for track in self.tracks)

    @property
    def tracks(self) -> list[Track]:
        """Found anew once the choices have been widened, and none until then."""
        program = self._program
        if program.is_complete and self._tracked is not program.choices:
            self._tracked, self._tracks = program.choices, find_tracks(program)
        return self._tracks


@dataclass(frozen=True, eq=False)
class Track:
    """One device over time, whose settings are among `values`, and begin at position `start`.

    Each period has a choice in `cells`, or is `FIXED`. The choice's settings put the device at
    that period's `positions`; a fixed period has just one.
    """

    limit: OperationLimit
    values: Floats
    start: int | None
    cells: Indices
    positions: tuple[Indices, ...]

    def allows(self, path: Iterable[int]) -> bool:
        return self.limit.allows(path if self.start is None else [self.start, *path])

    def path_at(self, choices: Choices, settings: Floats) -> Iterator[int]:
        for cell, positions in zip(self.cells.tolist(), self.positions, strict=True):
            yield positions[0 if cell == FIXED else choices.items[cell].position(settings[cell])]


def find_tracks(program: Program) -> list[Track]:
    if not (limits := _limits_in(program.pyomo_model)):
        return []
    items = program.choices.items
    rows = {
        column: (cell, row)
        for cell, choice in enumerate(items)
        for column, row in zip(choice.columns, choice.table, strict=True)
    }
    found = ((limit, list(_periods(program, limit, rows))) for limit in limits)
    return [_track(limit, periods) for limit, periods in found if periods]


def broken_operation_limits(model: Any) -> Iterator[str]:
    """The name of the first variable of each limit that the model's values break."""
    for limit in _limits_in(model):
        values = (variable.value for variable in limit.variables)
        if periods := [(FIXED, np.array([value])) for value in values if value is not None]:
            track = _track(limit, periods)
            if not track.allows(positions[0] for positions in track.positions):
                yield limit.variables[0].name


def _limits_in(model: Any) -> list[OperationLimit]:
    return [limit for _, limits in declared(model, OperationLimits) for limit in limits.items]


def _periods(
    program: Program, limit: OperationLimit, rows: dict[int, tuple[int, Floats]]
) -> Iterator[tuple[int, Floats]]:
    """Each one's choice and settings. Those in a row that share a choice are one period."""
    last, columns = FIXED, program.model.columns_of(limit.variables).tolist()
    for variable, column in zip(limit.variables, columns, strict=True):
        if variable.fixed:
            last = FIXED
            yield FIXED, np.array([variable.value], float)
        elif column in rows and rows[column][0] != last:
            last = rows[column][0]
            yield rows[column]
        elif column >= 0 and column not in rows:
            raise InputError(f"{variable.name} has a limit on operations, and needs nearer bounds")


def _track(limit: OperationLimit, periods: list[tuple[int, Floats]]) -> Track:
    first = limit.variables[0]
    own = (role := role_of(first, Setting)) and role.of(first)
    start = own.prior if own else None
    start = start if limit.start is None else limit.start * applied_scale(first)
    if own is None:  # an integer
        seen = np.concatenate([*(row for _, row in periods), [] if start is None else [start]])
        values = np.arange(seen.min().round(), seen.max().round() + 1)
    else:
        offered = (row for cell, row in periods if cell != FIXED)
        values = np.unique(np.concatenate([own.values, *offered]))

    def positions(settings: Any) -> Indices:
        return np.interp(settings, values, range(len(values))).round().astype(np.intp)

    return Track(
        limit,
        values,
        None if start is None else int(positions(start)),
        np.array([cell for cell, _ in periods], np.intp),
        tuple(positions(row) for _, row in periods),
    )
