"""The bands in which transformers and switched shunts are meant to hold a voltage or a flow."""

from __future__ import annotations

from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.records.fields import Row
from pyomo_imbd.network import Band

VOLTAGE, REACTIVE_FLOW, REAL_FLOW, DC_QUANTITY, ASYMMETRIC = 1, 2, 3, 4, 5
SHUNT_HOLDS_VOLTAGE = 1, 2

# What exporters write where nobody set a band, and PSS/E's default, which suits a voltage only.
NOT_SET, _DEFAULT = (0.51, 1.5), (0.9, 1.1)
# A band that lies outside these is not one of voltages in per unit.
_VOLTAGES = 0.5, 1.5


def winding_band(case: Reading, row: Row, label: str) -> Band | None:
    code = abs(row.integer("COD", 0))
    ends = row.number("VMI", _DEFAULT[0]), row.number("VMA", _DEFAULT[1])
    if code == VOLTAGE:
        bus = abs(row.integer("CONT", 0))
        return _voltage_band(case, ends, bus, label) if bus else None
    if ends in (NOT_SET, _DEFAULT) or ends == (0, 0):
        return None
    low, high = sorted(end / case.base for end in ends)
    return Band(low, high, "real power" if code == REAL_FLOW else "reactive power")


def shunt_band(case: Reading, row: Row, bus: int) -> Band | None:
    """In its other modes a shunt follows a share of some other device's range."""
    if row.number("MODSW", 1) not in SHUNT_HOLDS_VOLTAGE or not row.token("VSWHI"):
        return None
    ends = row.number("VSWLO", 1.0), row.number("VSWHI", 1.0)
    return _voltage_band(case, ends, case.regulated(row, "SWREM") or bus, f"shunt at bus {bus}")


def _voltage_band(case: Reading, ends: tuple[float, float], bus: int, label: str) -> Band | None:
    if ends == NOT_SET:
        return None
    low, high = ends
    if low <= high and high > _VOLTAGES[0] and low < _VOLTAGES[1] and bus in case.buses:
        return Band(low, high, "voltage", bus)
    if not case.is_go:
        case.note("Bands left out, as their limits are unusable or their bus is out", label)
    return None
