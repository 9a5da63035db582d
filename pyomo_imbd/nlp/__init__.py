"""A Pyomo model as a persistent sparse NLP, and the solvers that take it."""
