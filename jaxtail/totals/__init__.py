"""Marginals that are themselves sums, and whose tables come from lattices."""
