#!/usr/bin/env python3
"""Contingency analysis of a GO Challenge 2 solution, by power flows of its own.

Usage: outages.py CASE_FOLDER SOLUTION_FILE [CON_FILE]      (default: case.con in the folder)

After an outage, taps, shifts and shunts stay where they are. Each generator bus holds its voltage
until its reactive range runs out. Lost power is shared in proportion to PT, within each unit's
limits. Rating C and the emergency voltage limits apply. An outage that splits the grid is skipped.
Prints one JSON line, with violations in per unit. Needs NumPy and SciPy.
"""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

import check
import gocase
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

SECURE_WITHIN = 1e-3
Outages = dict[str, tuple[list[int], list[int]]]
Point = dict[str, np.ndarray]


def read_outages(case: gocase.Case, path: str | Path) -> Outages:
    """Label -> (branches out, generators out), as positions in the case."""
    branches = {(*sorted(key[1:3]), key[3]): k for k, key in enumerate(case.branch.key)}
    units, outages = {key: k for k, key in enumerate(case.gen.key)}, {}
    for words in map(str.split, Path(path).read_text().splitlines()):
        if words[:1] == ["CONTINGENCY"]:
            out = outages[words[1]] = [], []
        elif words[:1] == ["OPEN"]:
            out[0].append(branches.get((*sorted([int(words[4]), int(words[7])]), words[9])))
        elif words[:1] == ["REMOVE"]:
            out[1].append(units.get((int(words[5]), words[2])))
    return {label: out for label, out in outages.items() if None not in out[0] + out[1]}


