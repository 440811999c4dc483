"""Which route answers a verb: the lattice, or simulation."""
