"""The `.inl` file beside a RAW case, with each unit's share of lost power."""

from __future__ import annotations

from dataclasses import replace
from statistics import median_low

from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.psse.records import DataLine, Layout, is_data, split
from pyomo_imbd.formats.psse.sections import RawFile
from pyomo_imbd.network import Network, editing

# To PSS/E, R is a governor's droop, which is a few per cent. The GO rules make it the share itself.
_STEEPEST_DROOP = 0.2


def with_shares_of(file: TextFile, network: Network, raw: RawFile, dialect: str) -> Network:
    sizes = {
        (abs(row.integer("I")), row.text("ID", "1").upper()): row.number("MBASE", 0.0)
        for row in raw.rows("generator")
    }
    shares, name = _read_inl(file, sizes), file.path.name
    typical = median_low([r for r in shares.values() if r] or [0])
    is_droop = dialect == "psse" and typical <= _STEEPEST_DROOP
    notices = [f"Units share lost power by {'MBASE over ' * is_droop}the R in {name}."]
    if is_droop:
        if odd := [key for key, r in shares.items() if r > _STEEPEST_DROOP]:
            notices.append(
                f"Units whose R in {name} is above {_STEEPEST_DROOP}, and is read as a droop like "
                f"the others': {len(odd):,}, such as generator {odd[0][1]} at bus {odd[0][0]}."
            )
        shares = {key: r and (sizes[key] or network.base_mva) / r for key, r in shares.items()}
    keys = [(unit.bus, unit.id.upper()) for unit in network.generators]
    if missing := sum(key in sizes and key not in shares for key in keys):
        notices.append(f"Units that are not in {name}, and take no share: {missing:,}.")
    units = [
        replace(unit, participation=shares.get(key, 0.0))
        for unit, key in zip(network.generators, keys, strict=True)
    ]
    return editing.with_notices(network, notices, generators=units)


def _read_inl(file: TextFile, units: dict[tuple[int, str], float]) -> dict[tuple[int, str], float]:
    layout, shares = Layout.of(file.path, "I ID H PMAX PMIN R D"), {}
    for number, line in enumerate(file.lines, 1):
        if not is_data(line) or not (fields := split(line)):
            continue
        if fields[0].strip().upper() in ("0", "Q"):
            break
        row = DataLine(fields, number, layout)
        key = row.integer("I"), row.text("ID", "1").upper()
        if key not in units:
            raise row.error("ID", f"the case has no generator {key[1]} at bus {key[0]}")
        if key in shares:
            raise row.error("ID", f"generator {key[1]} at bus {key[0]} is here twice")
        shares[key] = row.number("R")
        if shares[key] < 0:
            raise row.error("R", f"must not be negative, but is {shares[key]:g}")
    return shares
