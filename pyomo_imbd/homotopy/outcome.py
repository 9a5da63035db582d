from pyomo_imbd.engine import Outcome

__all__ = ["Outcome"]
