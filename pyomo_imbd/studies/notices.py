"""What a solution leaves undone, that its user may not expect."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_imbd.network import Network, State
from pyomo_imbd.network.bands import band_excesses
from pyomo_imbd.network.parallel import split_groups
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.results.solution import Solution

_PRICED_VIOLATIONS = "Prices and marginals include what one more MW adds to the violations' price."


def left_undone(solution: Solution, fixed: bool) -> Iterator[str]:
    network, state = solution.network, solution.state
    if fixed:
        yield from _unavailable(network)
    if state is None or solution.status not in ("solved", "violating"):
        return
    if solution.status == "violating":
        yield _PRICED_VIOLATIONS
    if not solution.bands:
        yield from _bands_left(network, state)
    if not fixed and (split := split_groups(network, state)):
        yield (
            f"Groups of parallel units that end on different positions: {len(split):,}, such as "
            f"that of {split[0][0].label}. --gang-parallel keeps each on one."
        )


def _unavailable(network: Network) -> Iterator[str]:
    if off := [device for device in network.devices if abs(device.home - device.prior) > 1e-9]:
        example = f"such as {off[0].label}"
        yield f"Devices held at a value that is not one of their settings: {len(off)}, {example}."


def _bands_left(network: Network, state: State) -> Iterator[str]:
    left = [
        element
        for elements, amounts in band_excesses(network, state).values()
        for element, amount in zip(elements, amounts, strict=True)
        if amount > TOLERANCE
    ]
    if left:
        yield (
            f"Voltages and flows that end outside their device's band: {len(left):,}, such as "
            f"that of {left[0].label}. --bands keeps them inside."
        )
