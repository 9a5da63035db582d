"""Moved to `pyomo_imbd.network.physics`."""

from pyomo_imbd.network.physics import impedance_factor

__all__ = ["impedance_factor"]
