"""Moved to `pyomo_imbd.network.outages.factors`."""

from pyomo_imbd.network.outages.factors import RESERVES, mendable_reserves, reserve_excess

__all__ = ["RESERVES", "mendable_reserves", "reserve_excess"]
