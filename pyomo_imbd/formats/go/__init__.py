"""The cost files of the ARPA-E Grid Optimization (GO) Competition."""
