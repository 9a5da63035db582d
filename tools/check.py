#!/usr/bin/env python3
"""Check a GO Challenge 2 solution file against its case, from the network equations alone.

Usage: check.py CASE_FOLDER SOLUTION_FILE
Prints one JSON line: the cost and the worst violation of each kind, in per unit.
Exits 0 when every setting is an available one and no violation passes 1e-5. Needs NumPy.
"""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import gocase
import numpy as np

TOLERANCE = 1e-5
KEY_FIELDS = {"bus": 1, "load": 2, "generator": 2, "line": 3, "transformer": 3, "switched shunt": 1}
Solution = dict[str, dict]


def read_solution(path: str | Path) -> Solution:
    """Section name -> {element key: its numbers}."""
    sections = {}
    for chunk in ("\n" + Path(path).read_text()).split("\n--")[1:]:
        title, _header, *rows = [line for line in chunk.splitlines() if line.strip()]
        name = title.lower().replace("section", "").strip()
        size = KEY_FIELDS[name]
        sections[name] = {}
        for row in rows:
            fields = [field.strip(" '\"") for field in row.split(",")]
            key = int(fields[0]) if size == 1 else (*map(int, fields[: size - 1]), fields[size - 1])
            sections[name][key] = [float(field) for field in fields[size:] if field]
    return sections


def position(value: float, low: float, high: float, what: object) -> float:
    if value != round(value) or not low <= value <= high:
        sys.exit(f"{what}: {value} is not a whole position in {low}..{high}")
    return value


def transformer_settings(branch: SimpleNamespace, solution: Solution) -> tuple[np.ndarray, ...]:
    """Tap, shift and impedance factor of every branch. Position 0 is mid-range."""
    tap, shift, factor = branch.tap.copy(), branch.shift.copy(), np.ones(len(branch.tap))
    for k in np.flatnonzero(np.isin(branch.cod, (1, 3))):
        half = (branch.ntp[k] - 1) / 2
        steps = position(solution["transformer"][branch.key[k][1:]][1], -half, half, branch.key[k])
        low, high = branch.low[k], branch.high[k]
        value = (low + high) / 2 + (steps * (high - low) / (2 * half) if half else 0)
        (tap if branch.cod[k] == 1 else shift)[k] = value
        if k in branch.correction:
            factor[k] = np.interp(value, *branch.correction[k])
    return tap, shift, factor


def shunt_settings(shunt: SimpleNamespace, solution: Solution) -> np.ndarray:
    return np.array(
        [
            sum(
                position(solution["switched shunt"][key][k], 0, steps, f"shunt {key}") * size
                for k, (steps, size) in enumerate(blocks)
            )
            for key, blocks in zip(shunt.key, shunt.blocks, strict=True)
        ],
        float,
    )


def energy_cost(blocks: list[tuple[float, float]], megawatts: float) -> float:
    cost = 0.0
    for price, width in blocks[:-1]:
        taken = min(megawatts, width)
        cost, megawatts = cost + price * taken, megawatts - taken
    return cost + blocks[-1][0] * megawatts


def check(case: gocase.Case, solution: Solution) -> dict[str, float]:
    bus, gen, br = case.bus, case.gen, case.branch
    vm, va = np.array([solution["bus"][number] for number in bus.index]).T
    pg, qg, _ = np.array([solution["generator"][key] for key in gen.key]).T
    tap, shift, factor = transformer_settings(br, solution)

    v = vm * np.exp(1j * va)
    behind, vt = v[br.f] / (tap * np.exp(1j * shift)), v[br.t]
    series = (behind - vt) / ((br.r + 1j * br.x) * factor)
    sf = behind * series.conj() + vm[br.f] ** 2 * (br.g_mag - 1j * (br.b_mag + br.charging / 2))
    st = -vt * series.conj() - 1j * vm[br.t] ** 2 * br.charging / 2
    mismatch = bus.pd + 1j * bus.qd + (bus.gs - 1j * bus.bs) * vm**2
    np.add.at(mismatch, br.f, sf)
    np.add.at(mismatch, br.t, st)
    np.add.at(mismatch, gen.bus, -(pg + 1j * qg))
    np.add.at(
        mismatch,
        case.shunt.bus,
        -1j * shunt_settings(case.shunt, solution) * vm[case.shunt.bus] ** 2,
    )

    def outside(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.maximum(low - x, x - high)

    def overload(s: np.ndarray, end: np.ndarray) -> np.ndarray:
        # Lines are limited in current, transformers in MVA.
        return np.where(br.rate > 0, abs(s) - br.rate * np.where(br.is_line, vm[end], 1), 0)

    worst = {
        "balance": np.r_[abs(mismatch.real), abs(mismatch.imag)],
        "voltage": outside(vm, bus.vmin, bus.vmax),
        "generation": np.r_[outside(pg, gen.pmin, gen.pmax), outside(qg, gen.qmin, gen.qmax)],
        "thermal": np.r_[overload(sf, br.f), overload(st, br.t)],
    }
    worst = {kind: float(np.max(values, initial=0)) for kind, values in worst.items()}
    cost = sum(energy_cost(blocks, p * case.base) for blocks, p in zip(gen.blocks, pg, strict=True))
    return dict(
        feasible=all(value <= TOLERANCE for value in worst.values()),
        cost_per_hour=cost,
        cost_per_interval=cost * case.hours,
        **worst,
    )


if __name__ == "__main__":
    report = check(gocase.read(sys.argv[1]), read_solution(sys.argv[2]))
    print(json.dumps(report))
    sys.exit(not report["feasible"])
