"""`aggregate` where there is no lattice: a table from draws, its parts and its derivatives."""
