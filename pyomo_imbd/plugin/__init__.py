"""`SolverFactory("imbd")`, in both of Pyomo's solver interfaces."""
