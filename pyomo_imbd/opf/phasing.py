"""The bus angles that a model starts from, whatever its phase shifts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_imbd.network import Network, State, phases
from pyomo_imbd.network.physics import flows
from pyomo_imbd.network.settings import Floats

# More than this across an impedance is taken for a stale angle, if the balance is better without.
_PLAUSIBLE_DROP = math.radians(25)


@dataclass(frozen=True, eq=False)
class Phasing:
    """`angles` are the buses' at no load, and `shifts` the branches' as the model starts.

    `idle` is the shift at which a branch carries nothing between those angles. It differs from
    the branch's own by what drives current round a loop, or is small.
    """

    angles: Floats
    shifts: Floats
    idle: Floats

    @staticmethod
    def of(network: Network, fixed: bool) -> Phasing:
        shifts = network.column("branches", "shift")
        for device in network.devices:
            if device.kind == "shift" and not fixed:
                shifts[device.index] = device.home
        angles = phases.no_load_angles(network, shifts)
        across = phases.angles_across(network, angles)
        return Phasing(angles, shifts, across + phases.whole_turns(shifts - across))

    def with_shifts_in_angles(self, network: Network, state: State) -> State:
        """`state`, mended if its angles leave out large shifts, as a flat or unsolved file's do."""
        if not self.angles.any():
            return state
        across = phases.angles_across(network, state.va)
        stored, unshifted = phases.wrapped(across - state.shift), phases.wrapped(across)
        left_out = (abs(state.shift) >= phases.LARGE_SHIFT) & (abs(unshifted) < abs(stored))
        drops = np.where(left_out, unshifted, stored)
        drops[abs(drops) > _PLAUSIBLE_DROP] = 0.0
        tree = phases.spanning_tree(network, state.shift)
        mended = state.va + phases.summed_along(tree, drops - stored, len(state.va))
        options = state, replace(state, va=mended)
        return min(options, key=lambda option: abs(flows(network, option).mismatch).sum())

    def model_angles(self, network: Network, state: State, shifts: Floats) -> Floats:
        """Angles that keep the state's flows under `shifts`: 0 at the references, with no jumps."""
        angles = state.va.copy()
        for reference, island in zip(network.references, network.islands, strict=True):
            places = [network.bus_index[bus] for bus in island]
            angles[places] -= state.va[network.bus_index[reference]]
        change = shifts - state.shift
        drops = phases.angles_across(network, angles - self.angles) + change + (self.idle - shifts)
        steps = change - phases.whole_turns(drops)
        if not steps.any():
            return angles
        tree = phases.spanning_tree(network, shifts)
        return angles + phases.summed_along(tree, steps, len(angles))
