"""Changed copies of a `Network`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from math import inf
from typing import Any

from pyomo_imbd.network.costs import Polynomial
from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.elements import (
    Branch,
    Generator,
    Load,
    replaced,
)
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.settings import Control
from pyomo_imbd.network.violations import Gauge, broken_limits

# For each kind of device, the fields of its element that hold its settings and its prior.
DEVICE_FIELDS = {
    "tap": ("tap_changer", "ratio"),
    "shift": ("phase_shifter", "shift"),
    "shunt": ("bank", "b"),
}
# A schedule printed with few digits may lie this far, in per unit, beyond a limit that it is on.
_SCHEDULE_ROUNDING = 1e-4
# Soft limits end here, in per unit, since a power flow has false solutions further out.
SOFT_VOLTAGES = 0.5, 1.5


def with_notices(network: Network, notices: Iterable[str], **changes: Any) -> Network:
    return network.replace(notices=list(dict.fromkeys([*network.notices, *notices])), **changes)


def _with_each_branch(network: Network, changed: Callable[[Branch], Branch]) -> Network:
    """The open branches too, since a study may close them."""
    return network.replace(
        branches=map(changed, network.branches), open_branches=map(changed, network.open_branches)
    )


def with_taps(network: Network, control: Control) -> Network:
    """Every transformer gets `control` as its tap changer, and keeps its gang, band and cap."""

    def tapped(branch: Branch) -> Branch:
        if not branch.is_transformer:
            return branch
        if (old := branch.tap_changer) is None:
            return replaced(branch, tap_changer=control)
        new = replace(control, gang=old.gang, band=old.band, max_operations=old.max_operations)
        return replaced(branch, tap_changer=control if new == control else new)

    ratios = [branch.ratio for branch in network.branches if branch.is_transformer]
    outside = sum(not control.values[0] <= ratio <= control.values[-1] for ratio in ratios)
    notices = [] if ratios else ["The case has no transformer to put a tap changer on."]
    if outside:
        notices.append(f"Transformers whose ratio is outside the declared tap range: {outside:,}.")
    return with_notices(_with_each_branch(network, tapped), notices)


def with_voltage_limits(network: Network, low: float, high: float) -> Network:
    """Star points keep their limits, since nothing is connected there."""
    buses = [bus if bus.star else replaced(bus, vmin=low, vmax=high) for bus in network.buses]
    return network.replace(buses=buses)


def with_line_limits(network: Network, *, in_current: bool) -> Network:
    return _with_each_branch(
        network,
        lambda each: each if each.is_transformer else replaced(each, current_limited=in_current),
    )


def without_soft_limits(network: Network) -> Network:
    """Without ratings, and with voltage limits widened to `SOFT_VOLTAGES` unless they cross."""
    low, high = SOFT_VOLTAGES
    return _with_each_branch(network, lambda branch: replaced(branch, rating=inf)).replace(
        buses=[
            bus
            if bus.vmin > bus.vmax
            else replaced(bus, vmin=min(bus.vmin, low), vmax=max(bus.vmax, high))
            for bus in network.buses
        ],
    )


def without_dead_islands(network: Network) -> Network:
    """Leave out islands with no source and no load, whose shunts nothing could energise."""
    if len(network.islands) == 1:
        return network
    live = {unit.bus for unit in network.generators}
    live |= {bus for link in network.dc_lines for bus in link.key[:2]}
    live |= {load.bus for load in network.loads if load != Load(load.bus, id=load.id)}
    dead = [bus for island in network.islands if live.isdisjoint(island) for bus in island]
    if not (dead and live):
        return network
    notice = f"Buses cut off from every source and load, left out: {len(dead):,}."
    rest = network.remove(*(network.buses[network.bus_index[bus]] for bus in dead))
    return with_notices(rest, [notice])


def forget_priors(network: Network) -> Network:
    """Put free taps and shifts at their median, and switch free shunts off."""
    branches: list[Any] = list(network.branches)
    shunts: list[Any] = list(network.switched_shunts)
    for device in network.devices:
        table = shunts if device.kind == "shunt" else branches
        _, prior = DEVICE_FIELDS[device.kind]
        table[device.index] = replaced(table[device.index], **{prior: device.neutral})
    return network.replace(branches=branches, switched_shunts=shunts)


def hold_dispatch(network: Network) -> Network:
    """Hold real power at its schedule, but for what takes up each island's losses.

    That is the generators at its reference, or else its largest one, or else its DC lines.
    """
    island_of = {bus: k for k, island in enumerate(network.islands) for bus in island}
    sources: dict[int, list[Generator]] = {}
    for unit in network.generators:
        if not unit.pmin < 0 == unit.pmax or unit.p > 0:  # Otherwise it is a dispatchable load.
            sources.setdefault(island_of[unit.bus], []).append(unit)

    balancing: dict[tuple[int, str], Generator] = {}
    notices = []
    for island, units in sources.items():
        units.sort(key=lambda unit: (unit.pmax, unit.p), reverse=True)
        chosen = [unit for unit in units if unit.bus == network.references[island]] or units[:1]
        balancing.update({unit.key: unit for unit in chosen if _limits_hold(unit)})
        has_room = any(unit.pmin < unit.pmax for unit in chosen)
        if not (has_room and all(map(_limits_hold, chosen))):
            # One unit only: two without limits could trade power with each other for ever.
            unit = next((unit for unit in chosen if not _limits_hold(unit)), chosen[0])
            balancing[unit.key] = replace(unit, pmin=-inf, pmax=inf, capability=())
            notices.append(
                f"The real power limits of {unit.label} are lifted so that it can take up the "
                "losses: its schedule is outside them, or they leave no room."
            )

    def held(element: Any) -> Any:
        return replaced(element, pmin=element.p, pmax=element.p)

    return with_notices(
        network,
        notices,
        generators=[balancing.get(unit.key) or held(unit) for unit in network.generators],
        dc_lines=[
            held(link) if all(island_of[bus] in sources for bus in link.key[:2]) else link
            for link in network.dc_lines
        ],
    )


def dispatched(network: Network, state: State) -> Network:
    """With the real powers of `state` as its schedule."""
    units = zip(network.generators, state.pg.tolist(), strict=True)
    links = zip(network.dc_lines, state.dc_p.tolist(), strict=True)
    return network.replace(
        generators=[replace(unit, p=p) for unit, p in units],
        dc_lines=[replace(link, p=p) for link, p in links],
    )


def with_room_for(network: Network, state: State) -> Network:
    """Lift the limits that `state` breaks and that cannot be soft: reactive ones and angles."""
    lifted: dict[str, dict[str, Any]] = {
        "reactive output": {"qmin": -inf, "qmax": inf},
        "capability": {"capability": (), "q_per_p": None},
        "angle": {"angle_min": -inf, "angle_max": inf},
        "dc line": {"q_from_min": -inf, "q_from_max": inf, "q_to_min": -inf, "q_to_max": inf},
    }
    changes: dict[int, dict[str, Any]] = {}
    for limit, element, _ in broken_limits(network, state):
        changes.setdefault(id(element), {}).update(lifted.get(limit, {}))
    tables = {
        name: [replace(each, **changes.get(id(each), {})) for each in getattr(network, name)]
        for name in ("generators", "branches", "dc_lines")
    }
    return network.replace(**tables)


def with_unwatched_eased(network: Network, state: State, criteria: Criteria) -> Network:
    """Where `state` breaks a voltage limit, rating or band that is not watched, that is moved to
    the state's value. A study then spends nothing on the violation, and does not add to it.
    """
    gauge, changed = Gauge(network, state), dict[int, Any]()
    bands: dict[tuple[str, Any], float] = {}
    for violation in broken_limits(network, state, bands=True):
        limit, element, _ = violation
        if criteria.watches(element):
            continue
        value = gauge.read(violation)[0]
        if limit == "thermal":
            changed[id(element)] = replace(element, rating=value / network.base_mva)
        elif limit == "voltage":
            changed[id(element)] = replace(
                element, vmin=min(element.vmin, value), vmax=max(element.vmax, value)
            )
        elif limit.endswith("band"):
            bands[limit, element.key] = value / (1 if limit == "voltage band" else network.base_mva)
    for device in network.devices:
        if (band := device.settings.band) is None:
            continue
        key = band.bus if band.quantity == "voltage" else device.key
        if (f"{band.quantity} band", key) in bands:
            value = bands[f"{band.quantity} band", key]
            wider = replace(band, low=min(band.low, value), high=max(band.high, value))
            settings: Any = {DEVICE_FIELDS[device.kind][0]: replace(device.settings, band=wider)}
            own = changed.get(id(device.element), device.element)
            changed[id(device.element)] = replace(own, **settings)
    names = "buses", "branches", "switched_shunts"
    return network.replace(
        **{n: [changed.get(id(e), e) for e in getattr(network, n)] for n in names}
    )


def _limits_hold(unit: Generator) -> bool:
    return unit.pmin - _SCHEDULE_ROUNDING <= unit.p <= unit.pmax + _SCHEDULE_ROUNDING


def energised(network: Network) -> Network:
    """An island with no source gets a slack at its reference bus. Without one, it is left out."""
    sources = {unit.bus for unit in network.generators}
    marked = [bus for bus in network.buses if bus.reference and bus.number not in sources]
    fed = sources | {bus for link in network.dc_lines for bus in link.key[:2]}
    dead: list[int] = []
    slacks, notices = [], []
    is_unpriced = network.has_stand_in_costs or not sources
    price = Polynomial((0.0, network.base_mva) if is_unpriced else ())
    for island in map(set, network.islands):
        bare = next((bus for bus in marked if bus.number in island), None)
        if plants := island & sources:
            if not any(network.buses[network.bus_index[bus]].reference for bus in plants):
                unmarked = f"The island of bus {min(island)} has no reference bus"
                lack = f"Reference {bare.label} has no generator" if bare else unmarked
                notices.append(f"{lack}; the largest plant is the slack.")
        elif bare and island.isdisjoint(fed):
            held = bare.vm or 1.0
            slacks.append(Generator(bare.number, -inf, inf, cost=price, voltage_set_point=held))
            notices.append(f"Reference {bare.label} has no generator, so it is given one as slack.")
        elif island.isdisjoint(fed):
            dead += island
    if dead and len(dead) < len(network.buses):
        gone = set(dead)
        load = network.base_mva * sum(
            each.p + each.p_current + each.p_admittance
            for each in network.loads
            if each.bus in gone
        )
        notices.append(
            f"Buses that no generator feeds, left out with {load:,.1f} MW of load: "
            f"{len(dead):,}, such as bus {min(dead)}."
        )
        network = network.remove(*(network.buses[network.bus_index[bus]] for bus in dead))
    if not notices:
        return network
    return with_notices(network, notices, generators=[*network.generators, *slacks])
