"""A case's tables as a `Network`. Each element's `origin` is its table and row."""

from __future__ import annotations

from collections.abc import Container, Iterator
from math import hypot, isfinite
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import unpriced
from pyomo_imbd.formats.matpower.case import (
    COLUMNS,
    HUGE,
    ISOLATED,
    PIECEWISE,
    POLYNOMIAL,
    REFERENCE,
    REGULATED,
    Case,
    Matrix,
)
from pyomo_imbd.formats.matpower.storage import storage_units
from pyomo_imbd.network import (
    Branch,
    Bus,
    Cost,
    DcLine,
    FixedShunt,
    Generator,
    Load,
    Network,
    Piecewise,
    Polynomial,
)
from pyomo_imbd.network.elements import FREE, from_columns
from pyomo_imbd.network.settings import Floats

_CURVE = "PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX"

_REFUSED = {
    "A": "user constraints",
    "user_constraints": "user constraints",
    "N": "user costs",
    "userfcn": "user callbacks",
    **dict.fromkeys(("bus3p", "buslink"), "three-phase networks"),
    **dict.fromkeys(("busdc", "dcbus", "convdc", "dcconv"), "DC grids"),
}
# PowerModels' tables: what they hold, the columns with buses, and the column with the status.
_REFUSED_IN_SERVICE = {"switch": ("switches", (0, 1), 6)}
# These leave the power flow as it is, but would change the optimum.
_DROPPED = {
    "if": "The limits on interface flows are dropped, so the result may exceed them",
    "reserves": "The reserve requirements are dropped, so the result may not meet them",
    "softlims": "The prices for breaking limits are dropped, so those limits are hard",
}
_READ = {*COLUMNS, "baseMVA", "version", "bus_name"}
_LABELS = {"areas", "gentype", "genfuel", "gen_name", "branch_name", "name"}
_RESULTS = {"f", "et", "success", "iterations", "order", "raw", "x", "mu"}
_OPTIMISATION_MODEL = {"om", "var", "lin", "nln", "nle", "nli", "qdc", "cost"}


def build_network(case: Case, rating: str) -> Network:
    reader = _Reader(case)
    reader.notices += _check_extensions(case, reader.dead)
    if len(reader.dead) == len(reader.numbers):
        raise case.error("bus", "the case has no bus in service")
    return Network(
        buses=list(reader.buses()),
        loads=list(reader.at_buses(Load, p="PD", q="QD")),
        fixed_shunts=list(reader.at_buses(FixedShunt, g="GS", b="BS")),
        generators=[*reader.generators(), *reader.storage()],
        **reader.branches(rating),
        dc_lines=list(reader.dc_lines()),
        base_mva=case.base_mva,
        notices=reader.notices,
    )


