"""Moved; this re-export is temporary."""

from pyomo_imbd.nlp.corrector.newton import CorrectorWithFallback as Corrected

__all__ = ["Corrected"]
