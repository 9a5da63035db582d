"""Moved; this re-export is temporary."""

from pyomo_imbd.opf.transfer import load_random_start as scatter

__all__ = ["scatter"]
