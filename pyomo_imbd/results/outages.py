"""What became of the grid after each outage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_imbd.network.faults import Finding
from pyomo_imbd.results.table import Table
from pyomo_imbd.text import Row, counted


@dataclass(frozen=True)
class OutageResult:
    """`violations` are worst first."""

    label: str
    status: Literal["secure", "insecure", "unsolved"]
    splitting: bool = False
    violations: Sequence[Finding] = ()


def table(outages: Sequence[OutageResult]) -> Table:
    columns = {
        "contingency": [outage.label for outage in outages],
        "status": [outage.status for outage in outages],
        "splitting": np.array([outage.splitting for outage in outages], bool),
        "violations": np.array([len(outage.violations) for outage in outages], int),
    }
    return Table(columns)


def security(outages: Sequence[OutageResult]) -> dict[str, Any]:
    return {
        "contingencies": len(outages),
        "splitting": sum(outage.splitting for outage in outages),
        "insecure": [outage.label for outage in outages if outage.status == "insecure"],
        "unsolved": [outage.label for outage in outages if outage.status == "unsolved"],
    }


def summary_rows(outages: Sequence[OutageResult]) -> Iterator[Row]:
    found = security(outages)
    bad = f"{len(found['insecure']):,} insecure, {len(found['unsolved']):,} unsolved"
    yield "Security", f"{counted(len(outages), 'outage')}: {bad}"
