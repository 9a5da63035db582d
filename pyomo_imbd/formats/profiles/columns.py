"""What a column of the profiles table does to a network's loads and generators."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Generator, Load, Network
from pyomo_imbd.network.costs import with_first_price

_HEADING = re.compile(r"(load|generator|gen)[\W_]*(?:bus[\W_]*)?(\d+)(.*)", re.IGNORECASE | re.S)
# For each table, the words that may end a heading. The first names the quantity.
_QUANTITIES = {
    "loads": ("factor scale scaling pu", "mw p pmw", "mvar q qmvar"),
    "generators": (
        "mw p pmw power output",
        "available availablemw pmax pmaxmw max maxmw maxpmw",
        "price pricemwh pricepermwh cost costmwh costpermwh",
    ),
}
_REAL, _REACTIVE = ("p", "p_current", "p_admittance"), ("q", "q_current", "q_admittance")
# pandapower's tables whose elements are read as loads, though they are none.
_NOT_LOADS = "sgen", "asymmetric_sgen", "storage"


class Column(NamedTuple):
    """One `quantity` of the elements at these `places` of a table."""

    table: str
    places: tuple[int, ...]
    quantity: str


def every_load(network: Network) -> Column:
    places = (k for k, load in enumerate(network.loads) if not load.id.startswith(_NOT_LOADS))
    return Column("loads", tuple(places), "factor")


def names_an_element(heading: str) -> bool:
    return _HEADING.match(heading.strip(" \"'")) is not None


def column_of(heading: str, network: Network) -> Column:
    """From a heading such as `load 5 mw`, or with an id, `generator 3 G2 price`."""
    found = _HEADING.match(unicodedata.normalize("NFKC", heading).strip(" \"'"))
    assert found is not None
    table = "loads" if found[1].casefold() == "load" else "generators"
    noun, words = table[:-1], re.findall(r"[^\W_]+", found[3].casefold())
    spellings = {word: each.split()[0] for each in _QUANTITIES[table] for word in each.split()}
    split = next((k for k in range(len(words)) if "".join(words[k:]) in spellings), None)
    if split is None:
        *others, last = dict.fromkeys(spellings.values())
        raise InputError(f"a {noun}'s heading ends in {', '.join(others)} or {last}")
    quantity, wanted = spellings["".join(words[split:])], words[:split]
    at_bus = {k: e for k, e in enumerate(getattr(network, table)) if e.bus == int(found[2])}
    places = [
        k for k, e in at_bus.items() if wanted in ([], re.findall(r"[^\W_]+", e.id.casefold()))
    ]
    ids = ", ".join(element.id for element in at_bus.values())
    if not places:
        cause = f"bus {found[2]} has no {noun} in service"
        raise InputError(f"{cause} with this id, only {ids}" if at_bus else cause)
    if len(places) > 1 and quantity not in ("factor", "price"):
        raise InputError(f"bus {found[2]} has the {noun}s {ids}; put one's id after the bus")
    return Column(table, tuple(places), quantity)


def changed(element: Any, quantity: str, number: float, base_mva: float) -> Any:
    if isinstance(element, Generator):
        return _generator(element, quantity, number, base_mva)
    if quantity == "factor":
        return _scaled(element, (*_REAL, *_REACTIVE), number)
    parts = _REAL if quantity == "mw" else _REACTIVE
    total, power = sum(getattr(element, part) for part in parts), number / base_mva
    if not total:
        return replace(element, **{parts[0]: getattr(element, parts[0]) + power})
    return _scaled(element, parts, power / total)


def _scaled(load: Load, parts: tuple[str, ...], factor: float) -> Load:
    return replace(load, **{part: factor * getattr(load, part) for part in parts})


def _generator(unit: Generator, quantity: str, number: float, base_mva: float) -> Generator:
    if quantity == "price":
        return replace(unit, cost=with_first_price(unit.cost, number * base_mva))
    power = number / base_mva
    if quantity == "mw":
        return replace(unit, p=power, pmin=power, pmax=power)
    return replace(unit, p=min(unit.p, power), pmin=min(unit.pmin, power), pmax=power)
