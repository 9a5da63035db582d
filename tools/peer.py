#!/usr/bin/env python3
"""The peer to beat: relax, round, re-solve, written directly in CasADi on IPOPT with MUMPS.

Usage: peer.py CASE_FOLDER [--fixed] [--stock] [--out SOLUTION_FILE]
  --fixed  hold every device at the available value nearest to the file's; one solve
  --stock  IPOPT's own linear-algebra options in place of the tuned ones
Prints one JSON line. Needs casadi, NumPy and SciPy.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import casadi as ca
import gocase
import numpy as np
import scipy.sparse as sp

ca.GlobalOptions.setNumpyMode(-1)
TUNED = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "perturb_always_cd": "yes",
    "min_refinement_steps": 0,
}


def incidence(rows: np.ndarray, n: int) -> ca.DM:
    k = len(rows)
    return ca.DM(sp.csc_matrix((np.ones(k), (rows, np.arange(k))), (n, k)))


def piecewise(x: ca.SX, knots: np.ndarray, values: np.ndarray) -> ca.SX:
    slopes = np.diff(values) / np.diff(knots)
    bends = sum(d * ca.fmax(0, x - k) for d, k in zip(np.diff(slopes), knots[1:-1], strict=True))
    return values[0] + slopes[0] * (x - knots[0]) + bends


class Opf:
    """Polar AC-OPF with a variable for each branch flow and relaxed device settings."""

    def __init__(self, case: gocase.Case) -> None:
        bus, gen, br, sh = case.bus, case.gen, case.branch, case.shunt
        n, m = len(bus.vm), len(br.f)
        self.case = case
        self.taps, self.shifters = np.flatnonzero(br.cod == 1), np.flatnonzero(br.cod == 3)
        moving = [*self.taps, *self.shifters]
        self.grids = [np.linspace(br.low[k], br.high[k], br.ntp[k]) for k in moving]
        self.grids += [gocase.shunt_values(blocks) for blocks in sh.blocks]
        self.prior = np.r_[br.tap[self.taps], br.shift[self.shifters], sh.b]
        owner, price, width = (
            np.array([(g, *block) for g, blocks in enumerate(gen.blocks) for block in blocks[1:]])
            .reshape(-1, 3)
            .T
        )
        owner, first = owner.astype(int), np.array([blocks[0] for blocks in gen.blocks])

        free, most = np.where(bus.kind == 3, 0, np.inf), np.tile(br.rate, 4) * bus.vmax.max()
        parts = [
            (-free, free, np.zeros(n)),
            (bus.vmin, bus.vmax, np.ones(n)),
            (gen.pmin, gen.pmax, (gen.pmin + gen.pmax) / 2),
            (gen.qmin, gen.qmax, (gen.qmin + gen.qmax) / 2),
            (0 * width, width / case.base, 0 * width),
            (-most, most, 0 * most),
            ([d[0] for d in self.grids], [d[-1] for d in self.grids], self.prior),
        ]
        self.low, self.high, self.flat = map(np.concatenate, zip(*parts, strict=True))
        self.edges = np.cumsum([0, *(len(part[0]) for part in parts)]).tolist()
        self.settings = slice(self.edges[-2], None)
        self.x = ca.SX.sym("x", self.edges[-1])
        va, vm, pg, qg, dearer, flows, settings = ca.vertsplit(self.x, self.edges)
        pf, qf, pt, qt = ca.vertsplit(flows, m)
        tap, shift, bsh = ca.vertsplit(settings, [0, len(self.taps), len(moving), len(self.grids)])
        tap = np.where(br.cod == 1, 0, br.tap) + incidence(self.taps, m) @ tap
        shift = np.where(br.cod == 3, 0, br.shift) + incidence(self.shifters, m) @ shift
        factor = ca.SX.ones(m)
        for k, table in br.correction.items():
            factor[k] = piecewise((tap if br.cod[k] == 1 else shift)[k], *table)

        y = 1 / (br.r + 1j * br.x)
        g, b, half = y.real / factor, y.imag / factor, br.charging / 2
        f, t = br.f.tolist(), br.t.tolist()
        vf, vt, angle = vm[f], vm[t], va[f] - va[t] - shift
        u = vf / tap
        wc, ws = u * vt * ca.cos(angle), u * vt * ca.sin(angle)
        cf, ct, cg = incidence(br.f, n), incidence(br.t, n), incidence(gen.bus, n)
        equal = ca.vertcat(
            cg @ pg - bus.pd - bus.gs * vm**2 - cf @ pf - ct @ pt,
            cg @ qg - bus.qd + (bus.bs + incidence(sh.bus, n) @ bsh) * vm**2 - cf @ qf - ct @ qt,
            pf - (g * u**2 + br.g_mag * vf**2 - g * wc - b * ws),
            qf - (-b * u**2 - (half + br.b_mag) * vf**2 + b * wc - g * ws),
            pt - (g * vt**2 - g * wc + b * ws),
            qt - (-(b + half) * vt**2 + b * wc + g * ws),
        )
        line, stepped = br.is_line.astype(float), np.unique(owner).tolist()
        cheapest = pg - incidence(owner, len(gen.p)) @ dearer
        below = ca.vertcat(
            pf**2 + qf**2 - br.rate**2 * (line * vf**2 + 1 - line),
            pt**2 + qt**2 - br.rate**2 * (line * vt**2 + 1 - line),
            cheapest[stepped] - first[stepped, 1] / case.base,
        )
        self.g = ca.vertcat(equal, below)
        self.lbg = np.r_[np.zeros(equal.numel()), np.full(below.numel(), -np.inf)]
        self.scale = np.abs(first[:, 0]).mean() * case.base
        self.cost = (ca.dot(first[:, 0], cheapest) + ca.dot(price, dearer)) * case.base / self.scale

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return np.array(
            [d[np.abs(d - v).argmin()] for d, v in zip(self.grids, values, strict=True)]
        )

    def solver(self, **options: object) -> ca.Function:
        options = {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-5,
            "constr_viol_tol": 1e-6,
            "max_iter": 500,
            "max_wall_time": 200.0,
        } | options
        return ca.nlpsol(
            "opf",
            "ipopt",
            {"x": self.x, "f": self.cost, "g": self.g},
            {"ipopt": options, "print_time": False},
        )

    def solve(
        self, solver: ca.Function, start: np.ndarray, fixed: np.ndarray | None = None
    ) -> tuple[np.ndarray, dict[str, object]]:
        low, high = self.low.copy(), self.high.copy()
        if fixed is not None:
            low[self.settings] = high[self.settings] = fixed
        began = time.perf_counter()
        out = solver(x0=start, lbx=low, ubx=high, lbg=self.lbg, ubg=0)
        stats = solver.stats()
        return np.ravel(out["x"]), {
            "status": stats["return_status"],
            "cost_per_hour": float(out["f"]) * self.scale,
            "iterations": stats["iter_count"],
            "seconds": round(time.perf_counter() - began, 1),
        }

    def solution_text(self, x: np.ndarray) -> str:
        """The bus, generator, transformer and shunt sections of a GO solution file."""
        case, values = self.case, x[self.settings]
        va, vm, pg, qg = np.split(x, self.edges[1:])[:4]
        moving = [*self.taps, *self.shifters]
        steps = {
            k: np.abs(d - v).argmin() - len(d) // 2
            for k, d, v in zip(moving, self.grids, values, strict=False)
        }
        rows = ["--bus section", "i, v, theta"]
        rows += [f"{i}, {v}, {a}" for i, v, a in zip(case.bus.index, vm, va, strict=True)]
        rows += ["--generator section", "i, id, p, q, x"]
        rows += [
            f"{i}, {name}, {p}, {q}, 1"
            for (i, name), p, q in zip(case.gen.key, pg, qg, strict=True)
        ]
        rows += ["--transformer section", "iorig, idest, id, x, xst"]
        rows += [
            f"{key[1]}, {key[2]}, {key[3]}, 1, {steps.get(k, 0)}"
            for k, key in enumerate(case.branch.key)
            if key[0] == "transformer"
        ]
        rows += ["--switched shunt section", "i, xst1, xst2, xst3, xst4, xst5, xst6, xst7, xst8"]
        for i, blocks, b in zip(
            case.shunt.key, case.shunt.blocks, values[len(moving) :], strict=True
        ):
            ways = np.array([*itertools.product(*(range(count + 1) for count, _ in blocks))])
            best = ways[np.abs(ways @ [size for _, size in blocks] - b).argmin()]
            rows.append(", ".join(map(str, [i, *best])))
        return "\n".join(rows) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--fixed", action="store_true")
    parser.add_argument("--stock", action="store_true")
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()

    began = time.perf_counter()
    opf = Opf(gocase.read(args.case))
    solver = opf.solver(**({} if args.stock else TUNED))
    report = {
        "case": args.case.name,
        "interval_hours": opf.case.hours,
        "build_seconds": round(time.perf_counter() - began, 1),
    }
    x = opf.flat
    if not args.fixed:
        x, report["relaxed"] = opf.solve(solver, x)
    x, report["discrete"] = opf.solve(solver, x, opf.nearest(x[opf.settings]))
    print(json.dumps(report | {"seconds": round(time.perf_counter() - began, 1)}))
    if args.out:
        args.out.write_text(opf.solution_text(x))


if __name__ == "__main__":
    main()
