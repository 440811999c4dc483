"""From the lattices of any sum to its law."""
