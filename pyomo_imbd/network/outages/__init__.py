"""The grid after each of a list of outages. Start reading at `analysis.py`."""

from pyomo_imbd.network.outages.analysis import Analysis, analyse
from pyomo_imbd.network.outages.contingency import Contingency, every_single_outage
from pyomo_imbd.network.outages.outage import SECURE_WITHIN, Limit, Outage
from pyomo_imbd.network.outages.slopes import slopes

__all__ = [
    "SECURE_WITHIN",
    "Analysis",
    "Contingency",
    "Limit",
    "Outage",
    "analyse",
    "every_single_outage",
    "slopes",
]
