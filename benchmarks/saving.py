#!/usr/bin/env python3
"""What the report adds to saving a power flow: processor time, and the size of the page.

A case whose own dispatch has no power flow is solved instead.

python benchmarks/saving.py CASE [CASE ...]
"""

import sys
import tempfile
import time
from pathlib import Path

import pyomo_imbd as imbd
from pyomo_imbd.results import report, storage


def timed(function, *arguments, **keywords):
    began = time.process_time()
    return function(*arguments, **keywords), time.process_time() - began


if __name__ == "__main__":
    first = imbd.power_flow(imbd.example("grid6"))
    _, seconds = timed(report.page, first, first.tables())
    print(f"The first page of a process, with its imports: {seconds:.2f} s\n")
    print("| Case | Buses | Saving without it, s | Page, s | Its pictures, s | Page, MB |")
    print("|---|--:|--:|--:|--:|--:|")
    for case in sys.argv[1:]:
        if (result := imbd.power_flow(case)).objective is None:
            result = imbd.solve(case)
        with tempfile.TemporaryDirectory() as folder:
            _, saving = timed(storage.save, result, Path(folder), with_report=False)
        tables = result.tables()
        _, bare = timed(report.page, result, tables, with_pictures=False)
        page, whole = timed(report.page, result, tables)
        figures = (f"{each:.2f}" for each in (saving, whole, whole - bare, len(page) / 1e6))
        print(f"| {Path(case).name} | {len(result.buses):,} | {' | '.join(figures)} |")
