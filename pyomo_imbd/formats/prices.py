"""The costs table, which prices generators."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import unpriced
from pyomo_imbd.formats.sheet import Rows, Sheet, SheetRow
from pyomo_imbd.network import Cost, Generator, Network, Piecewise, Polynomial
from pyomo_imbd.network.editing import with_notices

# Each column, and its other spellings.
_COLUMNS = {
    "bus": "bus_number",
    "id": "unit generator gen gen_id",
    "price": "cost linear c1 price_per_mwh cost_per_mwh",
    "quadratic": "c2",
    "fixed": "constant no_load c0",
    "up_to_mw": "up_to mw",
}
_ALL_OTHERS = "*", "all", "other", "others"


def apply_costs(network: Network, costs: Rows) -> Network:
    sheet = Sheet(costs, "costs", _COLUMNS, required=("bus", "price"))
    if not sheet.rows:
        raise InputError("the table has no prices", sheet.path)
    at_bus: dict[int, list[Generator]] = {}
    for unit in network.generators:
        at_bus.setdefault(unit.bus, []).append(unit)

    rows_of: dict[tuple[int, str], list[SheetRow]] = {}
    others, unmatched = [], []
    for row in sheet.rows:
        if row["bus"].casefold() in _ALL_OTHERS:
            others.append(row)
            continue
        bus = row.whole("bus")
        if bus not in network.bus_index:
            raise row.error("bus", f"there is no bus {bus} in service")
        units = row.pick(at_bus.get(bus, []))
        for unit in units:
            rows_of.setdefault(unit.key, []).append(row)
        if not units:
            _cost([row], network.base_mva)
            unmatched.append(row)
    if not rows_of and not others:
        raise unmatched[0].error(
            "id" if unmatched[0]["id"] else "bus", "no such generator is in service"
        )

    default = _cost(others, network.base_mva) if others else None
    generators = [
        replace(unit, cost=_cost(rows_of[unit.key], network.base_mva))
        if unit.key in rows_of
        else replace(unit, cost=default or unit.cost)
        for unit in network.generators
    ]
    kept = [notice for notice in network.notices if notice not in unpriced.NOTICES]
    notices = sheet.notices
    if unmatched:
        notices.append(
            f"Rows of the costs that name no generator in service: {len(unmatched):,}, "
            f"the first on line {unmatched[0].line}."
        )
    if not others and (unlisted := len(generators) - len(rows_of)):
        price = "1 per MWh" if network.has_stand_in_costs else "the case's own cost"
        notices.append(f"Generators that the costs do not list stay at {price}: {unlisted:,}.")
    return with_notices(network.replace(notices=kept), notices, generators=generators)


def _cost(rows: list[SheetRow], base_mva: float) -> Cost:
    """One row is a polynomial; several are blocks of output, each at its own price."""
    if len(rows) == 1:
        row = rows[0]
        row.number("up_to_mw", 0)
        terms = row.number("fixed", 0), row.number("price"), row.number("quadratic", 0)
        return Polynomial(tuple(term * base_mva**k for k, term in enumerate(terms)))
    open_ended = [row for row in rows if not row["up_to_mw"]]
    if len(open_ended) > 1:
        cause = f"this generator is on line {open_ended[0].line} already; blocks need up_to_mw"
        raise open_ended[1].error("id", cause)
    rows = sorted(rows, key=lambda row: row.number("up_to_mw", float("inf")))
    for lower, upper in pairwise(rows):
        if upper.number("price") < lower.number("price"):
            raise upper.error("price", "a block cannot be cheaper than the one below it")
    mw, total = 0.0, sum(row.number("fixed", 0) for row in rows)
    points = [(mw, total)]
    for row in rows:
        if row.number("quadratic", 0):
            raise row.error("quadratic", "a generator has blocks or a quadratic cost, not both")
        end = row.number("up_to_mw", 2 * mw)
        if end / base_mva <= mw / base_mva:
            raise row.error("up_to_mw", f"this block must end above {mw:g} MW")
        mw, total = end, total + (end - mw) * row.number("price")
        points.append((mw / base_mva, total))
    return Piecewise(tuple(points))
