"""Moved; this re-export is temporary."""

from pyomo_imbd.nlp.corrector.kkt import KktSystem as SaddleSystem

__all__ = ["SaddleSystem"]
