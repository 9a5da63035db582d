"""The two-stage homotopy. It knows nothing about grids."""
