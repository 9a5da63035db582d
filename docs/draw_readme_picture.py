#!/usr/bin/env python3
"""Draw docs/settings.png, the README's picture, from the bundled example. It needs matplotlib."""

from pathlib import Path

import pyomo_imbd as imbd

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "settings.png"

if __name__ == "__main__":
    imbd.plot.settings(imbd.solve(imbd.example())).savefig(PICTURE, dpi=90)
