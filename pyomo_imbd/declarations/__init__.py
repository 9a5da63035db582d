"""What a Pyomo model declares for the homotopy: its discrete variables, factors and roles."""
