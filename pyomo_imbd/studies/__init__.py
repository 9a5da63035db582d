"""Recipes over one or more networks, each with a verified result."""
