"""Moved to `pyomo_imbd.network.editing`."""

from pyomo_imbd.network.editing import energised

__all__ = ["energised"]
