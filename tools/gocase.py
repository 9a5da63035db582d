"""Read a GO Competition Challenge 2 case (RAW v33 subset + case.json) into per-unit arrays.

Deliberately independent of the product's reader, so that the two check each other.
Only in-service elements are kept. Not a general RAW reader: no three-winding
transformers and no CW/CZ/CM codes other than 1.
"""

import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np

BUS, LOAD, FIXED_SHUNT, GEN, LINE, TRANSFORMER = range(6)
CORRECTION, SWITCHED_SHUNT = 9, 16
Rows = list[list[str]]
Case = SimpleNamespace  # base, hours, and a table of arrays each for bus, gen, shunt and branch


def _sections(path: Path) -> tuple[float, list[Rows]]:
    lines = Path(path).read_text(encoding="latin-1").splitlines()
    sections, rows = [], []
    for line in lines[3:]:
        if line.split("/")[0].strip() == "0":
            sections.append(rows)
            rows = []
        else:
            fields = next(csv.reader([line], quotechar="'", skipinitialspace=True), [])
            rows.append([field.strip() for field in fields])
    return float(lines[0].split(",")[1]), sections


def _column(rows: Rows, k: int, scale: float = 1.0) -> np.ndarray:
    return np.array([float(row[k]) for row in rows]) / scale


def _shunt_blocks(row: list[str], base: float) -> list[tuple[int, float]]:
    blocks = []
    for steps, size in zip(row[10::2], row[11::2], strict=False):
        if int(steps or 0) == 0 or float(size or 0) == 0:
            break
        blocks.append((int(steps), float(size) / base))
    return blocks


def shunt_values(blocks: list[tuple[int, float]]) -> np.ndarray:
    """Every susceptance that some choice of steps per block gives."""
    values = np.zeros(1)
    for steps, size in blocks:
        values = np.unique(np.round(values[:, None] + size * np.arange(steps + 1), 10))
    return values


def _corrections(rows: Rows, branch: SimpleNamespace) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Branch position -> (settings, impedance factors), for adjustable transformers only."""
    tables = {}
    for row in rows:
        points = np.array([float(x) for x in row[1:] if x]).reshape(-1, 2)
        tables[int(row[0])] = points[points[:, 1] != 0].T
    found = {}
    for k in np.flatnonzero((branch.table > 0) & np.isin(branch.cod, (1, 3))):
        settings, factors = tables[branch.table[k]]
        found[k] = (np.radians(settings) if branch.cod[k] == 3 else settings, factors)
    return found


def _branches(sections: list[Rows], index: dict[int, int], base: float) -> SimpleNamespace:
    """Lines, then transformers, in one pi-model table."""
    table = []
    for r in sections[LINE]:
        if int(r[13]):
            table.append(
                {
                    "key": ("line", int(r[0]), abs(int(r[1])), r[2]),
                    "r": float(r[3]),
                    "x": float(r[4]),
                    "charging": float(r[5]),
                    "g_mag": 0.0,
                    "b_mag": 0.0,
                    "rate": float(r[6]) / base,
                    "emergency": float(r[8]) / base,
                    "tap": 1.0,
                    "shift": 0.0,
                    "cod": 0,
                    "low": 0.0,
                    "high": 0.0,
                    "ntp": 1,
                    "table": 0,
                }
            )
    rows = sections[TRANSFORMER]
    for a, z, w1, w2 in zip(rows[::4], rows[1::4], rows[2::4], rows[3::4], strict=False):
        if int(a[11]):
            cod = abs(int(w1[6]))
            unit = np.pi / 180 if cod == 3 else 1.0
            table.append(
                {
                    "key": ("transformer", int(a[0]), int(a[1]), a[3]),
                    "r": float(z[0]),
                    "x": float(z[1]),
                    "charging": 0.0,
                    "g_mag": float(a[7]),
                    "b_mag": float(a[8]),
                    "rate": float(w1[3]) / base,
                    "emergency": float(w1[5]) / base,
                    "tap": float(w1[0]) / float(w2[0]),
                    "shift": np.radians(float(w1[2])),
                    "cod": cod,
                    "low": float(w1[9]) * unit,
                    "high": float(w1[8]) * unit,
                    "ntp": int(w1[12]),
                    "table": int(w1[13]),
                }
            )
    branch = SimpleNamespace(key=[b.pop("key") for b in table])
    for name in table[0]:
        setattr(branch, name, np.array([b[name] for b in table]))
    branch.f = np.array([index[k[1]] for k in branch.key])
    branch.t = np.array([index[k[2]] for k in branch.key])
    branch.is_line = np.array([k[0] == "line" for k in branch.key])
    branch.correction = _corrections(sections[CORRECTION], branch)
    return branch


def read(folder: str | Path) -> Case:
    """The case in `folder`. Without case.json every generator costs 1 per MWh."""
    folder = Path(folder)
    base, sections = _sections(folder / "case.raw")
    buses = sections[BUS]
    index = {int(r[0]): k for k, r in enumerate(buses)}

    def at_buses(rows: Rows, k: int) -> np.ndarray:
        return np.bincount(
            np.array([index[int(r[0])] for r in rows], int), _column(rows, k, base), len(buses)
        ).astype(float)

    loads = [r for r in sections[LOAD] if int(r[2])]
    fixed = [r for r in sections[FIXED_SHUNT] if int(r[2])]
    bus = SimpleNamespace(
        index=index,
        kind=_column(buses, 3),
        vm=_column(buses, 7),
        va=np.radians(_column(buses, 8)),
        vmax=_column(buses, 9),
        vmin=_column(buses, 10),
        emergency_vmax=_column(buses, 11),
        emergency_vmin=_column(buses, 12),
        pd=at_buses(loads, 5),
        qd=at_buses(loads, 6),
        gs=at_buses(fixed, 3),
        bs=at_buses(fixed, 4),
    )

    gens = [r for r in sections[GEN] if int(r[14])]
    gen = SimpleNamespace(
        key=[(int(r[0]), r[1]) for r in gens],
        bus=np.array([index[int(r[0])] for r in gens]),
        p=_column(gens, 2, base),
        q=_column(gens, 3, base),
        qmax=_column(gens, 4, base),
        qmin=_column(gens, 5, base),
        pmax=_column(gens, 16, base),
        pmin=_column(gens, 17, base),
    )
    gen.blocks, hours = [[(1.0, np.inf)]] * len(gens), 1.0  # (price per MWh, width in MW)
    if (folder / "case.json").exists():
        costs = json.loads((folder / "case.json").read_text())
        by_key = {(g["bus"], g["id"].strip()): g for g in costs["generators"]}
        gen.blocks = [sorted((b["c"], b["pmax"]) for b in by_key[k]["cblocks"]) for k in gen.key]
        hours = costs["systemparameters"]["delta"]

    banks = [r for r in sections[SWITCHED_SHUNT] if int(r[3])]
    shunt = SimpleNamespace(
        key=[int(r[0]) for r in banks],
        bus=np.array([index[int(r[0])] for r in banks], int),
        b=_column(banks, 9, base),
        blocks=[_shunt_blocks(r, base) for r in banks],
    )
    return SimpleNamespace(
        base=base,
        hours=hours,
        bus=bus,
        gen=gen,
        shunt=shunt,
        branch=_branches(sections, index, base),
    )