class _Reader:
    def __init__(self, case: Case) -> None:
        self.case, self.base = case, case.base_mva
        self.bus = bus = case.tables["bus"]
        self.numbers = bus.bus_numbers("BUS_I")
        bus.require(_occurrences(self.numbers[None, :]) == 1, "BUS_I", "bus {} is there twice")
        self.types = bus.numbers("BUS_TYPE")
        bus.require(np.isin(self.types, range(5)), "BUS_TYPE", "a bus type is 1 to 4, not {}")
        self.dead = set(self.numbers[self.types == ISOLATED].tolist())
        self.notices: list[str] = []
        if self.dead:
            self.notices.append(
                f"Isolated buses (type 4) left out, with all that touches them: {len(self.dead):,}."
            )

    def buses(self) -> Iterator[Bus]:
        bus = self.bus
        names = getattr(self.case.fields.get("bus_name"), "value", ())
        names = list(names) if isinstance(names, list | tuple | np.ndarray) else []
        names = [name.strip() if isinstance(name, str) else "" for name in names[: len(bus)]]
        low, high = bus.numbers("VMIN"), bus.numbers("VMAX", or_infinite=+1)
        if unset := ((high == 0) & (self.types != ISOLATED)).sum():
            self.notices.append(f"Voltage limits of 0 are taken as 0.9 to 1.1: {unset:,}.")
        columns = _live_columns(
            bus,
            self.types != ISOLATED,
            number=self.numbers,
            name=np.array(names + [""] * (len(bus) - len(names)), object),
            vmin=np.where(high == 0, 0.9, low),
            vmax=np.where(high == 0, 1.1, high),
            reference=self.types == REFERENCE,
            vm=bus.numbers("VM"),
            va=np.radians(bus.numbers("VA")),
            base_kv=bus.numbers("BASE_KV"),
            area=_labels(bus, "BUS_AREA"),
            zone=_labels(bus, "ZONE"),
        )
        return from_columns(Bus, **columns)

    def at_buses(self, kind: Any, **headings: str) -> Iterator[Any]:
        powers = {name: self._power(self.bus, heading) for name, heading in headings.items()}
        is_live = np.any(list(powers.values()), axis=0) & (self.types != ISOLATED)
        return from_columns(kind, **_live_columns(self.bus, is_live, bus=self.numbers, **powers))

    def storage(self) -> list[Generator]:
        """In a case without costs, its power has the same price as all other."""
        cost = FREE if len(self.case.tables["gencost"]) else Polynomial((0.0, self.base))
        table, buses = self.case.tables["storage"], set(self.numbers.tolist())
        units, notices = storage_units(table, self.base, buses, self.dead, cost)
        self.notices += notices
        return units

    def generators(self) -> Iterator[Generator]:
        gen, costs = self.case.tables["gen"], self._costs("gen", blocks=(1, 2))
        if len(gen) and not len(costs):
            self.notices.append(unpriced.MATPOWER)
        curves = np.column_stack([self._power(gen, column) for column in _CURVE]).tolist()
        holding = self.numbers[np.isin(self.types, (REGULATED, REFERENCE))]
        holds = np.isin(gen.numbers("GEN_BUS"), holding)
        columns = {
            "p": self._power(gen, "PG"),
            "q": self._power(gen, "QG"),
            "pmin": self._power(gen, "PMIN", -1),
            "pmax": self._power(gen, "PMAX", +1),
            "qmin": self._power(gen, "QMIN", -1),
            "qmax": self._power(gen, "QMAX", +1),
            "voltage_set_point": np.where(holds, _given(gen, "VG"), None),
        }
        flat_price = Polynomial((0.0, self.base))
        for values in self._rows(gen, columns, "GEN_STATUS", {"bus": "GEN_BUS"}):
            _, row = values["origin"]
            if len(costs) > len(gen):
                values["reactive_cost"] = _read_cost(costs, len(gen) + row, self.base)
            yield Generator(
                cost=_read_cost(costs, row, self.base) if len(costs) else flat_price,
                capability=_capability(gen, row, curves[row]),
                q_per_p=_power_factor(**values),
                **values,
            )

    def branches(self, rating: str) -> dict[str, Any]:
        """The closed and the open ones, by the names of their tables."""
        branch = self.case.tables["branch"]
        limit = self._power(branch, f"RATE_{rating}", +1)
        branch.require(limit >= 0, f"RATE_{rating}", "a rating cannot be negative, as {} is")
        ratio, shift = branch.numbers("TAP"), branch.numbers("SHIFT")
        branch.require(ratio >= 0, "TAP", "a ratio cannot be negative, as {} is")
        low, high = (
            branch.numbers("ANGMIN", or_infinite=-1),
            branch.numbers("ANGMAX", or_infinite=1),
        )
        unset = (low == 0) & (high == 0)
        columns = {
            "r": branch.numbers("BR_R"),
            "x": branch.numbers("BR_X"),
            "charging": branch.numbers("BR_B"),
            "rating": np.where(limit == 0, np.inf, limit),
            "emergency_rating": _given(branch, "RATE_C", self.base),
            "ratio": np.where(ratio == 0, 1, ratio),
            "shift": np.radians(shift),
            "transformer": (ratio != 0) | (shift != 0),
            "angle_min": np.where(unset | (low <= -360), -np.inf, np.radians(low)),
            "angle_max": np.where(
                unset | (high >= 360) | (not branch.has("ANGMAX")), np.inf, np.radians(high)
            ),
        }
        ends = {"from_bus": "F_BUS", "to_bus": "T_BUS"}
        is_closed = branch.numbers("BR_STATUS") > 0
        is_live, keys = self._connections(branch, ends)
        is_open = ~is_closed & (keys["from_bus"] != keys["to_bus"])
        closed, opened = (
            list(from_columns(Branch, **_live_columns(branch, is_live & chosen, **keys, **columns)))
            for chosen in (is_closed, is_open)
        )
        return {"branches": closed, "open_branches": opened}

    def dc_lines(self) -> Iterator[DcLine]:
        dc, costs = self.case.tables["dcline"], self._costs("dcline", blocks=(1,))
        fixed, share = self._power(dc, "LOSS0"), dc.numbers("LOSS1")
        dc.require(share < 1, "LOSS1", "the share lost must be below 1, not {}")

        def at_from_end(limit: Floats) -> Floats:
            """MATPOWER applies a negative limit at the to end, where the power then enters."""
            return np.where(limit < 0, (limit + fixed) / (1 - share), limit)

        columns = {
            "p": self._power(dc, "PF"),
            "q_from": self._power(dc, "QF"),
            "q_to": self._power(dc, "QT"),
            "pmin": at_from_end(self._power(dc, "PMIN", -1)),
            "pmax": at_from_end(self._power(dc, "PMAX", +1)),
            "q_from_min": self._power(dc, "QMINF", -1),
            "q_from_max": self._power(dc, "QMAXF", +1),
            "q_to_min": self._power(dc, "QMINT", -1),
            "q_to_max": self._power(dc, "QMAXT", +1),
            "loss_fixed": fixed,
            "loss_share": share,
            "from_set_point": _given(dc, "VF"),
            "to_set_point": _given(dc, "VT"),
        }
        ends = {"from_bus": "F_BUS", "to_bus": "T_BUS"}
        for values in self._rows(dc, columns, "BR_STATUS", ends):
            _, row = values["origin"]
            yield DcLine(cost=_read_cost(costs, row, self.base) if len(costs) else FREE, **values)

    def _power(self, table: Matrix, column: str, or_infinite: int = 0) -> Floats:
        return table.numbers(column, or_infinite=or_infinite) / self.base

    def _costs(self, priced: str, blocks: tuple[int, ...]) -> Matrix:
        costs, count = self.case.tables[f"{priced}cost"], len(self.case.tables[priced])
        if count and len(costs) and len(costs) not in [count * block for block in blocks]:
            raise costs.error(f"there are {len(costs)} rows of costs for {count} rows of {priced}")
        return costs

    def _rows(
        self, table: Matrix, columns: dict[str, Any], status: str, ends: dict[str, str]
    ) -> Iterator[dict[str, Any]]:
        """Those in service at live buses, with origin and id."""
        is_on = table.numbers(status) > 0
        is_live, keys = self._connections(table, ends)
        live = _live_columns(table, is_on & is_live, **keys, **columns)
        return (dict(zip(live, row, strict=True)) for row in zip(*live.values(), strict=True))

    def _connections(self, table: Matrix, ends: dict[str, str]) -> tuple[Any, dict[str, Any]]:
        """The rows at live buses, and their keys. Ids count all rows, so outages keep them."""
        is_live = np.ones(len(table), bool)
        for column in ends.values():
            buses = table.numbers(column)
            table.require(np.isin(buses, self.numbers), column, "there is no bus {}")
            is_live &= ~np.isin(buses, list(self.dead))
        connections = {name: table.bus_numbers(column) for name, column in ends.items()}
        ids = _occurrences(np.sort(list(connections.values()), axis=0))
        spelled = np.array(list(map(str, range(ids.max(initial=0) + 1))), object)
        return is_live, {**connections, "id": spelled[ids]}


