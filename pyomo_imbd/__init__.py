"""AC optimal power flow with discrete controls, as a Pyomo extension."""
