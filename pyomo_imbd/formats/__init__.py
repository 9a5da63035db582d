"""Files to networks, and solutions to files."""
