"""Moved to `pyomo_imbd.network.outages.analysis`."""

from pyomo_imbd.network.outages.analysis import PartialOutage, largest_part

__all__ = ["PartialOutage", "largest_part"]