def _given(table: Matrix, column: str, unit: float = 1.0) -> Any:
    """A column that only some studies use, with None where it has no positive number."""
    values = table.values[:, table.columns.index(column)]
    return np.where(values > 0, np.where(values >= HUGE, np.inf, values / unit), None)  # type: ignore[call-overload]


def _labels(table: Matrix, column: str) -> Any:
    """A column of whole numbers that no equation uses, with None for anything else."""
    values = table.values[:, table.columns.index(column)].tolist()
    return np.array([int(value) if value.is_integer() else None for value in values], object)


def _live_columns(table: Matrix, is_live: Any, **columns: Any) -> dict[str, list[Any]]:
    origins = [(table.name, row) for row in np.flatnonzero(is_live).tolist()]
    return {"origin": origins} | {name: cells[is_live].tolist() for name, cells in columns.items()}


def _occurrences(keys: Any) -> Any:
    """For each column of `keys`, how many up to it are the same."""
    order, places = np.lexsort(keys), np.arange(keys.shape[1])
    is_first = np.diff(keys[:, order], prepend=-1).any(axis=0)
    counts = np.empty_like(places)
    counts[order] = places + 1 - np.maximum.accumulate(np.where(is_first, places, 0))
    return counts


def _capability(
    gen: Matrix, row: int, curve: list[float]
) -> tuple[tuple[float, float, float], ...]:
    """The sloping upper and lower limits on reactive power, through two points each."""
    p1, p2, low1, high1, low2, high2 = curve
    if p1 == p2 or low1 == high1 == low2 == high2 == 0:
        return ()
    if p1 > p2:
        raise gen.error("a capability curve needs PC1 below PC2", row, "PC1")
    limits = []
    for a, b, q1 in (high1 - high2, p2 - p1, high1), (low2 - low1, p1 - p2, low1):
        length = hypot(a, b)
        limits.append((a / length, b / length, (a * p1 + b * q1) / length))
    return tuple(limits)


