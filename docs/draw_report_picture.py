#!/usr/bin/env python3
"""Take the screenshot of the README and of reports.md. It needs matplotlib, and Chromium."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
STUDY = "flow grid30 --contingencies all --out outages"
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
    *("--window-size=1150,1200", "--screenshot=page.png", "--user-data-dir=profile"),
]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(DOCS.parent / "data" / "grid30", folder / "grid30")
        subprocess.run([sys.executable, "-m", "pyomo_imbd", *STUDY.split()], cwd=folder, check=True)
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        page = (folder / "outages" / "report.html").as_uri()
        command = ["chromium", *FLAGS, *["--no-sandbox"] * is_root, page]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        with Image.open(folder / "page.png") as picture:
            small = picture.convert("RGB").quantize()
            small.save(DOCS / "report.png", optimize=True)
