"""Make the example networks, as GO Challenge 2 folders: `python data/make_examples.py [DIR]`.

Both are invented. Cheap power in the west travels to a city in the east, and part of it takes a
weak 138 kV path, which fills first. A phase shifter can push that flow back onto the 345 kV
lines; taps and capacitors can hold the voltages up and cut the losses. The seed sets the loads,
the routes' detours and the prices. The stored state is a power flow with every device neutral.
"""

from __future__ import annotations

import json
import math
import random
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.optimize import fsolve

from pyomo_imbd import network as grid
from pyomo_imbd.network.physics import flows

SEED = 2110
BASE_MVA = 100.0
# For each level in kV: ohms of resistance and of reactance and microsiemens a km, and MVA.
CONDUCTORS = {
    345: (0.04, 0.37, 4.4, 900),
    138: (0.10, 0.46, 3.4, 200),
    69: (0.18, 0.44, 3.6, 80),
}


@dataclass(frozen=True)
class Plan:
    """What is drawn on the map. Buses are numbered from 1 in the order of `sites`."""

    sites: list[tuple[str, int, float, float, float]]  # name, kV, km east, km north, typical MW
    routes: str
    old_lines: dict[str, float]  # routes rated below their level's usual MVA
    transformers: list[tuple[int, int, float]]  # from, to, MVA
    shifter: tuple[int, int, float]
    plants: list[tuple[int, float, float, float]]  # bus, MW, share running, price per MWh
    banks: dict[int, list[tuple[int, float]]]  # at a bus: steps and Mvar of each block
    tap_positions: int
    shift_degrees: float
    shift_positions: int


# fmt: off
PLANS = {
    "grid30": Plan(
        sites=[
            ("Highfall", 345, 0, 60, 0), ("Westgate", 345, 50, 20, 0),
            ("Northmoor", 345, 130, 110, 0), ("Eastgate", 345, 240, 60, 0),
            ("Southport", 345, 230, -30, 0), ("Longfield", 345, 130, -70, 0),
            ("Westgate", 138, 50, 20, 30), ("Millbrook", 138, 30, -10, 35),
            ("Windrow", 138, 65, -20, 15), ("Ashford", 138, 85, 15, 30),
            ("Crossing W", 138, 120, 20, 20), ("Crossing E", 138, 120, 20, 0),
            ("Fernhill", 138, 160, 25, 35), ("Northmoor", 138, 130, 110, 40),
            ("Pinecrest", 138, 165, 95, 35), ("Lakeside", 138, 195, 70, 40),
            ("Eastgate", 138, 240, 60, 90), ("Old Town", 138, 220, 35, 110),
            ("Ironworks", 138, 195, 20, 80), ("Harbour", 138, 250, 15, 100),
            ("Southport", 138, 230, -30, 70), ("Market", 138, 220, 0, 90),
            ("Saltmarsh", 138, 260, -15, 45), ("Orchard", 138, 190, -20, 40),
            ("Ashford", 69, 85, 15, 10), ("Quarry", 69, 90, 40, 14),
            ("Heath", 69, 70, 40, 12), ("Harbour", 69, 250, 15, 25),
            ("Lighthouse", 69, 268, 22, 18), ("Dunes", 69, 262, 36, 16),
        ],
        routes="1-2 1-3 2-6 3-4 4-5 5-6 7-8 7-10 8-9 9-10 10-11 12-13 13-19 14-15 15-16 16-17 "
        "17-18 17-20 18-19 18-22 19-24 20-22 20-23 21-22 21-23 21-24 25-26 25-27 26-27 28-29 "
        "28-30 29-30",
        old_lines={"12-13": 78},
        transformers=[(2, 7, 400), (3, 14, 300), (4, 17, 500), (5, 21, 500), (10, 25, 80),
                      (20, 28, 120)],
        shifter=(11, 12, 150),
        plants=[(1, 800, 0.55, 19), (2, 400, 0.4, 26), (9, 120, 0.5, 8), (6, 200, 0.5, 33),
                (20, 350, 0.6, 44), (19, 200, 0.6, 52)],
        banks={3: [(2, -40)], 13: [(3, 10)], 18: [(4, 15), (2, 25)], 22: [(4, 20)],
               26: [(3, 3)], 29: [(2, 4), (1, 10)]},
        tap_positions=17,
        shift_degrees=10,
        shift_positions=21,
    ),
    "grid6": Plan(
        sites=[
            ("Highfall", 345, 0, 0, 0), ("Eastgate", 345, 220, 0, 0),
            ("Highfall", 138, 0, 0, 40), ("Crossing", 138, 0, 0, 0),
            ("Old Town", 138, 190, -20, 150), ("Eastgate", 138, 220, 0, 190),
        ],
        routes="1-2 4-5 5-6",
        old_lines={"4-5": 42},
        transformers=[(2, 6, 400), (1, 3, 200)],
        shifter=(3, 4, 100),
        plants=[(1, 500, 0.5, 20), (5, 250, 0.7, 45)],
        banks={6: [(2, 30)]},
        tap_positions=3,
        shift_degrees=4,
        shift_positions=5,
    ),
}
# fmt: on


