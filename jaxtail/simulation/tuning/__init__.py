"""The variance of NR3 and NR4 as a function of their parameter, and its minimum."""