class Grid:
    """The grid at a solution's settings, with some branches and generators out."""

    def __init__(
        self,
        case: gocase.Case,
        point: Point,
        branches: Sequence[int] = (),
        units: Sequence[int] = (),
    ) -> None:
        bus, gen, br, n = case.bus, case.gen, case.branch, len(case.bus.vm)
        self.case, self.point = case, point
        self.live, self.running = np.ones(len(br.f)), np.ones(len(gen.p))
        self.live[list(branches)] = self.running[list(units)] = 0
        y = self.live / ((br.r + 1j * br.x) * point["factor"])
        turns, half = point["tap"] * np.exp(1j * point["shift"]), 0.5j * br.charging * self.live
        rows = np.arange(len(y))
        self.cf, self.ct = (
            sp.csr_array((1.0 + 0 * rows, (rows, end)), (len(y), n)) for end in (br.f, br.t)
        )
        own = y / abs(turns) ** 2 + half + self.live * (br.g_mag + 1j * br.b_mag)
        diag = sp.diags_array
        self.yf = diag(own) @ self.cf - diag(y / turns.conj()) @ self.ct
        self.yt = diag(y + half) @ self.ct - diag(y / turns) @ self.cf
        banks = np.bincount(case.shunt.bus, point["shunt"], n)
        self.y = self.cf.T @ self.yf + self.ct.T @ self.yt + diag(bus.gs + 1j * (bus.bs + banks))
        self.qmin, self.qmax = (self.at_buses(limit) for limit in (gen.qmin, gen.qmax))

    def at_buses(self, by_unit: np.ndarray) -> np.ndarray:
        return np.bincount(self.case.gen.bus, by_unit * self.running, len(self.case.bus.vm))

    def islands(self) -> int:
        return connected_components(self.cf.T @ sp.diags_array(self.live) @ self.ct != 0)[0]

    def equations(self, x: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and each bus's reactive need.

        x holds angles, magnitudes and the units' common response. `side` is 0 where a bus holds
        its voltage, 1 where it gives its most reactive power and -1 where it gives its least.
        """
        bus, gen, n = self.case.bus, self.case.gen, len(side)
        v = x[n:-1] * np.exp(1j * x[:n])
        need = v * np.conj(self.y @ v) + bus.pd + 1j * bus.qd
        output = (self.point["pg"] + gen.pmax.clip(0) * x[-1]).clip(gen.pmin, gen.pmax)
        reactive = np.where(
            side == 0,
            x[n:-1] - self.point["vm"],
            need.imag - np.where(side > 0, self.qmax, self.qmin),
        )
        return np.r_[
            need.real - self.at_buses(output), reactive, x[0] - self.point["va"][0]
        ], need.imag

    def switched(self, x: np.ndarray, side: np.ndarray, need: np.ndarray) -> np.ndarray:
        """A bus leaves its voltage at a reactive limit, and takes it up again once past it."""
        rise = x[len(side) : -1] - self.point["vm"]
        limited = 1 * (need > self.qmax + 1e-5) - (need < self.qmin - 1e-5)
        return np.where(
            side == 0, limited, side * ((side * rise < 1e-6) | (self.qmin == self.qmax))
        )

    def responding(self, x: np.ndarray, rising: bool) -> np.ndarray:
        gen = self.case.gen
        wish = self.point["pg"] + gen.pmax.clip(0) * (x[-1] + (1e-9 if rising else -1e-9))
        return (wish > gen.pmin) & (wish < gen.pmax)

    def jacobian(self, x: np.ndarray, holding: np.ndarray, responding: np.ndarray) -> sp.csc_array:
        n, diag = len(x) // 2, sp.diags_array
        v = x[n:-1] * np.exp(1j * x[:n])
        turned, own = diag(v) @ (self.y @ diag(v)).conj(), diag(v * np.conj(self.y @ v))
        by_angle, by_size = 1j * (own - turned), (own + turned) @ diag(1 / x[n:-1])
        share, loose = self.at_buses(self.case.gen.pmax.clip(0) * responding), diag(1.0 * ~holding)
        return sp.block_array(
            [
                [by_angle.real, by_size.real, -share[:, None]],
                [loose @ by_angle.imag, loose @ by_size.imag + diag(1.0 * holding), None],
                [sp.eye_array(1, n), None, None],
            ],
            format="csc",
        )

    def solve(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The state after the outage and each bus's side, or None where Newton's method fails."""
        x, side = np.r_[self.point["va"], self.point["vm"], 0.0], 1 * (self.qmin == self.qmax)
        for _ in range(60):
            error, need = self.equations(x, side)
            if abs(error).max() < 0.05 and (side != (new := self.switched(x, side, need))).any():
                side, (error, _) = new, self.equations(x, new)
            elif abs(error).max() < 1e-6:
                return x, side
            rising = x[-1] > 0 or error[: len(side)].sum() >= 0 == x[-1]
            try:
                factors = splu(
                    self.jacobian(x, side == 0, self.responding(x, rising)),
                    "MMD_AT_PLUS_A",
                    1e-3,
                    options={"SymmetricMode": True},
                )
            except RuntimeError:
                return None
            step = factors.solve(-error)
            x = x + step / max(1, 5 * abs(step[len(side) : -1]).max())
        return None

    def violations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each bus's and each branch's excess over its emergency limit."""
        bus, br, n = self.case.bus, self.case.branch, len(x) // 2
        vm = x[n:-1]
        v = vm * np.exp(1j * x[:n])
        ends = [
            abs(v[end] * (y @ v)) - br.emergency * np.where(br.is_line, vm[end], 1)
            for end, y in ((br.f, self.yf), (br.t, self.yt))
        ]
        return (
            np.maximum(bus.emergency_vmin - vm, vm - bus.emergency_vmax).clip(0),
            np.where(br.emergency > 0, np.maximum(*ends), 0).clip(0),
        )


def read_point(case: gocase.Case, path: str | Path) -> Point:
    solution = check.read_solution(path)
    vm, va = np.array([solution["bus"][number] for number in case.bus.index]).T
    tap, shift, factor = check.transformer_settings(case.branch, solution)
    return {
        "vm": vm,
        "va": va,
        "tap": tap,
        "shift": shift,
        "factor": factor,
        "pg": np.array([solution["generator"][key][0] for key in case.gen.key]),
        "shunt": check.shunt_settings(case.shunt, solution),
    }


def analyse(case: gocase.Case, point: Point, outages: Outages) -> dict[str, object]:
    whole, split, unsolved, found = Grid(case, point).islands(), [], [], {}
    for label, out in outages.items():
        grid = Grid(case, point, *out)
        if grid.islands() > whole:
            split.append(label)
        elif (state := grid.solve()) is None:
            unsolved.append(label)
        else:
            found[label] = [(float(v.max()), float(v.sum())) for v in grid.violations(state[0])]
    worst, total = np.array([*found.values()]).reshape(-1, 2, 2).transpose(2, 1, 0)
    insecure = [
        label for label, bad in zip(found, worst.max(0) > SECURE_WITHIN, strict=True) if bad
    ]
    return {
        "contingencies": len(outages),
        "splitting": len(split),
        "unsolved": unsolved,
        "insecure": insecure,
        "worst_voltage": worst[0].max(initial=0),
        "worst_overload": worst[1].max(initial=0),
        "total_voltage": total[0].sum(),
        "total_overload": total[1].sum(),
    }


if __name__ == "__main__":
    folder, solution_file, *con = sys.argv[1:]
    case = gocase.read(folder)
    listed = read_outages(case, con[0] if con else Path(folder) / "case.con")
    print(json.dumps(analyse(case, read_point(case, solution_file), listed)))