def build(plan: Plan, rng: random.Random) -> grid.Network:
    buses, loads = [], []
    for number, (name, kv, _, _, typical) in enumerate(plan.sites, 1):
        buses.append(grid.Bus(number, 0.95, 1.05, number == 1, base_kv=kv, name=name))
        p = round(typical * rng.uniform(0.85, 1.15), 1)
        q = round(p * rng.uniform(0.25, 0.4), 1)
        if typical:
            loads.append(grid.Load(number, p / BASE_MVA, q / BASE_MVA))
    taps = grid.Control.evenly(0.95, 1.05, plan.tap_positions)
    reach = math.radians(plan.shift_degrees)
    shifts = grid.Control.evenly(-reach, reach, plan.shift_positions)
    branches = [
        *(_line(plan, route, rng) for route in plan.routes.split()),
        *(_transformer(*unit, tap_changer=taps) for unit in plan.transformers),
        _transformer(*plan.shifter, phase_shifter=shifts),
    ]
    shunts = [
        grid.SwitchedShunt(bus, grid.Bank(tuple((n, mvar / BASE_MVA) for n, mvar in blocks)))
        for bus, blocks in plan.banks.items()
    ]
    generators = [_plant(*plant, rng) for plant in plan.plants]
    return grid.Network(buses, branches, generators, loads, switched_shunts=shunts)


def _line(plan: Plan, route: str, rng: random.Random) -> grid.Branch:
    start, end = map(int, route.split("-"))
    (_, kv, *here, _), (_, _, *there, _) = plan.sites[start - 1], plan.sites[end - 1]
    km, ohms = math.dist(here, there) * rng.uniform(1.0, 1.2), kv**2 / BASE_MVA
    r, x, b, rating = CONDUCTORS[kv]
    per_unit = (round(value, 5) for value in (r * km / ohms, x * km / ohms, b * km * ohms / 1e6))
    return grid.Branch(start, end, *per_unit, plan.old_lines.get(route, rating) / BASE_MVA)


def _transformer(start: int, end: int, mva: float, **control: grid.Control) -> grid.Branch:
    r, x = (round(own * BASE_MVA / mva, 5) for own in (0.003, 0.1))
    return grid.Branch(start, end, r, x, rating=mva / BASE_MVA, **control)


def _plant(bus: int, mw: float, share: float, price: float, rng: random.Random) -> grid.Generator:
    size, points = mw / BASE_MVA, [(0.0, 0.0)]
    for _ in range(4):
        price = round(price * rng.uniform(1.02, 1.1), 2)
        points.append((points[-1][0] + size / 4, points[-1][1] + price * mw / 4))
    cost = grid.Piecewise(tuple(points))
    return grid.Generator(bus, 0.0, size, -0.3 * size, 0.45 * size, cost, p=share * size)


def with_power_flow(network: grid.Network, set_point: float = 1.03) -> grid.Network:
    """Every plant holds `set_point`, and the first takes up the balance."""
    flat, plants = grid.State.stored_in(network), network.places("generators")

    def state(unknowns: np.ndarray) -> grid.State:
        va, vm = np.split(unknowns.copy(), 2)
        pg, qg = np.r_[va[0], flat.pg[1:]], vm[plants] - 1
        va[0], vm[plants] = 0, set_point
        return replace(flat, va=va, vm=vm, pg=pg, qg=qg)

    def mismatch(unknowns: np.ndarray) -> np.ndarray:
        return flows(network, state(unknowns)).mismatch.view(float)

    return state(fsolve(mismatch, np.r_[flat.va, flat.vm], xtol=1e-12)).store_in(network)


