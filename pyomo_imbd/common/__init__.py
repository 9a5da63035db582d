"""Small things that several layers use, and that depend on none of them."""
