"""The NLP solvers, behind one protocol."""
