"""A `Network` as a Pyomo model: each equation once, and where `nu1` enters."""
