"""The convolution as one JAX program, for `plan` and for every derivative on the lattice.

The host fixes only the sizes, in a `Layout`. The panels are placed inside the program, so that they
follow the risks, and the `Plan` that `evaluate` takes is built there too. `method` is the entry,
`program` runs `evaluate` and `read` on a layout, and `sums` gives a `Compound` or an `aggregate` a
law that can be traced.
"""
