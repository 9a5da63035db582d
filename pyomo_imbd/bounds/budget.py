"""Which cliques the semidefinite relaxation takes, by estimates of Clarabel's time and memory.

The estimates depend on the grid alone, so that a case has the same bound on any machine.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from pyomo_imbd.bounds.cliques import Extension, Pair, extension
from pyomo_imbd.errors import InputError

_CAPS = 3, 4, 5, 6, 8, 10, 12, 16, 24, 32
# What `auto` plans to spend on the cliques: half of ten solves' time, at 1 ms a bus each.
_LEAST_SECONDS, _SECONDS_PER_BUS, _MOST_BYTES = 18.0, 0.005, 2.5e9
# Measured on PGLib's grids, for each entry of the cones' dense blocks in the KKT matrix.
_SECONDS_PER_ENTRY, _BYTES_PER_ENTRY = 9e-6, 150
# A block's factorisation takes over from its assembly at about this many rows.
_DENSE_ROWS = 1500
_ASSUMED_MEMORY = 16e9


def within_budget(edges: Mapping[Pair, float], buses: int, settings: int) -> Extension:
    """The largest cliques that fit. `settings` counts the free pieces, which are triangles too.

    Where not even all triangles fit, those that were eliminated first are kept: the local loops.
    """
    seconds = max(_LEAST_SECONDS, _SECONDS_PER_BUS * buses)
    room = min(seconds / _SECONDS_PER_ENTRY, _MOST_BYTES / _BYTES_PER_ENTRY)
    best, of_settings = extension(edges, _CAPS[0]), settings * _rows(3) ** 2
    if (needed := _work(best) + of_settings) > room:
        kept = best.cliques[: int(len(best.cliques) * room / needed)]
        return best._replace(cliques=kept, is_chordal=False)
    for cap in _CAPS[1:]:
        if best.is_chordal or _work(larger := extension(edges, cap)) + of_settings > room:
            break
        best = larger
    return best


def whole(edges: Mapping[Pair, float]) -> Extension:
    """The chordal extension itself, unless it would not fit in this machine's memory."""
    memory, cap = _memory(), 3
    while _BYTES_PER_ENTRY * _rows(cap) ** 2 < memory:
        cap += 1
    # One clique of that size would fill the memory, so the elimination need not make any larger.
    found = extension(edges, cap, split=False)
    needed = _BYTES_PER_ENTRY * sum(_rows(len(clique)) ** 2 for clique in found.cliques)
    if needed > memory or not found.is_chordal:
        largest = max(map(len, found.cliques))
        at_least = "" if found.is_chordal else "at least "
        raise InputError(
            f"the semidefinite relaxation would need {at_least}{needed / 1e9:,.0f} GB, and this "
            f"machine has {memory / 1e9:,.0f}: the grid is so meshed that its largest clique has "
            f"{at_least}{largest} buses. Use auto, which splits large cliques"
        )
    return found


def _rows(side: int) -> int:
    """Of the solver's cone for a clique."""
    return side * (2 * side + 1)


def _work(found: Extension) -> float:
    rows = np.array([_rows(len(clique)) for clique in found.cliques], float)
    return float((rows**2 * (1 + rows / _DENSE_ROWS)).sum())


def _memory() -> float:
    """The machine's, or a container's limit where that is less."""
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):  # Windows has no `sysconf`.
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        memory = min(memory, float(Path("/sys/fs/cgroup/memory.max").read_bytes()))
    return memory
