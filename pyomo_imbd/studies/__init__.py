"""The studies: one file or folder for each. What they share is in `recipe/`."""
