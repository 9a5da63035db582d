"""MATPOWER cases: `.m` and `.mat` files, and PYPOWER dictionaries."""

from __future__ import annotations

from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.matpower.elements import build_network
from pyomo_imbd.formats.matpower.m_file import MFile
from pyomo_imbd.network import Network


def read_m(file: TextFile, rating: str = "A") -> Network:
    return build_network(MFile(file).case(), file.path.stem, None, rating)
