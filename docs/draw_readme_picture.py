#!/usr/bin/env python3
"""Draw the pictures of the README and of voltvar.md. It needs matplotlib."""

from pathlib import Path

import pyomo_imbd as imbd

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    imbd.plot.settings(imbd.solve(imbd.example())).savefig(DOCS / "settings.png", dpi=90)
    study = imbd.voltvar(imbd.example().add(imbd.Load(30, p=0.2, q=0.1, id="new")))
    imbd.plot.before_after(study).savefig(DOCS / "before_after.png", dpi=90)
