"""Remedies and the corrective dispatch on public cases, timed against a plain solve.

    python benchmarks/remedies.py [--every N] [remedy] [whole]

`remedy` mends each outage of go/2045 that fails at its plain optimum, with a ramp of 5 %, or every
Nth outage of its list. `whole` compares its corrective dispatch with the preventive one.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import harness

import pyomo_imbd as imbd
from pyomo_imbd.formats.contingencies import read_contingencies
from pyomo_imbd.network.criteria import DEFAULT_CRITERIA
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.studies.remedy.outages import Remedying

RAMP, FEW = 0.05, 5


def timed(function, *arguments, **keywords):
    began = time.process_time()
    return function(*arguments, **keywords), time.process_time() - began


def remedy(case, every):
    plain, solving = timed(imbd.solve, case)
    with tempfile.TemporaryDirectory() as folder:
        plain.save(folder)
        network, listed = read_contingencies(
            case / "case.con", imbd.read(Path(folder, "solved.raw"))
        )
    aftermath = Aftermath(network, imbd.power_flow(network).state, False, DEFAULT_CRITERIA, RAMP)
    failing = [
        each for each in listed[::every] if aftermath.analysis.after(each).status != "secure"
    ]
    found, seconds = zip(
        *(timed(Remedying(aftermath).remedy, each) for each in failing), strict=True
    )
    unshed = [each for each in found if each.holds and not each.megawatts("shed")]
    few = sum(len(each.actions) <= FEW for each in unshed)
    print(f"{len(failing)} outages fail; remedied: {sum(each.holds for each in found)}")
    print(f"without shedding: {len(unshed)}; and by at most {FEW} actions: {few}")
    print(f"median time, in plain solves: {median(seconds) / solving:.2f}")
    return few >= 0.8 * len(failing) and median(seconds) <= solving


def whole(case, every):
    options = {"contingencies": case / "case.con", "jobs": 1}
    corrective, correcting = timed(imbd.solve, case, corrective=True, ramp=RAMP, **options)
    preventive, preventing = timed(imbd.solve, case, **options)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    for name, result in (("corrective", corrective), ("preventive", preventive)):
        failing = len(result.security["insecure"] + result.security["unsolved"])
        print(f"{name}: security costs {result.cost_of_security:,.0f}, and {failing} outages fail")
    counts = corrective.remedies.actions
    print(f"{len(counts)} remedies, of {counts.median():.0f} actions in the median")
    print(f"{correcting:.0f} s, or {correcting / preventing:.1f} preventive solves")
    print(f"the longest list has {counts.max()} actions; {megabytes:,.0f} MB")
    is_cheap = corrective.cost_of_security <= preventive.cost_of_security / 2
    return is_cheap and correcting <= 5 * preventing and megabytes <= 2000


if __name__ == "__main__":
    parts = {"remedy": remedy, "whole": whole}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=" or ".join(parts))
    parser.add_argument("--every", type=int, default=1)
    asked = parser.parse_args()
    case = Path(harness.public_case("go/2045"))
    met = [parts[name](case, asked.every) for name in asked.parts]
    sys.exit(not all(met))
