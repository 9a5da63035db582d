"""What the studies return: figures, tables and pictures, and how they are saved."""
