"""Laws with atoms, gaps and kinks, which nest. They run in NumPy while nothing is traced."""
