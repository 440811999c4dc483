"""Each row's log-likelihood and its slopes. Kernels serve the families, and NumPy joins them."""
