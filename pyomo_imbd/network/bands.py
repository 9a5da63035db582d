"""Moved to `pyomo_imbd.network.verification`."""

from pyomo_imbd.network.verification import Controlled, band_excesses, controlled

__all__ = ["Controlled", "band_excesses", "controlled"]
