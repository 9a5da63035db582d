"""Sub-problems on any NLP solver that Pyomo can call."""
