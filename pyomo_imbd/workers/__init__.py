"""Tasks on local processes or a cluster."""
