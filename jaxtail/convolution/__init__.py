"""Given the frailty the risks are independent, so their sum is a convolution on a lattice."""
