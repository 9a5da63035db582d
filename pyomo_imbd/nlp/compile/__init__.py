"""From Pyomo's expressions to sparse functions and their derivatives."""
