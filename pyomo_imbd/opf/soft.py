"""Moved; this re-export is temporary."""

from pyomo_imbd.opf.limits import excesses_of, harden, soften

__all__ = ["excesses_of", "harden", "soften"]
