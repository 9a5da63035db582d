"""Seeded siting, commitment and packing models. A name ends in its number of binaries."""

import sys
from functools import partial
from pathlib import Path

from foreign_models import Problem

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import decision_models

_BUILDERS = {
    **{f"siting_{n}": partial(decision_models.siting, n, n, 10) for n in (50, 150, 500)},
    **{
        f"commitment_{units * hours}": partial(decision_models.commitment, units, units, hours)
        for units, hours in ((10, 5), (15, 12), (25, 20))
    },
    "selection_50": partial(decision_models.selection, 0, 50),
    "packing_60": partial(decision_models.strip_packing, 0, 6),
}
PROBLEMS = {name: Problem(build, reference=build) for name, build in _BUILDERS.items()}
