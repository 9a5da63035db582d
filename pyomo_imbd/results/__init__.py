"""Labelled tables, the diagnosis of a failure, and plots."""