def _power_factor(pmin: float, pmax: float, qmin: float, qmax: float, **_: Any) -> float | None:
    """A dispatchable load keeps the ratio of its one reactive limit to its full demand."""
    is_load = pmin < 0 == pmax and (qmin == 0) != (qmax == 0)
    return (qmin + qmax) / pmin if is_load and np.isfinite([pmin, qmin, qmax]).all() else None


def _read_cost(table: Matrix, row: int, base_mva: float) -> Cost:
    model, _, _, count, *data = table.values[row].tolist()
    if model not in (PIECEWISE, POLYNOMIAL):
        cause = f"the cost model is 1 (piecewise linear) or 2 (polynomial), not {model:g}"
        raise table.error(cause, row, "MODEL")
    needed = count * (2 if model == PIECEWISE else 1)
    if not (count.is_integer() and 0 <= needed <= len(data)):
        raise table.error(f"{count:g} does not fit the {len(data)} values after it", row, "NCOST")
    data = data[: int(needed)]
    if not all(abs(value) < HUGE for value in data):
        raise table.error("a cost must be made of finite numbers", row, "COST")
    try:
        if model == POLYNOMIAL:
            return _polynomial(data[::-1], base_mva)
        listed = zip((mw / base_mva for mw in data[::2]), data[1::2], strict=True)
        points = tuple(dict.fromkeys(listed))  # Rows are padded by repeating a point.
        return Polynomial((points[0][1],)) if len(points) == 1 else Piecewise(points)
    except InputError as error:
        raise table.error(error.cause, row, "COST") from None


def _polynomial(per_mw: list[float], base_mva: float) -> Polynomial:
    while per_mw and per_mw[-1] == 0:
        per_mw.pop()
    coefficients, scale = [], 1.0
    for coefficient in per_mw:
        coefficients.append(coefficient * scale)
        scale *= base_mva
    if not all(map(isfinite, coefficients)):
        raise InputError("the polynomial is too large to evaluate")
    return Polynomial(tuple(coefficients))


def _check_extensions(case: Case, dead_buses: Container[int]) -> list[str]:
    """Refuse what would change the problem, and return a notice of the rest."""
    left_out = set()
    for path, found in case.fields.items():
        name = path.partition(".")[0]
        if name in _READ | _LABELS | _RESULTS | _OPTIMISATION_MODEL or _is_empty(found.value):
            continue
        if name == "userfcn" and _only_enables_dc_lines(found.value):
            continue
        if name in _REFUSED:
            raise case.error(path, f"{_REFUSED[name]} (mpc.{name}) are not modelled")
        if path in _REFUSED_IN_SERVICE:
            _refuse_live_rows(case, path, dead_buses)
        left_out.add(name)
    notices = [f"{cause} (mpc.{name})." for name, cause in _DROPPED.items() if name in left_out]
    if names := ", ".join(f"mpc.{name}" for name in sorted(left_out - _DROPPED.keys())):
        notices.append(f"Left out, as no part of the power flow: {names}.")
    return notices


def _only_enables_dc_lines(stages: object) -> bool:
    """Whether PYPOWER's callbacks are just those of `toggle_dcline`."""
    return isinstance(stages, dict) and all(
        "userfcn_dcline_" in str(callback) for stage in stages.values() for callback in stage
    )


def _is_empty(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        return not value
    return value is None or 0 in getattr(value, "shape", ())


def _refuse_live_rows(case: Case, name: str, dead_buses: Container[int]) -> None:
    noun, buses, status = _REFUSED_IN_SERVICE[name]
    for row in case.array(name):
        is_off = len(row) > status and row[status] == 0
        if not is_off and not any(bus in dead_buses for bus in np.take(row, buses, mode="clip")):
            cause = f"{noun} (mpc.{name}) are not modelled, and one at bus {row[0]:g} is in service"
            raise case.error(name, cause)
