"""Power flows and outages of generated grids, against the rules, two peers and the written case.

    python benchmarks/generated.py --grids 2000

Each grid's own power flow and two of its outages are compared. A peer gets the grid without the
element, at our sharing of real power. Some grids are also written and read back, and
some go to pandapower, which is slow to build a net.
"""

import argparse
import logging
import sys
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import harness

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import generated_grids as grids

import pyomo_imbd as imbd

PEERS = {
    "element removed": grids.by_ourselves,
    "pypowsybl": grids.by_pypowsybl,
    "pandapower": grids.by_pandapower,
}
OUTAGES, WRITTEN_ONE_IN, PANDAPOWER_ONE_IN = 2, 20, 40


def findings(seed, peers):
    network = grids.grid(seed)
    intact, outages = grids.outages(network, seed, OUTAGES)
    cases = [(network, None)]
    if intact.state:
        pairs = zip(network.generators, intact.state.pg, strict=True)
        dispatched = network.replace(generators=[replace(unit, p=p) for unit, p in pairs])
        cases = [(dispatched, grids.as_found(network, intact.state))]
    for outage in outages:
        if outage.state:
            yield "rules", grids.own_fault(network, outage) or grids.AGREES
        elif outage.ending.converged or outage.message == "no generator is left":
            yield "rules", "too little generation is left"
            continue
        ours = outage.state and grids.as_found(network, outage.state)
        cases.append((grids.remaining(network, outage), ours))
    for name in peers:
        if name != "pandapower" or seed % PANDAPOWER_ONE_IN == 0:
            for rest, ours in cases[name == "element removed" :]:
                yield name, grids.comparison(rest, ours, PEERS[name])
    if intact.state and seed % WRITTEN_ONE_IN == 1:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "grid.raw")).write_text(grids.raw_text(network))
            result = imbd.power_flow(path, contingencies="all")
            differs = grids.differences_read_back(result, Path(folder, "out"))
        yield "read back", grids.UNEXPLAINED if differs else grids.AGREES


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grids", type=int, default=2000)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    options, seeds = parser.parse_args(), defaultdict(list)
    logging.disable(logging.WARNING)
    for seed in range(options.grids):
        for finding in findings(seed, options.peers):
            seeds[finding].append(seed)
    harness.print_table(
        ("Against", "Finding", "Power flows", "First seeds"),
        [(*finding, len(of), str(of[:8])[1:-1]) for finding, of in sorted(seeds.items())],
    )
    allowed = grids.AGREES, "too little generation is left"
    return harness.print_conditions(
        [
            ("Each answer keeps the rules", all(w in allowed for by, w in seeds if by == "rules")),
            ("Each difference has a cause", all(what != grids.UNEXPLAINED for _, what in seeds)),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
