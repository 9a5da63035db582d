"""The AC power flow, with every device held. Start reading at `equations.py`."""

from pyomo_imbd.network.powerflow.intact import PowerFlow, solve_power_flow

__all__ = ["PowerFlow", "solve_power_flow"]
