"""Moved; this re-export is temporary."""

from pyomo_imbd.opf.blocks import network_of, undeformed
from pyomo_imbd.opf.transfer import carried_over

__all__ = ["carried_over", "network_of", "undeformed"]
