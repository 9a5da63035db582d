"""The cost and solution files of the ARPA-E Grid Optimization (GO) Competition."""
