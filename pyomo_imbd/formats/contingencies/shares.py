"""The `.inl` file beside a RAW case, whose R gives each unit's share of lost power."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from pyomo_imbd.formats.files import read_text, sibling
from pyomo_imbd.formats.psse.sections import parse
from pyomo_imbd.formats.psse.source import RawSource
from pyomo_imbd.formats.records.fields import Layout, Row, is_data, split
from pyomo_imbd.network import Network, editing

# To PSS/E, R is a governor's droop, which is a few per cent. The GO rules make it the share itself.
_STEEPEST_DROOP = 0.2


def with_shares(network: Network) -> Network:
    """Shares that were set in Python stay."""
    source = network.source
    if not isinstance(source, RawSource) or not (path := sibling(source.text.path, ".inl")):
        return network
    if any(unit.participation is not None for unit in network.generators):
        return network
    sizes = {
        (abs(row.integer("I")), row.text("ID", "1").upper()): row.number("MBASE", 0.0)
        for row in parse(source.text).rows("generator")
    }
    shares = _read(path, sizes)
    is_droop = source.dialect == "psse" and max(shares.values(), default=0) <= _STEEPEST_DROOP
    if is_droop:
        shares = {key: r and (sizes[key] or network.base_mva) / r for key, r in shares.items()}
    notices = [f"Units share lost power by {'MBASE over ' * is_droop}the R in {path.name}."]
    keys = [(unit.bus, unit.id.upper()) for unit in network.generators]
    if missing := sum(key in sizes and key not in shares for key in keys):
        notices.append(f"Units that are not in {path.name}, and take no share: {missing:,}.")
    units = [
        replace(unit, participation=shares.get(key, 0.0))
        for unit, key in zip(network.generators, keys, strict=True)
    ]
    return editing.with_notices(network, notices, generators=units)


def _read(path: Path, units: dict[tuple[int, str], float]) -> dict[tuple[int, str], float]:
    layout, shares = Layout.of(path, "I ID H PMAX PMIN R D"), {}
    for number, line in enumerate(read_text(path).lines, 1):
        if not is_data(line) or not (fields := split(line)):
            continue
        if fields[0].strip().upper() in ("0", "Q"):
            break
        row = Row(fields, number, layout)
        key = row.integer("I"), row.text("ID", "1").upper()
        if key not in units:
            raise row.error("ID", f"the case has no generator {key[1]} at bus {key[0]}")
        if key in shares:
            raise row.error("ID", f"generator {key[1]} at bus {key[0]} is here twice")
        shares[key] = row.number("R")
        if shares[key] < 0:
            raise row.error("R", f"must not be negative, but is {shares[key]:g}")
    return shares
