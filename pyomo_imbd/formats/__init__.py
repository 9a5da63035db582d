"""Files to networks, and solutions to files."""
from pathlib import Path


def read(case, *, dialect=None, controls=None, costs=None, taps=None, voltage=None, rating=None, line_limits=None):
    from pyomo_imbd.formats import files, matpower
    from pyomo_imbd.network import Network

    if isinstance(case, Network):
        return case
    if Path(case).suffix.lower() == ".m":
        return matpower.read_m(files.read_text(case), rating or "A")
    from pyomo_imbd.formats import psse

    return psse.read(case, dialect=dialect, rating=rating or "A")
