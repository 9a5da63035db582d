"""Interior-point Newton steps from a point near the solution."""