def raw_text(network: grid.Network, name: str) -> str:
    mva, plants = BASE_MVA, {unit.bus for unit in network.generators}
    owners = "1,1.0,0,1.0,0,1.0,0,1.0"
    sections = {
        "BUS": [
            f"{b.number},'{b.name}',{b.base_kv:.1f},{1 + (b.number in plants) + b.reference},"
            f"1,1,1,{b.vm:.6f},{math.degrees(b.va):.5f},{b.vmax},{b.vmin},1.1,0.9"
            for b in network.buses
        ],
        "LOAD": [
            f"{d.bus},'1',1,1,1,{d.p * mva:.1f},{d.q * mva:.1f},0,0,0,0,1,1,0"
            for d in network.loads
        ],
        "FIXED SHUNT": [],
        "GENERATOR": [
            f"{g.bus},'1',{g.p * mva:.3f},{g.q * mva:.3f},{g.qmax * mva:.1f},{g.qmin * mva:.1f},"
            f"{network.buses[g.bus - 1].vm:.4f},0,{g.pmax * mva:.1f},0,1,0,0,1,1,100,"
            f"{g.pmax * mva:.1f},{g.pmin * mva:.1f},{owners},0,1.0"
            for g in network.generators
        ],
        "BRANCH": [
            f"{b.from_bus},{b.to_bus},'1',{b.r:.5f},{b.x:.5f},{b.charging:.5f},{_ratings(b)},"
            f"0,0,0,0,1,1,0,{owners}"
            for b in network.branches
            if not b.is_transformer
        ],
        "TRANSFORMER": [
            f"{b.from_bus},{b.to_bus},0,'1',1,1,1,0,0,2,'',1,{owners},''\n"
            f"{b.r:.5f},{b.x:.5f},{mva}\n1.0,0,0.0,{_ratings(b)},{_control(b)},0,0,0,0\n1.0,0"
            for b in network.branches
            if b.is_transformer
        ],
        **{title: [] for title in _UNUSED_SECTIONS},
        "SWITCHED SHUNT": [
            f"{s.bus},1,1,1,1.05,0.95,0,100,'',0.0,"
            + ",".join(f"{steps},{size * mva:.1f}" for steps, size in s.bank.blocks)
            for s in network.switched_shunts
        ],
        "GNE DEVICE": [],
        "INDUCTION MACHINE": [],
    }
    lines = [f"0,{mva},33,0,1,60.0", f"{name}, an example of pyomo-imbd", "An invented network"]
    for title, records in sections.items():
        lines += [*records, f"0 / END OF {title} DATA"]
    return "\n".join([*lines, "Q\n"])


_UNUSED_SECTIONS = (
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
)


def _ratings(branch: grid.Branch) -> str:
    return ",".join(f"{branch.rating * BASE_MVA * factor:.1f}" for factor in (1, 1.1, 1.2))


def _control(branch: grid.Branch) -> str:
    if branch.tap_changer:
        ratios = branch.tap_changer.values
        return f"1,{branch.to_bus},{ratios[-1]:g},{ratios[0]:g},1.05,0.95,{len(ratios)}"
    angles, mw = np.degrees(branch.phase_shifter.values), branch.rating * BASE_MVA
    return f"3,0,{angles[-1]:g},{angles[0]:g},{mw:g},{-mw:g},{len(angles)}"


def cost_text(network: grid.Network) -> str:
    generators = [
        {
            "bus": unit.bus,
            "id": unit.id,
            "cblocks": [
                {"pmax": round(unit.pmax * BASE_MVA / 4, 2), "c": round(slope / BASE_MVA, 2)}
                for slope in unit.cost.slopes
            ],
        }
        for unit in network.generators
    ]
    return json.dumps({"systemparameters": {"delta": 1.0}, "generators": generators}, indent=1)


def main(folder: Path) -> None:
    for name, plan in PLANS.items():
        network = with_power_flow(build(plan, random.Random(SEED)))
        (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / name / "case.raw").write_text(raw_text(network, name), newline="\n")
        (folder / name / "case.json").write_text(cost_text(network) + "\n", newline="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
