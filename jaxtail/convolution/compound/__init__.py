"""A compound sum, by its count's generating function at the Fourier transform of one claim."""
