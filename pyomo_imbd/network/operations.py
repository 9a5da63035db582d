"""Moved to `pyomo_imbd.network.devices`."""

from pyomo_imbd.network.devices import operations

__all__ = ["operations"]
