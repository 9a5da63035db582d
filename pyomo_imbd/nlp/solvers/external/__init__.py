"""Moved; this package is temporary."""
